"""`FittedHJB` over a finite set of actions, where the Fenchel maximiser is an argmax.

The policy network gives a logit for each action. With a Kullback-Leibler term in the proximal one's
place, a round adds each action's advantage to its logit: mirror descent, as in Vieillard et al.,
"Leverage the average: an analysis of KL regularization in reinforcement learning" (2020).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import in_chunks
from ..policies.greedy import GreedyPolicy
from ..policies.network import StateNetwork
from .fitted_hjb import HAZARD, FittedHJB
from .particles import Paths

# The share of its logits that a round keeps. The rest is an entropy term, which bounds them.
_MEMORY = 0.7
# The policy network's minibatches in a round, which are a budget; and its peak learning rate.
_POLICY_TRAINING = (12, 1e-2)
# The most random actions of a particle, as a share of all, at the start and the end of a stage.
_NOISE = (0.5, 0.1)


class FittedArgmax(FittedHJB):
    _policy_training = _POLICY_TRAINING

    @property
    def _finite(self) -> Tensor:
        assert self._problem.finite_actions is not None
        return self._problem.finite_actions

    def _untrained(self, hidden: Sequence[int]) -> StateNetwork:
        return StateNetwork.untrained(self._problem.plant, [*hidden, len(self._finite)], self._rng)

    def _law(self, network: Any) -> GreedyPolicy:
        return GreedyPolicy(network, self._finite)

    def _link(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(1)

    def _noise(self, done: float) -> float:
        return _NOISE[0] + done * (_NOISE[1] - _NOISE[0])

    def _maximisers(self, paths: Paths, values: Tensor, slopes: Tensor, rate: float) -> Tensor:
        """The probability of each action at each state."""
        states = paths.states[:-1].flatten(0, 1)
        logits = self._action_values(states, rate).clamp(1e-6, 1 - 1e-6).logit()
        advantages = logits - logits.mean(1, keepdim=True)
        typical = advantages.std(1, correction=0).median() + 1e-12
        return self._stepped(states, advantages / typical).softmax(1)

    def _stepped(self, states: Tensor, advantages: Tensor) -> Tensor:
        """The new logits, given advantages of about unit size."""
        return _MEMORY * self._policy.scores(states) + advantages

    def _action_values(self, states: Tensor, rate: float) -> Tensor:
        """Of one step under each action, in the value's units; shape (n, k)."""
        problem, finite, rate = self._problem, self._finite, rate / self._particles.hold
        pairs = states.repeat(len(finite), 1), finite.repeat_interleave(len(states), 0)
        arrivals = problem.plant.step_under_each(states, finite)
        untried = problem.uncertainty.untried_penalty(states, finite[:, None]).flatten()
        penalties = problem.uncertainty.variance_under_each(states, finite) + untried
        later = in_chunks(self._critic.network, self._policy.inputs(arrivals))[:, 0].sigmoid()
        # A reward on arrival is already in the value of the state that is arrived in.
        earned = problem.objective.action_reward(*pairs)
        if problem.objective.state_reward.uses_actions:
            earned = in_chunks(problem.objective.reward, *pairs, arrivals)
        earned = (earned - earned.view(len(finite), -1).mean(0).repeat(len(finite))) / self._span
        future = (1 - rate) ** (HAZARD * self._pessimism * penalties) * later
        return torch.add(future, earned, alpha=rate).view(len(finite), -1).T

"""Fitted iteration on the HJB equation, with one network as the value and one as the policy.

After Lutter et al., "Value iteration in continuous actions, states and time" (2021). A round moves
the particles under the policy and some noise, which is the equation's diffusion. It fits the value
to their lambda-returns, and the policy to a proximal Fenchel maximiser of the value's costate.

The value is a logit within its bounds. Far from a sparse reward it falls off geometrically, and the
logit keeps that faint slope as clear as any other.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import CHUNK_ROWS, in_chunks
from ..numerics.network import Network, Trainer, single_precision
from ..numerics.sampling import Stream
from ..numerics.threads import single_threaded_torch
from ..policies.base import FeedbackLaw
from ..policies.network import NetworkPolicy, StateNetwork
from ..problem.control_problem import ControlProblem
from ..problem.rewards.regression import HEADROOM
from .particles import Particles, Paths

# Units in each hidden layer of both networks. More fit finer detail, and slow every round.
_HIDDEN = (64, 64, 64)
# The value network's minibatches in a round, which are a budget; and its peak learning rate.
_VALUE_TRAINING = (24, 6e-3)
# The policy network's minibatches in a round, which are a budget; and its peak learning rate.
# With fewer and longer steps, it can fail to find a sparse reward.
_POLICY_TRAINING = (30, 4e-3)
# Rows in a minibatch. More give a steadier gradient, and a slower round.
_BATCH = 512
# Recent rounds whose returns the value is fitted to. More give more data, from older policies.
_KEPT_ROUNDS = 3
# The lambda of the returns, per move: 0 trusts the value network, and 1 the noisy path.
_LAMBDA = 0.85
# The longest horizon of the discount, in moves. A longer one sees further, and converges later.
_MAX_HORIZON = 120
# The share of that horizon at which the first stage begins. It has the whole by halfway.
_FIRST_SHARE = 0.25
# The exploration noise at the start and at the end of a stage, in half-ranges of the action.
_NOISE = (0.5, 0.2)
# Half-ranges by which a median costate moves the action in a round. It sets the proximal term.
_PROXIMAL_STEP = 0.5
# The largest target of the policy, as a share of full action, since a tanh never reaches 1.
_MAX_ACTION = 0.995
# The share of its span by which the first value keeps inside its bounds, for a finite logit.
_VALUE_MARGIN = 3e-3
# A unit of uncertainty penalty ends a run, on the worst reward, at this many times the discount's
# rate (Kidambi et al., "MOReL", 2020).
HAZARD = 2.0
# Moves between evaluations of the uncertainty penalty: a budget.
_PENALTY_STRIDE = 4
# The step of central differences for an action's reward beyond its cost, as a share of its range.
_NUDGE = 0.01


def _cross_entropy(link: Callable[[Tensor], Tensor], targets: Tensor, outputs: Tensor) -> Tensor:
    """Its slope by the outputs, which does not vanish where the link saturates."""
    return link(outputs) - targets


def _along(function: Callable[..., Tensor], *series: Tensor) -> Tensor:
    """A function of a batch, at every move of every particle."""
    return in_chunks(function, *(part.flatten(0, 1) for part in series)).view(len(series[0]), -1)


class FittedHJB:
    """The state of the iteration. A value is a mean reward a step, as a share of its bounds."""

    _policy_training = _POLICY_TRAINING

    def __init__(
        self, problem: ControlProblem, pessimism: float, origins: Tensor | None = None
    ) -> None:
        plant, objective, (low, high) = problem.plant, problem.objective, problem.bounds
        self._problem, self._pessimism = problem, pessimism
        self._rng = rng = plant.rng(Stream.VALUE_NETWORK)
        self._particles = Particles(problem, rng, origins)
        self._rate = max(1 - objective.gamma**self._particles.hold, 1 / _MAX_HORIZON)
        self._cost = objective.cost.through((low + high) / 2)

        states = plant.sample.states
        self._policy = self._untrained(_HIDDEN)
        critic = Network.random([states.shape[1], *_HIDDEN, 1], rng)
        self._actor, self._critic = Trainer(self._policy.network), Trainer(critic)
        self._recent: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_KEPT_ROUNDS)

        if (idle := problem.finite_actions) is None:
            idle = self._cost.maximiser(torch.zeros_like(low[None]), states[:1])
        earned = objective.action_reward(states[:1].expand(len(idle), -1), idle)
        reward, (dearest, free) = objective.state_reward, map(float, earned.aminmax())
        ends = [reward.low + dearest, reward.high + free + HEADROOM * (reward.high - reward.low)]
        self._ended = self._rate / self._particles.hold
        if plant.termination is not None:
            ends += [self._ended * end for end in objective.ending_range]
        self._floor, self._span = min(ends), max(ends) - min(ends) or objective.scale
        usual = reward(states, plant.sample.actions).mean() + free
        critic.layers[-1][-1] = self._share(usual).logit(_VALUE_MARGIN)

    def _untrained(self, hidden: Sequence[int]) -> StateNetwork:
        return NetworkPolicy.blank(self._problem.plant, self._problem.bounds, hidden, self._rng)

    def _law(self, network: Any) -> FeedbackLaw:
        return network

    def _link(self, outputs: Tensor) -> Tensor:
        """From the policy network's outputs to the units of `_maximisers`."""
        return outputs.tanh()

    @property
    def policy(self) -> FeedbackLaw:
        """As it stands. It computes in float64, so that an action does not depend on its batch."""
        return self._law(replace(self._policy, network=self._policy.network.copy(torch.float64)))

    @torch.inference_mode()
    @single_precision()
    @single_threaded_torch()
    def improve(self, done: float, is_first: bool) -> None:
        """Takes one round, given the share of its stage that is done."""
        rate = self._rate / _FIRST_SHARE ** max(1 - 2 * done, 0) if is_first else self._rate
        rate, decay = min(rate, max(self._rate, 0.5)), min(1.02 - done, 50 * done + 0.3)
        paths = self._particles.run(self._law(self._policy).act, self._noise(done))
        inputs = self._policy.inputs(paths.states).float()
        found = map(self._critic.network.with_gradient, inputs.flatten(0, 1).split(CHUNK_ROWS))
        logits, slopes = (
            torch.cat(part).unflatten(0, inputs.shape[:2]).double()
            for part in zip(*found, strict=True)
        )
        values = logits.sigmoid()
        # States after an episode's end count little: they only shape the value at its edge.
        weights = torch.cat([torch.ones_like(values[:1]), 1 - paths.ending[:-2]]).cumprod(0) + 0.05
        inputs, weights = inputs[:-1].flatten(0, 1), weights.flatten()
        self._recent.append((inputs, self._returns(paths, values, rate).flatten().float(), weights))
        wanted = self._maximisers(paths, values, slopes / self._policy.spread, rate).float()

        seen, returns, chances = (torch.cat(part) for part in zip(*self._recent, strict=True))
        steps, peak = _VALUE_TRAINING
        for rows in self._rng.choice(chances, steps * _BATCH).view(steps, -1):
            slope = partial(_cross_entropy, torch.sigmoid, returns[rows, None])
            self._critic.step(seen[rows], slope, decay * peak)
        steps, peak = self._policy_training
        for rows in self._rng.choice(weights, steps * _BATCH).view(steps, -1):
            self._actor.step(
                inputs[rows], partial(_cross_entropy, self._link, wanted[rows]), decay * peak
            )

    def _noise(self, done: float) -> float | Tensor:
        return _NOISE[0] + done * (_NOISE[1] - _NOISE[0])

    def _share(self, rewards: Tensor) -> Tensor:
        return (rewards - self._floor) / self._span

    def _returns(self, paths: Paths, values: Tensor, rate: float) -> Tensor:
        """The lambda-returns. A state's own reward, and any ending there, count in its value."""
        problem, pairs = self._problem, (paths.states[:-1], paths.actions)
        ended = self._share(self._ended * _along(problem.objective.ending_reward, pairs[0]))
        rewards = self._share(_along(problem.objective.running_reward, *pairs))
        rewards, later, returns = rewards.nan_to_num().clamp(-1, 1), values[-1], []
        penalties = _along(problem.uncertainty.penalty, *(p[::_PENALTY_STRIDE] for p in pairs))
        for t in reversed(range(len(rewards))):
            hazard = HAZARD * self._pessimism * penalties[t // _PENALTY_STRIDE]
            future = (1 - rate) ** (1 + hazard) * values[t + 1].lerp(later, _LAMBDA)
            later = (rate * rewards[t] + future).lerp(ended[t], paths.ending[t])
            returns.append(later)
        return torch.stack(returns[::-1]).clamp(0, 1)

    def _maximisers(self, paths: Paths, values: Tensor, slopes: Tensor, rate: float) -> Tensor:
        """The proximal Fenchel maximiser at each state, from -1 to 1 across the bounds.

        Its proximal term is in the logit's units, so an action moves as readily where the value is
        tiny. The costate is the mean over the steps of a move.
        """
        (low, high), hold = self._problem.bounds, self._particles.hold
        unit = (values * (1 - values))[..., None] * self._span * (1 - rate) / rate
        gradients, half = unit * slopes, (high - low) / 2
        gradients = gradients[:-1].lerp(gradients[1:], (hold + 1) / (2 * hold))
        states, actions = paths.states[:-1].flatten(0, 1), paths.actions.flatten(0, 1)
        costates = (paths.gains * gradients[:, :, None]).sum(3).flatten(0, 1)
        costates = costates + self._other_slopes(states, actions)
        unit = unit[1:].flatten(0, 1) + 1e-6 * self._span / rate
        best = self._proximal_step(states, actions, costates, unit)
        return ((best - low) / half - 1).clamp(-_MAX_ACTION, _MAX_ACTION)

    def _proximal_step(
        self, states: Tensor, actions: Tensor, costates: Tensor, unit: Tensor
    ) -> Tensor:
        """From the policy's own actions. ``unit`` is the value of a unit of the logit."""
        low, high = self._problem.bounds
        half = (high - low) / 2
        typical = (costates * half / unit).abs().median() + 1e-12
        proximal = unit * typical / (_PROXIMAL_STEP * half.square())
        return self._cost.maximiser(costates + proximal * actions, states, proximal)

    def _other_slopes(self, states: Tensor, actions: Tensor) -> Tensor | float:
        """Of whatever the actions earn beyond the separable, convex cost."""
        objective, (low, high) = self._problem.objective, self._problem.bounds
        uses_actions = objective.state_reward.uses_actions
        if self._cost is objective.cost and objective.action_terms is None and not uses_actions:
            return 0.0

        def rest(states: Tensor, actions: Tensor) -> Tensor:
            earned = objective.action_reward(states, actions) + self._cost(actions, states)
            return earned + objective.state_reward(states, actions) if uses_actions else earned

        nudges = _NUDGE * (high - low)
        rises = [
            in_chunks(rest, states, actions + step) - in_chunks(rest, states, actions - step)
            for step in torch.diag(nudges)
        ]
        return torch.stack(rises, 1) / (2 * nudges)

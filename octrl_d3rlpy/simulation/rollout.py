"""Trajectories with their rewards; and a solver's rollouts of a law, which can be traced."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.iteration import unroll
from ..numerics.linalg import CHUNK_ROWS
from ..problem.control_problem import ControlProblem, Problem

#: Maps states (n, d) to actions (n, m).
StateFeedback = Callable[[Tensor], Tensor]

#: Half-ranges from the data's middle beyond which a state has run away: half of one past the data.
RUNAWAY = 1.5
# Steps between evaluations of the uncertainty penalty, which costs as much as a step and changes
# slowly: a budget. Saved lookahead policies depend on it.
_PENALTY_STRIDE = 8


@dataclass(frozen=True)
class Rollouts:
    """Simulated trajectories, time first.

    Attributes:
        states: Shape (steps + 1, n, d).
        actions: Shape (steps, n, m).
        rewards: Shape (steps, n).
        alive: The probability that the episode still runs at each state, shape (steps + 1, n).
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    alive: Tensor

    def weights(self, gamma: float) -> Tensor:
        """Discount times survival at each state, shape (steps + 1, n)."""
        return self.alive * self.alive.new_tensor([[gamma**t] for t in range(len(self.alive))])

    def clipped_rewards(self, problem: Problem[Any]) -> Tensor:
        """The rewards, held to the data's range in a runaway so that one cannot decide a mean."""
        away = problem.data.normaliser.normalise(self.states[1:]).abs().amax(2) > RUNAWAY
        best = problem.objective.state_reward.high + max(problem.objective.ending_range[1], 0)
        clipped = self.rewards.clamp(problem.worst_reward, best + problem.objective.scale)
        return torch.where(away, clipped, self.rewards)

    def measure(self, function: Callable[[Tensor, Tensor], Tensor], every: int) -> Tensor:
        """A function of state and action, taken every few steps and held; shape (steps, n)."""
        values = torch.stack(list(map(function, self.states[:-1:every], self.actions[::every])))
        return values.repeat_interleave(every, 0)[: len(self.actions)]

    def penalised_return(
        self,
        problem: ControlProblem,
        penalty_weight: float,
        *,
        gamma: float,
        rewards: Tensor | None = None,
        tail: float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """The discounted return less the uncertainty penalty, and the weight of the last state.

        Args:
            problem: Gives the penalty.
            penalty_weight: What one unit of it costs in each step.
            gamma: The discount.
            rewards: To use in place of the rollouts' own.
            tail: The last fifth of a rollout is taken to go on for this many discounted steps.
        """
        rewards = self.rewards if rewards is None else rewards
        weights, steps = self.weights(gamma), len(self.actions)
        total, last = (weights[:-1] * rewards).sum(0), -steps // 5
        total = total + tail * weights[-1] * rewards[last:].mean(0)
        for t in range(0, steps if penalty_weight else 0, _PENALTY_STRIDE):
            end = min(t + _PENALTY_STRIDE, steps)
            in_tail = max(end - max(t, steps + last), 0) / -last
            weight = (end - t) * weights[t] + in_tail * tail * weights[-1]
            penalty = problem.uncertainty.penalty(self.states[t], self.actions[t])
            total = total - penalty_weight * weight * penalty
        return total, weights[-1]


def rollout(
    problem: ControlProblem,
    control: Callable[[int, Tensor], Tensor],
    starts: Tensor,
    steps: int,
    step: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Rollouts:
    """Runs ``control(t, states)`` from ``starts``, under ``step`` or else the mean model."""
    taken, arrived = zip(*unroll(step or problem.plant.step, control, starts, steps), strict=True)
    return scored(problem, torch.stack([starts, *arrived]), torch.stack(taken))


def scored(
    problem: Problem[Any], states: Tensor, actions: Tensor, previous: Tensor | None = None
) -> Rollouts:
    """Trajectories with their rewards; given the action before each, less the cost of moves."""
    # The outcomes do not feed back, so small batches share one call among several steps.
    steps, group = len(actions), max(CHUNK_ROWS // max(int(states.shape[1]), 1), 1)
    series = [states[:-1], actions, states[1:], *([] if previous is None else [previous])]
    rewards, alive = [], [torch.ones_like(states[0, :, 0])]
    for first in range(0, steps, group):
        last = min(first + group, steps)
        reward, survival = problem.outcome(*(part[first:last].flatten(0, 1) for part in series))
        rewards.append(reward.reshape(last - first, -1))
        for row in survival.reshape(last - first, -1).unbind():
            alive.append(alive[-1] * row)
    return Rollouts(states, actions, torch.cat(rewards), torch.stack(alive))


def stationary(policy: StateFeedback) -> Callable[[int, Tensor], Tensor]:
    """A policy as `rollout` takes it."""
    return lambda _, states: policy(states)

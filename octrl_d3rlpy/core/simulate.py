"""Closed-loop rollouts in the world model, and in plausible variants of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .regression import Regression
from .sampling import Draws
from .world import World

Policy = Callable[[Tensor], Tensor]

_MEMBERS = 8
_STARTS = 128


@dataclass(frozen=True)
class Ensemble:
    """Models that the data cannot tell apart: draws from the posterior of the dynamics.

    Attributes:
        world: The mean model.
        model: Its weights plus each member's error, with ``d * size`` outputs.
        size: The number of members. Row i of a batch is simulated by member ``i % size``.
    """

    world: World
    model: Regression
    size: int

    @classmethod
    def draw(cls, world: World, size: int, draws: Draws, inflation: float = 1.0) -> Self:
        mean = world.dynamics.mean
        errors = world.dynamics.deviations(draws.normal(*mean.weights.shape, size))
        weights = mean.weights.repeat_interleave(size, 1) + inflation * errors.weights
        return cls(world, Regression(mean.design, weights), size)

    def step(self, states: Tensor, actions: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """Next states; ``noise`` is added in unit coordinates."""
        frame = self.world.frame
        x = frame.unit(states)
        every = self.model(x, frame.unit_actions(actions)).unflatten(1, (-1, self.size))
        rows = torch.arange(len(x), device=x.device)
        return frame.states(frame.confine(x + every[rows, :, rows % self.size] + noise))


@dataclass(frozen=True)
class Rollouts:
    """Simulated trajectories, time first.

    Attributes:
        states: Shape (steps + 1, n, d).
        actions: Shape (steps, n, m).
        rewards: Shape (steps, n).
        alive: The chance that the episode still runs at each state, shape (steps + 1, n).
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    alive: Tensor

    def weights(self, gamma: float) -> Tensor:
        """Discount times survival at each state, shape (steps + 1, n)."""
        return self.alive * gamma ** torch.arange(len(self.alive)).to(self.alive)[:, None]

    def returns(self, gamma: float) -> Tensor:
        return (self.weights(gamma)[:-1] * self.rewards).sum(0)

    def measure(self, function: Callable[[Tensor, Tensor], Tensor], every: int) -> Tensor:
        """A function of state and action, taken every few steps and held; shape (steps, n)."""
        states, actions = self.states[:-1:every], self.actions[::every]
        values = in_chunks(function, states.flatten(0, 1), actions.flatten(0, 1))
        return values.view(states.shape[:2]).repeat_interleave(every, 0)[: len(self.actions)]


def in_chunks(function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """Applies a batched function to a few thousand rows at a time, which stay in cache."""
    return torch.cat([function(*c) for c in zip(*(c.split(2048) for c in columns), strict=True)])


def simulate(
    world: World,
    policy: Policy,
    starts: Tensor,
    steps: int,
    step: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Rollouts:
    """Runs a policy from ``starts``, under ``step`` or else the mean model."""
    visited, taken = [starts], []
    for _ in range(steps):
        taken.append(policy(visited[-1]))
        visited.append((step or world.step)(visited[-1], taken[-1]))
    states, actions = torch.stack(visited), torch.stack(taken)
    rewards, survival = in_chunks(
        lambda *row: torch.stack(world.outcome(*row), 1),
        *(block.flatten(0, 1) for block in (states[:-1], actions, states[1:])),
    ).T.unflatten(1, (steps, -1))
    alive = torch.cat([torch.ones_like(survival[:1]), survival.cumprod(0)])
    return Rollouts(states, actions, rewards, alive)


@dataclass(frozen=True)
class Referee:
    """Scores candidate policies on the same starts and the same plausible models.

    Attributes:
        ensemble: The models.
        starts: Half from the logged episodes' starts, half from anywhere in the data.
        gamma: The discount.
        price: What one unit of `World.doubt` costs in each step.
    """

    ensemble: Ensemble
    starts: Tensor
    gamma: float
    price: float

    @classmethod
    def appoint(cls, world: World, gamma: float, pessimism: float) -> Self:
        draws = world.draws(1)
        anywhere = world.frame.states(world.coverage.landmarks)
        starts = torch.cat([draws.rows(s, _STARTS // 2) for s in (world.starts, anywhere)])
        ensemble = Ensemble.draw(world, _MEMBERS, draws)
        return cls(ensemble, starts, gamma, pessimism * world.reward_span)

    @property
    def horizon(self) -> int:
        return round(min(max(1.5 / max(1 - self.gamma, 1e-9), 30), 400))

    def run(self, policy: Policy, copies: int = 1) -> Rollouts:
        """Rolls out from ``copies`` blocks of the starts, so one pass can try several policies."""
        starts, ensemble = self.starts.repeat(copies, 1), self.ensemble
        return simulate(ensemble.world, policy, starts, self.horizon, ensemble.step)

    def returns(self, rollouts: Rollouts) -> Tensor:
        """Pessimistic discounted returns; the last fifth of a rollout is taken to repeat."""
        rewards = rollouts.rewards - self.price * rollouts.measure(self.ensemble.world.doubt, 6)
        weights = rollouts.weights(self.gamma)
        tail = rewards[-self.horizon // 5 :].mean(0) * min(1 / max(1 - self.gamma, 1e-9), 400)
        return (weights[:-1] * rewards).sum(0) + weights[-1] * tail

    def scores(self, policies: list[Policy]) -> list[float]:
        def together(states: Tensor) -> Tensor:
            blocks = states.split(len(self.starts))
            return torch.cat([policy(s) for policy, s in zip(policies, blocks, strict=True)])

        returns = self.returns(self.run(together, len(policies)))
        return returns.view(len(policies), -1).mean(1).tolist()

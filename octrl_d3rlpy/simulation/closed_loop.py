"""The one closed loop: any controller on any plant, row by row, and what it earns."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..identification.stretches import rows_left
from ..numerics.batches import Array, Index
from ..numerics.network import single_precision
from ..plants.base import FIT, FittedPlant, Plant
from ..plants.scenario import Scenario
from ..plants.simulation import Simulation
from ..problem.control_problem import Problem
from .rollout import Rollouts, scored

#: Given the actions now applied, or None, starts a controller: a map from observations to actions.
Actor = Callable[[Array | None], Callable[..., Array]]
#: Maps the states and the actions of a step, and its arrivals, to the arrivals that are to stand.
Perturbation = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Previewed:
    """An `Actor` that is also shown the log's set-points and disturbances, so many rows ahead."""

    actor: Actor
    rows: int

    def __call__(self, applied: Array | None) -> Callable[..., Array]:
        return self.actor(applied)

    def along(
        self, plant: FittedPlant, runs: Scenario, act: Callable[..., Array]
    ) -> Callable[[Array], Array]:
        """For runs that take over along the log. In any other nothing changes, so none is shown."""
        log, heads, columns = plant.data.summary.stretches, runs.heads, plant.columns
        if log is None or heads is None:
            return act
        logged = columns.restore(log.states).cpu().numpy()[:, list(columns.exogenous)]
        lasts, times = (heads + rows_left(log).cpu().numpy()[heads])[:, None], count(1)
        ahead = heads[:, None] + np.arange(self.rows)
        return lambda observations: act(
            observations, logged[np.minimum(ahead + next(times), lasts)]
        )


class Trajectories(NamedTuple):
    """Time first: the observations, the actions taken on them, their rewards and their support."""

    observations: Array
    actions: Array
    rewards: Array
    support: Array


@dataclass(frozen=True)
class LoopRollouts(Rollouts):
    """Its ``actions`` are those that each step paid for, and ``sent`` the controller's."""

    sent: Tensor


@dataclass(frozen=True)
class ClosedLoop:
    """A controller under way on a batch of plants. Its actions are held to the bounds and levels.

    Attributes:
        problem: Gives the objective, the actions and the support.
        simulation: Of the problem's plant, or of another model of it.
        act: Maps observations to actions, in the user's columns.
    """

    problem: Problem[Any]
    simulation: Simulation
    act: Callable[[Array], Array]

    @classmethod
    def start(
        cls,
        problem: Problem[Any],
        actor: Actor,
        scenario: Scenario,
        plant: Plant | None = None,
        members: Index = FIT,
        noisy: bool = True,
        seed: int = 0,
    ) -> Self:
        """On the problem's own plant, unless another is given; the rest is `Plant.start`'s."""
        runs = scenario.repeated(len(members))
        act = actor(None if runs.applied is None else runs.applied.cpu().numpy())
        if isinstance(actor, Previewed):
            act = actor.along(problem.plant, runs, act)
        return cls(problem, (plant or problem.plant).start(scenario, members, noisy, seed), act)

    def step(self, pulse: Array | None = None) -> Tensor:
        """Returns the controller's actions. A ``pulse`` is added on their way to the plant."""
        states, (low, high) = self.simulation.states, self.problem.bounds
        actions = states.new_tensor(self.act(self.simulation.observe()))
        if actions.shape != (len(states), len(low)) or not actions.isfinite().all():
            raise ValueError(
                f"The policy must return finite actions of shape {len(states), len(low)} here, but "
                f"returned shape {tuple(actions.shape)} with {int((~actions.isfinite()).sum())} "
                "values NaN or infinite."
            )
        actions = actions.clamp(low, high)
        if levels := self.problem.actions.levels:
            actions = actions.new_tensor(levels.nearest(actions.cpu().numpy()))
        self.simulation.step(actions if pulse is None else actions + actions.new_tensor(pulse))
        return actions

    @torch.no_grad()
    @single_precision()
    def run(self, steps: int, perturbation: Perturbation | None = None) -> LoopRollouts:
        """Goes on for so many steps. Each move is charged, the first too."""
        simulation, sent = self.simulation, []
        states, paid = [simulation.states], [simulation.previous]
        for _ in range(steps):
            sent.append(self.step())
            if perturbation:
                simulation.states = perturbation(states[-1], simulation.previous, simulation.states)
            states.append(simulation.states)
            paid.append(simulation.previous)
        actions = torch.stack(paid)
        runs = scored(self.problem, torch.stack(states), actions[1:], actions[:-1])
        return LoopRollouts(**vars(runs), sent=torch.stack(sent))

    def trajectories(self, steps: int) -> Trajectories:
        """`run`, in the user's columns."""
        plant, runs = self.problem.plant, self.run(steps)
        parts = plant.columns.restore(runs.states[:-1]), runs.sent, runs.rewards
        return Trajectories(*(p.cpu().numpy() for p in (*parts, runs.measure(plant.support, 1))))

"""Release 2's processes: simulations on NumPy, whose steps also give their rewards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ...identification.state_space.plant import StateSpacePlant
from ...numerics.batches import Array, Index
from ...plants import scenario as today
from ...plants.state_space import HiddenStatePlant, Replay
from ...problem.control_problem import ControlProblem
from ...runtime.delays import DelayLine
from ...runtime.state_space import StateSpace
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ...simulation.closed_loop import Actor, Trajectories
from .worlds import one_step_plant


class Outcome(NamedTuple):
    """Of one step of a batch: its reward, the chance that the episode goes on, and its support."""

    reward: Array
    survival: Array
    support: Array


class Process(Protocol):
    def observe(self) -> Array: ...

    def step(self, actions: Array) -> Outcome: ...


@torch.no_grad()
def close_loop(
    process: Process, act: Callable[[Array], Array], bounds: Array, steps: int
) -> Trajectories:
    rows = []
    for _ in range(steps):
        actions = act(observations := process.observe()).clip(*bounds)
        reward, _, support = process.step(actions)
        rows.append((observations, actions, reward, support))
    return Trajectories(*map(np.array, zip(*rows, strict=True)))


class Delayed:
    """An `Actor` as a policy of the one-step model, whose actions are those that take effect."""

    def __init__(self, actor: Actor, columns: Columns, dead_time: int, idle: Tensor) -> None:
        self._actor, self._columns, self._dead_time, self._idle = actor, columns, dead_time, idle
        self.restart()

    def restart(self, previous: Tensor | None = None) -> None:
        self._act: Callable[[Array], Array] | None = None
        self._previous = previous

    def __call__(self, states: Tensor) -> Tensor:
        if self._act is None:
            held = self._previous
            self._act = self._actor(None if held is None else held.cpu().numpy())
            held = self._idle.expand(len(states), -1) if held is None else held
            self._pending = DelayLine.holding(held, self._dead_time)
        observations = self._columns.restore(states).cpu().numpy()
        return self._pending.push(states.new_tensor(self._act(observations)))


class MarkovProcess:
    """A `OneStepPlant` without noise, from a batch of its states."""

    def __init__(
        self, problem: ControlProblem, columns: Columns, dead_time: int, states: Tensor
    ) -> None:
        self._problem, self._plant = problem, one_step_plant(problem.plant, columns, dead_time)
        self._simulation = self._plant.start(today.Scenario(states), noisy=False)

    def observe(self) -> Array:
        return self._simulation.observe()

    def step(self, actions: Array) -> Outcome:
        problem, simulation, states = self._problem, self._simulation, self._simulation.states
        taken = simulation.step(states.new_tensor(actions))
        found = problem.outcome(states, taken, simulation.states, problem.data.last_actions(states))
        return Outcome(*(p.cpu().numpy() for p in (*found, self._plant.support(states, taken))))


def without_log(columns: Columns, action_radius: Array, log: Transitions | None = None) -> Any:
    """The little of `LoggedData` that a `Simulation` reads, for a caller who has none."""
    radius = torch.tensor(action_radius, device=log.states.device if log else "cpu")
    normaliser = SimpleNamespace(
        centre=radius.new_zeros(len(columns.embedded)),
        action_centre=0 * radius,
        action_radius=radius,
        exogenous=(),
    )
    summary = SimpleNamespace(stretches=log)
    return SimpleNamespace(normaliser=normaliser, summary=summary, last_actions=lambda _: None)


class Scenario(Replay):
    """A `Replay`."""

    @classmethod
    def logged(cls, plant: StateSpacePlant, log: Transitions, index: Index) -> Self:
        data = without_log(plant.scales.columns, plant.scales.action_radius, log)
        return cls(*HiddenStatePlant(data, plant, False)._logged(index))

    def starting_at(self, plant: StateSpacePlant, observations: Array) -> "Scenario":
        """The same noise from other first observations, as nearly at rest as they allow."""
        states, held = plant.at_rest(rows := plant.scales.normalise(observations))
        noise = self.innovations[:, np.arange(len(rows)) % len(self.state)]
        return Scenario(states, held[None].repeat(len(self.actions), 0), rows[None], noise)


@dataclass(frozen=True)
class _Scripted(HiddenStatePlant):
    script: Replay

    def replay(self, scenario: today.Scenario, noisy: bool = True) -> Replay:
        return self.script


class StateSpaceProcess:
    """Its batch has each model's runs together, and a simulation's has each run's models."""

    def __init__(
        self,
        plant: StateSpacePlant,
        models: Sequence[StateSpace],
        scenario: Scenario,
        reward: Callable[[Array, Array, Array], Array],
    ) -> None:
        scales, runs = plant.scales, len(scenario.state)
        data = without_log(scales.columns, scales.action_radius)
        fit = replace(plant, model=models[0], plausible=tuple(models[1:]))
        starts = today.Scenario(data.normaliser.centre.expand(runs, -1))
        simulation = _Scripted(data, fit, False, scenario).start(starts, np.arange(len(models)))
        simulation.states = simulation._read(0)
        self._plant, self._simulation, self._reward = plant, simulation, reward
        self._order = np.arange(runs * len(models)).reshape(runs, -1).T.ravel()
        self._pending = DelayLine(np.tile(scenario.actions[1:], (1, len(models), 1)))
        self.previous = simulation.previous.numpy()[self._order]

    def observe(self) -> Array:
        return self._simulation.observe()[self._order]

    def step(self, actions: Array) -> Outcome:
        observations = self.observe()
        reward, self.previous = self._reward(observations, actions, self.previous), actions
        rows = self._plant.scales.normalise(observations)
        support = self._plant.support(rows, self.advance(actions))
        return Outcome(reward, np.ones_like(reward), support)

    def advance(self, actions: Array) -> Array:
        """Takes a step, and gives the normalised actions that reached the plant."""
        self._simulation.step(self._simulation.states.new_tensor(actions[self._order.argsort()]))
        return self._pending.push(self._plant.scales.normalise_actions(actions))

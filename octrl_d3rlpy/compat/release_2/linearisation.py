"""Release 2's linearisation, whose plants are functions on NumPy with no dead time."""

from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ...data.rows import wrap
from ...export.linearisation import _LOOP_ROWS, Linearisation, linearise_loop
from ...identification.state_space.plant import StateSpacePlant
from ...numerics.batches import Array
from ...plants.base import FittedPlant
from ...plants.scenario import Scenario
from ...plants.simulation import ResumableSimulation
from ...runtime.batch_controller import Specification
from ...runtime.feedback import Feedback
from ...runtime.functions import embed
from ...signals.columns import Columns
from ...simulation.closed_loop import ClosedLoop
from .processes import without_log


class Plant(Protocol):
    """States are batches, and rows are whole observations."""

    dead_time: int
    #: The half-ranges of an observation's columns, and of the actions.
    sizes: tuple[Array, Array]

    def at_rest(self, row: Array, action: Array | None) -> tuple[Array, Array, Array]:
        """The state that shows a row and moves the least, its half-ranges, and the action."""

    def step(self, states: Array, actions: Array, rows: Array) -> Array: ...

    def sensors(self, states: Array, rows: Array) -> Array: ...


class MarkovPlant:
    """Its state is the sensors in the user's own columns, and then any window on the past."""

    def __init__(self, policy: Feedback) -> None:
        self._policy, self.dead_time, columns = policy, policy.window.dead_time, policy.columns
        self._sensors, self._angles = list(columns.sensors), list(columns.angles)
        firsts = [columns.embedded_indices([i])[0] for i in range(len(columns.state))]
        self.sizes = policy.model.radius[firsts], policy.model.action_radius
        self.sizes[0][self._angles] = 1

    def at_rest(self, row: Array, action: Array | None) -> tuple[Array, Array, Array]:
        policy, window = self._policy, self._policy.window
        if action is None:
            action = _Fitted(self, policy.columns, 0).trim(row, policy.actions)
        past = window.at_rest(embed(row[None], self._angles), action[None])[0, window.size :]
        sizes = np.append(self.sizes[0][self._sensors], policy.model.radius[window.size :])
        return np.append(row[self._sensors], past), sizes, action

    def step(self, states: Array, actions: Array, rows: Array) -> Array:
        policy, angles, rows = self._policy, self._angles, rows.copy()
        rows[:, self._sensors], past = np.hsplit(states, [len(self._sensors)])
        arrivals = policy.model.step(np.hstack([embed(rows, angles), past]), actions)
        seen = policy.columns.restore(torch.tensor(arrivals)).numpy()
        seen[:, angles] = (rows + wrap(seen - rows))[:, angles]
        return np.hstack([seen[:, self._sensors], arrivals[:, policy.window.size :]])

    def sensors(self, states: Array, rows: Array) -> Array:
        return states[:, : len(self._sensors)]


class HiddenPlant:
    """Its state is that of the identified model."""

    def __init__(self, plant: StateSpacePlant) -> None:
        self._plant, self._model, self._scales = plant, plant.model, plant.scales
        self.dead_time = plant.model.dead_time
        self.sizes = plant.scales.spread, plant.scales.action_radius

    def at_rest(self, row: Array, action: Array | None) -> tuple[Array, Array, Array]:
        (x,), (u,) = self._plant.at_rest(self._scales.normalise(row[None]))
        return x, np.ones(len(x)), self._scales.denormalise_actions(u) if action is None else action

    def _features(self, states: Array, rows: Array) -> Array:
        return self._model.features(states, self._scales.disturbances(self._scales.normalise(rows)))

    def step(self, states: Array, actions: Array, rows: Array) -> Array:
        drive = self._model.drive(self._scales.normalise_actions(actions))
        return self._model.step(self._features(states, rows), drive)

    def sensors(self, states: Array, rows: Array) -> Array:
        scales, outputs = self._scales, self._model.output(self._features(states, rows))
        return scales.outputs(scales.centre) + outputs * scales.outputs(scales.spread)


class _Simulation(ResumableSimulation):
    """Its ``states`` are observations, with the angles as the plant gives them."""

    def __init__(self, fitted: "_Fitted", scenario: Scenario) -> None:
        plant, columns = fitted.plant, fitted.columns
        super().__init__(without_log(columns, plant.sizes[1]), columns, scenario, fitted.lag)
        self._plant, rows = plant, scenario.starts.numpy()
        x, self._sizes, _ = plant.at_rest(rows[0], self.previous[0].numpy())
        self.states = self._resume(x[None], rows)

    def observe(self) -> Array:
        return self.states.numpy()

    def _advance(self, actions: Tensor, time: int) -> Tensor:
        rows = self.observe()
        return self._resume(self._plant.step(self._x, actions.numpy(), rows), rows)

    def _state(self) -> tuple[Array, Array]:
        return self._x, self._sizes

    def _resume(self, state: Array, observations: Array) -> Tensor:
        self._x, rows = state, observations.astype(float)
        rows[:, self._columns.sensors] = self._plant.sensors(state, observations)
        return torch.tensor(rows)


class _Fitted:
    """A `Plant`, with as much of a `FittedPlant` as a linearisation reads."""

    motion: Any = FittedPlant.motion
    trim: Any = FittedPlant.trim

    def __init__(self, plant: Plant, columns: Columns, lag: int) -> None:
        self.plant, self.columns, self.lag, self.sizes = plant, columns, lag, plant.sizes

    def at_rest(self, observations: Array, applied: Array) -> Scenario:
        starts = torch.tensor(observations, dtype=torch.float64)
        return Scenario(starts, applied=starts.new_tensor(applied))

    def start(self, scenario: Scenario, noisy: bool) -> _Simulation:
        return _Simulation(self, scenario)


def _problem(policy: Specification, plant: Plant) -> Any:
    fitted = _Fitted(plant, policy.columns, plant.dead_time)
    bounds = torch.tensor(policy.actions.bounds).unbind()
    return SimpleNamespace(plant=fitted, actions=policy.actions, bounds=bounds)


def resting_point(policy: Specification, plant: Plant, start: Array) -> tuple[Array, Array]:
    problem = _problem(policy, plant)
    scenario = problem.plant.at_rest(start[None], plant.at_rest(start, None)[2][None])
    loop = ClosedLoop(problem, problem.plant.start(scenario, False), policy.start(None).step)
    for _ in range(_LOOP_ROWS - 1):
        loop.step()
    return loop.simulation.observe()[0], loop.step()[0].numpy()


def linearise(
    policy: Specification, plant: Plant, row: Array, action: Array | None
) -> Linearisation:
    return linearise_loop(_problem(policy, plant), policy, row, plant.at_rest(row, action)[2])

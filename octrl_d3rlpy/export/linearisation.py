"""The plant and the controller as linear systems about an operating point."""

import warnings
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.optimize import least_squares

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array
from ..numerics.linear_systems import Matrices, minimal, slopes_of
from ..runtime.feedback import Feedback
from ..runtime.functions import embed
from ..runtime.predictive import Predictive
from ..signals.columns import Columns

# Differences reach this share of each signal's half-range to either side.
_NUDGE = 1e-3
# The rows for a filter to settle, and for a loop to come to rest.
_SETTLING, _ARRIVING = 300, 1500
# A plant that moves by more than this many half-ranges in a row is not at rest.
_AT_REST = 1e-3


@dataclass(frozen=True)
class LinearSystem:
    """``x' = A x + B u`` and ``y = C x + D u``, in deviations from an operating point.

    Attributes:
        inputs: The names of u, in the user's units.
        outputs: Those of y, likewise.
        dt: Seconds a step, if known.

    Examples:
        >>> print(algo.linearise([0.0]).plant.to_control().dcgain().round(1))
        2.0
    """

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None

    def to_control(self) -> Any:
        """Returns a ``control.StateSpace``. It takes no dot in a name, so those become ``_``."""
        try:
            import control
        except ImportError as error:
            raise ImportError("This needs: pip install 'octrl-d3rlpy[control]'") from error
        inputs, outputs = (
            [n.replace(".", "_") for n in names] for names in (self.inputs, self.outputs)
        )
        return control.ss(
            self.A, self.B, self.C, self.D, self.dt or True, inputs=inputs, outputs=outputs
        )


@dataclass(frozen=True)
class Linearisation:
    """A loop about an operating point. Its feedback is positive: the signs are the controller's.

    Attributes:
        observation: The operating point.
        action: The one that holds it.
        plant: From the actions and the disturbances to the sensors, with its dead time.
        controller: From an observation to the actions: all of ``controller()``, in few states.

    Examples:
        >>> loop = algo.linearise([0.0])
        >>> print(np.abs(np.linalg.eigvals(loop.closed_loop.A)).max() < 1)
        True
    """

    observation: Array
    action: Array
    plant: LinearSystem
    controller: LinearSystem
    columns: Columns

    @property
    def open_loop(self) -> LinearSystem:
        """The loop broken at the plant's input, ``L = -controller * plant``, from action to action.

        Set-points and disturbances are held. It has the usual sign: negative feedback closes it.
        """
        plant, control, m = self.plant, self.controller, len(self.action)
        sensors = list(self.columns.sensors)
        # An action takes a step to reach a sensor, so neither the plant nor L has a direct term.
        into, through = control.B[:, sensors] @ plant.C, control.D[:, sensors] @ plant.C
        a = np.block([[plant.A, np.zeros(into.T.shape)], [into, control.A]])
        b = np.vstack([plant.B[:, :m], np.zeros((len(control.A), m))])
        c, names = -np.hstack([through, control.C]), control.outputs
        return LinearSystem(a, b, c, np.zeros((m, m)), names, names, plant.dt)

    @property
    def closed_loop(self) -> LinearSystem:
        """From the set-points and the disturbances to the sensors and the actions."""
        plant, control, columns = self.plant, self.controller, self.columns
        (n, k), m = (len(plant.A), len(control.A)), len(self.action)
        # Each signal as a map from [plant state, controller state, set-points, disturbances].
        x, z, given = np.split(np.eye(n + k + len(columns.exogenous)), [n, n + k])
        seen = np.zeros((len(columns.state), x.shape[1]))
        seen[list(columns.exogenous)] = given
        acting = seen[list(columns.disturbances)]
        seen[list(columns.sensors)] = y = plant.C @ x + plant.D[:, m:] @ acting
        u = control.C @ z + control.D @ seen
        step = np.vstack(
            [plant.A @ x + plant.B @ np.vstack([u, acting]), control.A @ z + control.B @ seen]
        )
        a, b, c, d = (
            part for rows in (step, np.vstack([y, u])) for part in np.hsplit(rows, [n + k])
        )
        inputs = tuple(columns.state[i] for i in columns.exogenous)
        return LinearSystem(a, b, c, d, inputs, plant.outputs + control.outputs, plant.dt)


class Plant(Protocol):
    """A model without its dead time. States are batches, and rows are whole observations."""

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
        self._policy, self._columns, self._window = policy, policy.columns, policy.window
        self.dead_time, self._radius = policy.window.dead_time, policy.model.radius
        firsts = [self._columns.embedded_indices([i])[0] for i in range(len(self._columns.state))]
        self._firsts, self._angles = np.array(firsts), list(self._columns.angles)
        sizes = self._radius[firsts]
        sizes[self._angles] = 1
        self.sizes = sizes, policy.model.action_radius

    def at_rest(self, row: Array, action: Array | None) -> tuple[Array, Array, Array]:
        sensors, size = list(self._columns.sensors), self._window.size
        sizes = np.append(self.sizes[0][sensors], self._radius[size:])

        def state(action: Array) -> Array:
            past = self._window.at_rest(embed(row[None], self._angles), action[None])[0, size:]
            return np.append(row[sensors], past)

        def motion(action: Array) -> Array:
            return (
                self.step(state(action)[None], action[None], row[None])[0] - state(action)
            ) / sizes

        if action is None:
            low, high = self._policy.bounds
            action = least_squares(
                motion, (low + high) / 2, bounds=(low, high), x_scale=high - low, gtol=1e-14
            ).x
        return state(action), sizes, action

    def step(self, states: Array, actions: Array, rows: Array) -> Array:
        sensors, rows = list(self._columns.sensors), rows.copy()
        rows[:, sensors] = states[:, : len(sensors)]
        whole = np.hstack([embed(rows, self._angles), states[:, len(sensors) :]])
        arrivals = self._policy.model.step(whole, actions)
        seen, cosines = arrivals[:, self._firsts], self._firsts[self._angles]
        turned = np.arctan2(arrivals[:, cosines + 1], arrivals[:, cosines]) - rows[:, self._angles]
        seen[:, self._angles] = rows[:, self._angles] + (turned + np.pi) % (2 * np.pi) - np.pi
        return np.hstack([seen[:, sensors], arrivals[:, self._window.size :]])

    def sensors(self, states: Array, rows: Array) -> Array:
        return states[:, : len(self._columns.sensors)]


class HiddenPlant:
    """Its state is that of the identified model, which has no physical meaning."""

    def __init__(self, plant: StateSpacePlant) -> None:
        self._plant, self._model, self._scales = plant, plant.model, plant.scales
        self.dead_time, self.sizes = (
            plant.model.dead_time,
            (plant.scales.spread, plant.scales.action_radius),
        )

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


def resting_point(policy: Feedback | Predictive, plant: Plant, start: Array) -> tuple[Array, Array]:
    """The observation and the action to which the loop comes from a row, in its own model."""
    state, _, action = plant.at_rest(start, None)
    controller, rows, states = policy.start(None), start[None].copy(), state[None]
    pending = [action[None]] * plant.dead_time
    for _ in range(_ARRIVING):
        rows[:, policy.columns.sensors] = plant.sensors(states, rows)
        pending.append(actions := controller.step(rows))
        states = plant.step(states, pending.pop(0), rows)
    return rows[0], actions[0]


def linearise(
    policy: Feedback | Predictive, plant: Plant, row: Array, action: Array | None
) -> Linearisation:
    columns, (state, sizes, action) = policy.columns, plant.at_rest(row, action)
    motion = np.abs(plant.step(state[None], action[None], row[None])[0] - state) / sizes
    if motion.max() > _AT_REST:
        warnings.warn(
            f"The model is not at rest at {row.tolist()} under {action.tolist()}, so these slopes "
            "hold only for an instant. Give an observation that an action can hold.",
            stacklevel=3,
        )
    names = np.array(columns.state, object)
    inputs = (*columns.action, *names[list(columns.disturbances)])
    sensors = tuple(names[list(columns.sensors)])
    return Linearisation(
        row,
        action,
        LinearSystem(
            *_plant(plant, columns, state, sizes, row, action), inputs, sensors, columns.dt
        ),
        LinearSystem(
            *_controller(policy, plant, row, action), columns.state, columns.action, columns.dt
        ),
        columns,
    )


def _plant(
    plant: Plant, columns: Columns, state: Array, sizes: Array, row: Array, action: Array
) -> Matrices:
    """The actions that are still on their way follow the state, the oldest first."""
    n, m, acting = len(state), len(action), list(columns.disturbances)

    def step(states: Array, inputs: Array) -> tuple[Array, Array]:
        rows, queue = np.tile(row, (len(states), 1)), np.hstack([states[:, n:], inputs[:, :m]])
        rows[:, acting] = inputs[:, m:]
        arrivals = plant.step(states[:, :n], queue[:, :m], rows)
        return np.hstack([arrivals, queue[:, m:]]), plant.sensors(states[:, :n], rows)

    scales = [sizes, np.tile(plant.sizes[1], plant.dead_time + 1), plant.sizes[0][acting]]
    whole = np.append(state, np.tile(action, plant.dead_time))
    return slopes_of(step, whole, np.append(action, row[acting]), _NUDGE * np.concatenate(scales))


def _controller(policy: Feedback | Predictive, plant: Plant, row: Array, action: Array) -> Matrices:
    controller = policy.start(action[None])
    for _ in range(_SETTLING):
        wanted, controller.previous = controller.step(row[None]), action[None]
    ends = np.vstack([policy.bounds, action - policy.max_change, action + policy.max_change])
    if np.isclose(wanted, ends, 0, 1e-6 * np.ptp(policy.bounds, axis=0)).any():
        warnings.warn(
            f"The controller saturates at {row.tolist()}, so it has no gain there. Give a point "
            "that it can hold, with the sensors at their set-points.",
            stacklevel=4,
        )
    parts = controller.memory()
    edges = np.cumsum([values.shape[1] for values, _ in parts])[:-1]
    centre = np.hstack([values[0] for values, _ in parts])
    sizes = np.hstack([np.broadcast_to(size, values.shape[1]) for values, size in parts])
    seen, acted = plant.sizes

    def step(states: Array, inputs: Array) -> tuple[Array, Array]:
        controller.resume(np.hsplit(centre + states * sizes, edges))
        actions = controller.step(row + inputs * seen)
        return np.hstack([values for values, _ in controller.memory()]) / sizes, actions / acted

    nudges = np.full(len(centre) + len(row), _NUDGE)
    a, b, c, d = minimal(slopes_of(step, 0 * centre, 0 * row, nudges))
    return Matrices(a, b / seen, c * acted[:, None], d * acted[:, None] / seen)

"""The plant and the controller as linear systems about an operating point."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.rows import wrap
from ..numerics.batches import Array
from ..numerics.linear_systems import Matrices, minimal, slopes_of
from ..plants.base import FittedPlant
from ..problem.control_problem import Problem
from ..runtime.batch_controller import Specification
from ..signals.columns import Columns
from ..simulation.closed_loop import ClosedLoop

# The step of the central differences, in each signal's usual size: small, yet far above rounding.
_NUDGE = 1e-3
# Rows for which the controller sees the operating point first, so that its filter settles.
_FILTER_ROWS = 300
# Rows for which the loop runs to find where it rests: a budget.
_LOOP_ROWS = 1500
# Motion in a row, in each signal's usual size, above which a warning says that nothing is at rest.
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


def linearise_loop(
    problem: Problem[Any], policy: Specification, row: Array | None, action: Array | None
) -> Linearisation:
    """About a row, and the action that holds it; by default, where the loop comes to rest."""
    plant, columns = problem.plant, policy.columns
    if policy.actions.levels:
        raise ValueError(
            "A controller with action_levels jumps between them, so it has no linear form and no "
            "margins. The verdict describes its cycle, and step_response gives the plant's answer."
        )
    if row is None:
        row, action = _resting_point(problem, policy)
    action = plant.trim(row, problem.actions) if action is None else action
    if np.abs(plant.motion(row, action)).max() > _AT_REST:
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
        LinearSystem(*_plant(plant, row, action), inputs, sensors, columns.dt),
        LinearSystem(
            *_controller(policy, plant, row, action), columns.state, columns.action, columns.dt
        ),
        columns,
    )


def _resting_point(problem: Problem[Any], policy: Specification) -> tuple[Array, Array]:
    """The observation and the action to which the loop comes from the first logged start."""
    plant = problem.plant
    start = plant.columns.restore(plant.data.behaviour.starts[:1]).cpu().numpy()
    scenario = plant.at_rest(start, applied=plant.trim(start[0], problem.actions)[None])
    loop = ClosedLoop(problem, plant.start(scenario, noisy=False), policy.start(None).step)
    for _ in range(_LOOP_ROWS - 1):
        loop.step()
    return loop.simulation.observe()[0].copy(), loop.step()[0].cpu().numpy()


def _plant(plant: FittedPlant, row: Array, action: Array) -> Matrices:
    columns, m = plant.columns, len(action)
    acting, angles = list(columns.disturbances), list(columns.angles)
    simulation = plant.start(plant.at_rest(row[None], applied=action[None]), noisy=False)
    (state,), sizes = simulation.memory()

    def step(states: Array, inputs: Array) -> tuple[Array, Array]:
        rows = np.tile(row, (len(states), 1))
        rows[:, acting] = inputs[:, m:]
        simulation.resume(states, rows)
        seen = simulation.observe() - row
        seen[:, angles] = wrap(seen[:, angles])
        simulation.step(simulation.states.new_tensor(inputs[:, :m]))
        return simulation.memory()[0], seen[:, columns.sensors]

    nudges = _NUDGE * np.concatenate([sizes, plant.sizes[1], plant.sizes[0][acting]])
    return slopes_of(step, state, np.append(action, row[acting]), nudges)


def _controller(policy: Specification, plant: FittedPlant, row: Array, action: Array) -> Matrices:
    controller = policy.start(action[None])
    for _ in range(_FILTER_ROWS):
        wanted, controller.previous = controller.step(row[None]), action[None]
    allowed = policy.actions
    ends = np.vstack([allowed.bounds, action - allowed.max_change, action + allowed.max_change])
    if np.isclose(wanted, ends, 0, 1e-6 * allowed.spans).any():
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

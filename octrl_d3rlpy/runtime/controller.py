"""The controller that a user runs: one plant, one row at a time."""

import copy
import warnings
from itertools import compress
from typing import Any, Self

import numpy as np

from ..numerics.batches import Array
from .batch_controller import BatchController, Specification
from .monitor import Monitor, Watch
from .rows import later_rows, one_row

_FAULTS = "missing", "limit", "stuck", "mismatch", "off_data"


class Policy:
    """A saved policy, as `load` returns it.

    Attributes:
        columns: The names in ``state`` and ``action``, and ``dt``, the seconds between steps.

    Examples:
        >>> algo.save_policy("tank.npz")
        >>> runtime.load("tank.npz").columns.dt
        0.5
    """

    # The defaults of one that an earlier release pickled.
    monitor: Monitor | None = None
    planner: Specification | None = None

    def __init__(
        self,
        specification: Specification,
        monitor: Monitor | None = None,
        planner: Specification | None = None,
    ) -> None:
        """A ``planner`` is what acts on a preview: the specification itself, or another."""
        self._specification, self.columns = specification, specification.columns
        self.monitor, self.planner = monitor, planner

    @property
    def specification(self) -> Specification:
        return self._specification

    def controller(self, on_fault: Any = None) -> "Controller":
        """Returns a new `Controller`, the same as the fitted algorithm's."""
        return Controller(self._specification, self.monitor, self.planner, on_fault)


class Controller:
    """Runs a policy on one plant. Make one with ``algo.controller()``.

    It keeps what it has seen, so call `step` once for each row, at the interval of the log, and
    `reset` before each new run. It shares nothing that changes with any other, or with a copy.

    Attributes:
        status: The first of ``faults``, or ``"ok"``.
        faults: All that apply to the last step. ``"missing"`` if the model stood in for a value;
            ``"limit"`` if a limit is broken, or is expected to be whatever is done; ``"stuck"`` if
            a sensor stands still while the model expects it to move; ``"mismatch"`` if the plant no
            longer answers as it did; and ``"off_data"`` if it has left the logged region.
        stuck: The names of the sensors that are.
        errors: Each sensor's last reading less its forecast; NaN if either is lacking.

    Examples:
        >>> controller = algo.controller()
        >>> controller.reset(action=[0.0])
        >>> action = controller.step([0.5])
        >>> action = controller.step([None])  # The reading was lost.
        >>> controller.status
        'missing'
    """

    # The defaults of one that an earlier release pickled.
    faults: tuple[str, ...] = ()
    planner: Specification | None = None
    _monitor: Monitor | None = None
    _watch: Watch | None = None
    _other: BatchController | None = None

    def __init__(
        self,
        specification: Specification,
        monitor: Monitor | None = None,
        planner: Specification | None = None,
        on_fault: Any = None,
    ) -> None:
        self._specification, self._monitor, self.planner = specification, monitor, planner
        self._fallback = self._fallback_for(on_fault)
        self.reset()

    @property
    def specification(self) -> Specification:
        return self._specification

    @property
    def errors(self) -> Array:
        unknown = np.full(len(self._specification.columns.sensors), np.nan)
        return self._watch.errors if self._watch else unknown

    @property
    def stuck(self) -> tuple[str, ...]:
        columns, found = self._specification.columns, self._watch.stuck if self._watch else ()
        return tuple(columns.state[columns.sensors[i]] for i in np.flatnonzero(found))

    def __copy__(self) -> Self:
        shared = self._specification, self._monitor, self.planner
        return copy.deepcopy(self, {id(part): part for part in shared if part})

    def reset(self, action: Any = None) -> None:
        """Forgets the past, and any fault.

        Args:
            action: The one now applied. The plant is taken to be at rest under it, so a start
                at the set-point is bumpless. The first move is priced and limited like any other.

        Examples:
            >>> controller = algo.controller()
            >>> controller.reset(action=[0.2])
        """
        applied = self._action(action, "action")
        self._loop: BatchController = self._specification.start(applied)
        if self.planner and self.planner is not self._specification:
            self._other = self.planner.start(applied)
        self._watch = Watch(self._monitor) if self._monitor else None
        self.status, self.faults = "ok", ()

    def step(self, observation: Any, applied: Any = None, preview: Any = None) -> Any:
        """Returns the action until the next row, shape (m,): finite, and within its limits.

        Of unordered choices, it returns one as an ``int``.

        Args:
            observation: One row: the state or the sensors, then the set-points, then the
                disturbances; or a dict or a Series with their names. NaN, None or a mask marks a
                missing value, and None alone a missing row.
            applied: The action that the plant really had since the last row, if it was not the one
                returned: under manual control, an interlock or a stuck valve.
            preview: The set-points and disturbances of any number of rows after this one, shape
                (k, set-points + disturbances). Beyond them, the last holds.

        Examples:
            >>> controller = algo.controller()
            >>> action = controller.step([0.5])
            >>> action = controller.step([0.475], applied=[0.0])  # It was left in manual.
        """
        columns, loop, watch = self._specification.columns, self._loop, self._watch
        names, ahead, forced = columns.state, self._preview(preview), None
        row = one_row(
            [np.nan] * len(names) if observation is None else observation, names, "observation"
        )
        if applied is not None:
            loop.previous = self._action(applied, "applied")
        is_stuck = is_mismatch = False
        if watch:
            row = watch.step(row, loop.previous)
            is_stuck, is_mismatch = any(watch.stuck), watch.is_mismatch
            forced = self._fallback if is_stuck or is_mismatch else None
        previous, action = loop.previous, loop.step(row, ahead, forced)[0]
        if self._other:  # It follows the plant all along, so that it is ready for a preview.
            loop, self._other.previous = self._other, previous
            planned = loop.step(row, ahead, forced)[0]
            if ahead is not None:
                action, self._loop.previous = planned, loop.previous
        found = loop.missing[0], loop.beyond_limits[0], is_stuck, is_mismatch, loop.off_data[0]
        self.faults = tuple(compress(_FAULTS, found))
        self.status = (*self.faults, "ok")[0]
        return int(columns.chosen(action)) if columns.choices else action

    def _preview(self, preview: Any) -> Array | None:
        if preview is None:
            return None
        columns = self._specification.columns
        ahead = later_rows(preview, tuple(columns.state[i] for i in columns.exogenous))
        if self.planner is None:
            warnings.warn(
                "The preview is not used, since this policy does not plan. The fit's verdict says "
                "which policy it returned.",
                stacklevel=3,
            )
        return ahead if ahead.size else None

    def _fallback_for(self, on_fault: Any) -> Array | None:
        if on_fault is None:
            return None
        if self._monitor is None:
            raise ValueError(
                "on_fault needs a controller that watches its plant, and an earlier release saved "
                "this one. Fit again, or open the model and take algo.with_reward()."
            )
        if isinstance(on_fault, str | bool):
            if on_fault != "hold":
                raise ValueError(f"on_fault must be 'hold' or a safe action, not {on_fault!r}.")
            return np.full((1, len(self._specification.columns.action)), np.nan)
        safe = self._action(on_fault, "on_fault")
        assert safe is not None
        if not np.allclose(nearest := self._specification.actions.project(safe), safe):
            raise ValueError(
                f"on_fault must be an action that the controller may take, not {safe[0].tolist()}. "
                f"The nearest is {nearest[0].tolist()}. Give that, or fit with wider bounds."
            )
        return safe

    def _action(self, action: Any, name: str) -> Array | None:
        if action is None:
            return None
        columns = self._specification.columns
        row = one_row(action, columns.logged_action, name)
        row = columns.one_hot(row, name) if columns.choices else row
        low, high = self._specification.actions.plausible
        if not ((low <= row) & (row <= high)).all():
            raise ValueError(
                f"{name} must be finite and near its bounds, not {row[0].tolist()}. Leave it out "
                "if it is unknown."
            )
        return row

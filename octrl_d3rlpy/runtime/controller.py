"""The controller that a user runs: one plant, one row at a time."""

from typing import Any

import numpy as np

from ..numerics.batches import Array
from .batch_controller import BatchController, Specification


class Policy:
    """A saved policy, as `load` returns it.

    Attributes:
        columns: The names in ``state`` and ``action``, and ``dt``, the seconds between steps.

    Examples:
        >>> algo.save_policy("tank.npz")
        >>> runtime.load("tank.npz").columns.dt
        0.5
    """

    def __init__(self, specification: Specification) -> None:
        self._specification, self.columns = specification, specification.columns

    def controller(self) -> "Controller":
        """Returns a new `Controller`, the same as the fitted algorithm's."""
        return Controller(self._specification)


class Controller:
    """Runs a policy on one plant. Make one with ``algo.controller()``.

    It keeps what it has seen, so call `step` once for each row, at the interval of the log, and
    `reset` before each new run. It shares nothing that changes with any other controller.

    Attributes:
        status: Of the last step. ``"ok"``; ``"missing"`` if the model stood in for a value;
            ``"limit"`` if a limit is broken, or is expected to be whatever is done; or
            ``"off_data"`` if the plant has left the logged region. The first that applies.

    Examples:
        >>> controller = algo.controller()
        >>> controller.reset(action=[0.0])
        >>> action = controller.step([0.5])
        >>> action = controller.step([None])  # The reading was lost.
        >>> controller.status
        'missing'
    """

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self.reset()

    @property
    def specification(self) -> Specification:
        return self._specification

    def reset(self, action: Any = None) -> None:
        """Forgets the past.

        Args:
            action: The one now applied. The plant is taken to be at rest under it, so a start
                at the set-point is bumpless. The first move is priced and limited like any other.

        Examples:
            >>> controller = algo.controller()
            >>> controller.reset(action=[0.2])
        """
        self._loop: BatchController = self._specification.start(self._action(action, "action"))
        self.status = "ok"

    def step(self, observation: Any, applied: Any = None) -> Any:
        """Returns the action until the next row, shape (m,): finite, and within its limits.

        Of unordered choices, it returns one as an ``int``.

        Args:
            observation: One row: the state or the sensors, then the set-points, then the
                disturbances. NaN or None marks a missing value, and None alone a missing row.
            applied: The action that the plant really had since the last row, if it was not the one
                returned: under manual control, an interlock or a stuck valve.

        Examples:
            >>> controller = algo.controller()
            >>> action = controller.step([0.5])
            >>> action = controller.step([0.475], applied=[0.0])  # It was left in manual.
        """
        names = self._specification.columns.state
        row = _row(
            [np.nan] * len(names) if observation is None else observation, names, "observation"
        )
        if applied is not None:
            self._loop.previous = self._action(applied, "applied")
        loop = self._loop
        action = loop.step(row)[0]
        faults = {"missing": loop.missing, "limit": loop.beyond_limits, "off_data": loop.off_data}
        self.status = next((name for name, fault in faults.items() if fault[0]), "ok")
        columns = self._specification.columns
        return int(columns.chosen(action)) if columns.choices else action

    def _action(self, action: Any, name: str) -> Array | None:
        if action is None:
            return None
        columns = self._specification.columns
        row = _row(action, columns.logged_action, name)
        row = columns.one_hot(row, name) if columns.choices else row
        low, high = self._specification.actions.plausible
        if not ((low <= row) & (row <= high)).all():
            raise ValueError(
                f"{name} must be finite and near its bounds, not {row[0].tolist()}. Leave it out "
                "if it is unknown."
            )
        return row


def _row(values: Any, names: tuple[str, ...], what: str) -> Array:
    """A copy of shape (1, len(names))."""
    count = f"{len(names)} number{'s' * (len(names) > 1)}"
    problem = f"{what} must be one row of {count} ({', '.join(names)})"
    try:
        row = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{problem}, not {values!r}.") from None
    if row.size != len(names) or row.squeeze().ndim > 1:
        raise ValueError(
            f"{problem}, not of shape {row.shape}. Make one controller for each plant."
        )
    return row.reshape(1, -1)

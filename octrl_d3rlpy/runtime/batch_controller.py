"""What every controller does: it keeps to its set of actions, whatever the readings."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from ..numerics.batches import Array, Mask
from ..signals.columns import Columns
from .actions import ActionSet
from .levels import DwellTimer, Held, Levels


class Specification(Protocol):
    """A whole controller as data, which any number of running ones may share."""

    @property
    def columns(self) -> Columns: ...

    @property
    def actions(self) -> ActionSet: ...

    def start(self, action: Array | None) -> "BatchController":
        """Given the actions now applied, shape (batch, m), if they are known."""
        ...


class BatchController(ABC):
    """Runs a batch of plants from their first rows on, in the user's columns and units.

    Args:
        bounds: The lowest and the highest actions, shape (2, m).
        max_change: Of each action in a step; infinite if it is free.
        action: The one now applied, shape (batch, m), if it is known.
        levels: Of the actions that have only a few.

    Attributes:
        previous: The action that the plant was last given.
        held: Where the staged actions stand in this row, if there are any and that is known.
        preview: That of this row, if there is one.
        missing: Whether each plant's last observation lacked a usable value, or gave no plan.
        beyond_limits: Whether each plant breaks a limit, or is expected to whatever is done.
        is_guarded: Whether it drops an estimate that the readings refute. A test of its linear
            behaviour turns that off, since a single pulse refutes the load that it suggests.
    """

    held: Held | None = None
    preview: Array | None = None
    _timer: DwellTimer | None = None

    def __init__(
        self, bounds: Array, max_change: Array, action: Array | None, levels: Levels | None = None
    ) -> None:
        self._actions, self.previous = ActionSet(bounds, max_change, levels), action
        self._timer = DwellTimer(levels) if levels else None
        self.missing: Mask = np.zeros(1, bool)
        self.beyond_limits: Mask = np.zeros(1, bool)
        self.is_guarded = True

    def __call__(self, observations: Array, preview: Array | None = None) -> Array:
        return self.step(observations, preview)

    def step(
        self, observations: Array, preview: Array | None = None, forced: Array | None = None
    ) -> Array:
        """The actions, shape (batch, m).

        Args:
            observations: In which NaN marks a missing value.
            preview: The set-points and disturbances of the next k rows, shape (batch, k, those).
                Only a planner reads it.
            forced: The actions to make for, in place of the controller's own; NaN to hold.
        """
        self.preview = preview
        if self._timer:
            self.held = self._timer.tick(self.previous)
        with np.errstate(all="ignore"):
            wanted = self._act(observations)
        wanted = wanted if forced is None else forced
        self.previous = self._actions.project(wanted, self.previous, self.held)
        return self.previous.copy()

    @property
    @abstractmethod
    def off_data(self) -> Mask:
        """Whether each plant was last seen outside the logged region."""

    @abstractmethod
    def memory(self) -> list[tuple[Array, Array | float]]:
        """What the next action depends on smoothly, batch first; each part with its usual size."""

    @abstractmethod
    def resume(self, memory: list[Array]) -> None:
        """Goes on from other values of `memory`, with no guard against faults: to linearise."""

    @abstractmethod
    def _act(self, observations: Array) -> Array:
        """Takes in `previous` and the observations, and gives the best actions; NaN to hold."""

"""Actuators with a few levels: relays, stages, and pumps that are on or off."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array, Index
from ..records import record

# Saved and exported controllers depend on this: it is part of the formats, and never changes.

# The share of an action's largest level within which two values are equal: above float32's error.
_ROUNDING = 1e-6


class Held(NamedTuple):
    """Where the staged actions of a batch of plants stand; each part has shape (batch, staged).

    Attributes:
        level: The number of each one's level.
        wait: The rows, this one included, for which it must stay there.
    """

    level: Index
    wait: Index


@record("Levels")
@dataclass(frozen=True)
class Levels:
    """In the user's units. An action that has levels is called staged.

    Attributes:
        values: Each action's levels in rising order; none for a continuous one.
        dwell: For each action, the fewest rows for which it holds a level.
        stagger: The fewest rows from any switch to a later one of any action. Only a clone has it.
    """

    values: tuple[tuple[float, ...], ...]
    dwell: tuple[int, ...]
    stagger: int = 1

    @cached_property
    def staged(self) -> Index:
        return np.flatnonzero([len(own) for own in self.values])

    @cached_property
    def continuous(self) -> Index:
        return np.flatnonzero([not own for own in self.values])

    @cached_property
    def counts(self) -> Index:
        """Of each staged action's levels."""
        return np.array([len(own) for own in self.values if own])

    @cached_property
    def dwells(self) -> Index:
        """Of the staged actions."""
        return np.array(self.dwell)[self.staged]

    @cached_property
    def table(self) -> Array:
        """Their levels, shape (staged, most levels). A shorter row repeats its last."""
        most = self.counts.max()
        return np.array([own + own[-1:] * (most - len(own)) for own in self.values if own], float)

    @cached_property
    def tolerance(self) -> Array:
        """For each of them, the difference that is only rounding."""
        return _ROUNDING * np.abs(self.table).max(1)

    def distances(self, actions: Array) -> Array:
        """From actions (..., m) to each level, shape (..., staged, most levels)."""
        return np.abs(actions[..., self.staged, None] - self.table)

    def numbers(self, actions: Array) -> Index:
        """Of the nearest levels, shape (..., staged). The lower wins a tie."""
        return self.distances(actions).argmin(-1)

    def placed(self, actions: Array, numbers: Index) -> Array:
        """A copy of the actions, with the staged ones at these levels."""
        actions = actions.copy()
        actions[..., self.staged] = self.table[np.arange(len(self.staged)), numbers]
        return actions

    def nearest(self, actions: Array) -> Array:
        return self.placed(actions, self.numbers(actions))


class DwellTimer:
    """Counts down each dwell, from the actions that a batch of plants really had."""

    def __init__(self, levels: Levels) -> None:
        self._levels = levels
        self._last: Held | None = None

    def tick(self, previous: Array | None) -> Held | None:
        """Call it once a row, with the last row's actions; None if a first row knows of none.

        A level at which a run begins has been held long enough. A value between two is no level,
        so whichever follows it starts a dwell.
        """
        levels, last = self._levels, self._last
        if previous is None:
            self._last = Held(np.array(-1), np.array(0))
            return None
        level = levels.numbers(previous)
        if last is None:
            is_level = levels.distances(previous).min(-1) <= levels.tolerance
            self._last = Held(np.where(is_level, level, -1), 0 * level)
            return Held(level, 0 * level)
        rows = np.where(switched := level != last.level, levels.dwells, last.wait)
        rows = np.maximum(rows, levels.stagger * switched.any(-1, keepdims=True))
        self._last = Held(level, np.maximum(rows - 1, 0))
        return self._last

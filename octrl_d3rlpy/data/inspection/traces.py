"""One column against time, and the figures that describe how it moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..rows import Array


@dataclass(frozen=True, eq=False)
class Trace:
    """A column's readings.

    Attributes:
        label: Its header.
        unit: From the header or a row of units; may be empty.
        times: Seconds, with the runs laid end to end; row numbers if the log has no time.
        values: None is missing.
        rows: The most readings that any column has.
    """

    label: str
    unit: str
    times: Array
    values: Array
    rows: int

    @cached_property
    def changes(self) -> Array:
        return np.diff(self.values)

    @property
    def is_constant(self) -> bool:
        return not self.changes.any()

    @property
    def is_counter(self) -> bool:
        return len(self.changes) > 5 and bool(np.mean(self.changes == 1) > 0.9)

    @cached_property
    def is_held(self) -> bool:
        """Whether it holds still and leaps, or is logged only when it changes."""
        jumps = np.abs(self.changes[self.changes != 0])
        is_rare = len(jumps) < self.rows / 3
        return is_rare and (not len(jumps) or bool(np.median(jumps) > 0.08 * np.ptp(self.values)))

    @cached_property
    def roughness(self) -> float:
        return float(np.abs(self.changes).sum() / (np.ptp(self.values) or 1))

    def at(self, times: Array) -> Array:
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

    def distance(self, other: "Trace") -> float:
        """The usual gap between the two, in the other's standard deviations."""
        step = len(self.times) // 2000 + 1
        gaps = self.values[::step] - other.at(self.times[::step])
        return float(np.median(np.abs(gaps)) / (other.values.std() or 1))

    def leads(self, other: "Trace") -> bool:
        """Whether the other keeps close, and moves towards this one."""
        if len(other.values) < 20 or other.distance(self) > (0.2 if self.is_held else 0.1):
            return False
        if self.is_held:
            return True
        errors = (self.at(other.times) - other.values)[:-1]
        return bool(
            errors @ other.changes > 0.3 * np.linalg.norm(errors) * np.linalg.norm(other.changes)
        )

    def envelope(self, start: float, end: float, bins: int) -> tuple[Array, Array]:
        """The lowest and highest value in each bin; a bin without a reading has the one before."""
        edges = np.linspace(start, end, bins + 1)
        low, high = self.at(edges[:-1]), self.at(edges[:-1])
        own = np.clip(np.searchsorted(edges, self.times, "right") - 1, 0, bins - 1)
        np.minimum.at(low, own, self.values)
        np.maximum.at(high, own, self.values)
        return low, high

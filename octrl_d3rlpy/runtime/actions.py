"""The actions that a controller may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.batches import Array, clipped, every
from .levels import Held, Levels

# Saved and exported controllers depend on this: it is part of the formats, and never changes.

# How far beyond its bounds a reported action is a fault, in its range or its largest bound if that
# is more. A manual setting is nearer.
_IMPLAUSIBLE = 10


@dataclass(frozen=True)
class ActionSet:
    """In the user's units.

    Attributes:
        bounds: The lowest and the highest of each action, shape (2, m).
        max_change: Of each action in a step; infinite if it is free.
        levels: Of the actions that have only a few, with their dwell; None if all are continuous.
    """

    bounds: Array
    max_change: Array
    levels: Levels | None = None

    @property
    def spans(self) -> Array:
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def _is_slowed(self) -> bool:
        return bool(np.isfinite(self.max_change).any())

    @property
    def plausible(self) -> Array:
        """The ends beyond which a reported action is a fault, shape (2, m)."""
        reach = _IMPLAUSIBLE * np.maximum(self.spans, np.abs(self.bounds).max(0))
        return self.bounds + np.array([-reach, reach])

    def project(
        self, wanted: Array, previous: Array | None = None, held: Held | None = None
    ) -> Array:
        """The nearest actions that may follow ``previous``. One that is not finite stays.

        Args:
            wanted: Shape (batch, m).
            previous: Likewise, if they are known.
            held: What a `DwellTimer` says of ``previous``, if any action has levels.
        """
        last = self.bounds.mean(0) if previous is None else previous
        if not every(is_finite := np.isfinite(wanted)):
            wanted = np.where(is_finite, wanted, last)
        actions = wanted = clipped(wanted, self.bounds[:1], self.bounds[1:])
        if previous is not None and self._is_slowed:
            actions = clipped(actions, last - self.max_change, last + self.max_change)
            # Rounding must not carry a move past its limit either.
            over = np.abs(actions - last) > self.max_change
            actions = np.where(over, np.nextafter(actions, last), actions)
        if (levels := self.levels) is None:
            return actions
        distances = levels.distances(wanted)
        if held is not None:
            reach = (self.max_change[levels.staged] + levels.tolerance)[:, None]
            is_open = (levels.distances(last) <= reach) & (held.wait == 0)[..., None]
            is_open |= np.arange(distances.shape[-1]) == held.level[..., None]
            distances = np.where(is_open, distances, np.inf)
        return levels.placed(actions, distances.argmin(-1))

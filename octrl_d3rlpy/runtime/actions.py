"""The actions that a controller may take."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array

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
    """

    bounds: Array
    max_change: Array

    @property
    def spans(self) -> Array:
        return self.bounds[1] - self.bounds[0]

    @property
    def plausible(self) -> Array:
        """The ends beyond which a reported action is a fault, shape (2, m)."""
        reach = _IMPLAUSIBLE * np.maximum(self.spans, np.abs(self.bounds).max(0))
        return self.bounds + np.array([-reach, reach])

    def project(self, wanted: Array, previous: Array | None = None) -> Array:
        """The nearest actions that may follow ``previous``. One that is not finite is held."""
        held = self.bounds.mean(0) if previous is None else previous
        actions = np.where(np.isfinite(wanted), wanted, held).clip(*self.bounds)
        if previous is None:
            return actions
        actions = actions.clip(held - self.max_change, held + self.max_change)
        # Rounding must not carry a move past its limit either.
        over = np.abs(actions - held) > self.max_change
        return np.where(over, np.nextafter(actions, held), actions)

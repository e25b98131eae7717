"""Where a policy's simulated runs begin, and which rows of the log they play again."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from ..identification.plant import PlantModel
from ..identification.stretches import ages, rows_left
from ..numerics.batches import Index

# Without rows to play again, this many of the logged starts are taken.
_STARTS = 200


@dataclass(frozen=True)
class Trial:
    """Some runs of a policy.

    Attributes:
        starts: Their first states, shape (runs, d).
        heads: The logged row at which each takes over from the logging policy, and from which on
            it meets the log's set-points and disturbances. If None, those hold still.
    """

    starts: Tensor
    heads: Index | None = None

    @classmethod
    def taking_over(cls, plant: PlantModel, period: int) -> Self:
        """At the start of each logged run, and again every ``period`` rows."""
        rows = plant.summary.stretches
        if rows and not plant.behaviour.terminals:
            age, left = ages(rows).cpu().numpy(), rows_left(rows).cpu().numpy() + 1
            heads = np.flatnonzero((age % period == 0) & (2 * left >= period))
            if len(heads):  # The last of a run starts earlier, if it would overhang the end.
                heads -= (period - left[heads]).clip(0, age[heads])
                return cls(rows.states[heads], heads)
        return cls(plant.behaviour.starts[:_STARTS])

    def thinned(self, most: int) -> Self:
        """Up to this many of the runs, spread evenly."""
        kept = np.unique(((np.arange(most) + 0.5) / most * len(self.starts)).astype(int))
        return type(self)(self.starts[kept], None if self.heads is None else self.heads[kept])

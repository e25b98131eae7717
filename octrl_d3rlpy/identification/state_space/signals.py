"""A log as identification sees it: normalised signals, in stretches that are cut into segments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.batches import Array, Index, Mask


@dataclass(frozen=True)
class Signals:
    """Unbroken stretches of rows, end to end.

    Attributes:
        outputs: The sensors, shape (rows, p).
        actions: Shape (rows, m).
        disturbances: Shape (rows, q).
        starts: The rows that do not follow from the one before.
    """

    outputs: Array
    actions: Array
    disturbances: Array
    starts: Mask

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def age(self) -> Index:
        """How many rows of its stretch precede each row."""
        return ages(self.starts)

    def delayed(self, dead_time: int) -> Array:
        """The action that reaches the plant in each row; before a stretch, its first action."""
        return self.actions[np.arange(len(self)) - np.minimum(self.age, dead_time)]

    def ends(self, share: float) -> tuple[Mask, Mask]:
        """This share of the rows at either end of the range over which the sensors move together.

        A row's place is that of the readings before it, or else its own noise would choose it.
        """
        axis = np.linalg.svd(self.outputs, full_matrices=False)[2][0]
        place = np.roll(self.outputs @ axis, 1)
        low, high = np.quantile(place, [share, 1 - share])
        return place <= low, place >= high

    def segments(self, rows: Mask, length: int) -> tuple[Index, Mask]:
        """Cuts the chosen rows into unbroken segments of at most ``length``, evenly.

        Returns:
            Row numbers, shape (longest, segments), and which of them lie within their segment.
        """
        chosen = np.flatnonzero(rows)
        opens = np.flatnonzero(self.starts[chosen] | (np.diff(chosen, prepend=-2) > 1))
        pieces = [
            piece
            for run in np.split(chosen, opens[1:])
            for piece in np.array_split(run, -(-len(run) // length))
        ]
        firsts, sizes = np.array([(piece[0], len(piece)) for piece in pieces]).T
        steps = np.arange(sizes.max())[:, None]
        return firsts + np.minimum(steps, sizes - 1), steps < sizes


def ages(starts: Mask) -> Index:
    """For each row, the number of rows since the last start."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(rows * starts)

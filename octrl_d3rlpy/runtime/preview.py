"""What is known of the set-points and disturbances to come, as a plan reads it."""

from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array
from .scales import Scales
from .state_space import FAR


class Outlook(NamedTuple):
    """A mean row for each block of a plan, normalised; both of shape (batch, blocks, columns).

    Attributes:
        pushes: Of the rows in which the block's actions reach the plant, for their disturbances.
        rows: As the cost reads them: a price in the rows in which those actions are sent, and any
            other column in the rows that show their effect.
    """

    pushes: Array
    rows: Array


def timeline(scales: Scales, rows: Array, preview: Array, length: int) -> Array:
    """The present rows and those after them, normalised; shape (batch, length, columns).

    A value that is missing, or beyond the preview, is the one before it.

    Args:
        scales: Of the columns.
        rows: The present ones, normalised.
        preview: The set-points and disturbances in the user's units, shape (batch, k, those).
        length: At least 1.
    """
    given = list(scales.columns.exogenous)
    later = (preview[:, : length - 1] - scales.centre[given]) / scales.spread[given]
    values = np.concatenate([rows[:, None, given], later], 1)
    is_known = np.abs(values) < FAR
    if not is_known.all():
        latest = np.maximum.accumulate(is_known * np.arange(values.shape[1])[:, None], 1)
        values = np.take_along_axis(values, latest, 1)
    line = rows[:, None].repeat(length, 1)
    line[..., given] = values[:, np.minimum(np.arange(length), values.shape[1] - 1)]
    return scales.near(line, rows[:, None])

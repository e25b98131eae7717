"""Logged states from which a filter starts."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array, Index
from ..observers.kalman import Belief
from ..records import record

# Saved and exported controllers depend on this: it is part of the formats, and never changes.

#: A factor on the sensors' differences in the search for the nearest anchor, where other columns
#: have 1. The sensors say more of the state than does one action.
SENSOR_WEIGHT = 10.0


@record("Anchors")
@dataclass(frozen=True)
class Anchors:
    """Some logged rows with their states, from which a filter starts near the truth.

    Attributes:
        rows: Outputs, drives and disturbances, side by side.
        states: Shape (rows, n).
        covariance: Of all the logged states.
    """

    rows: Array
    states: Array
    covariance: Array

    def nearest(self, outputs: Array, actions: Array, disturbances: Array) -> Index:
        """The anchor most like each row, leaving out the columns in which any row has NaN."""
        wanted = np.hstack([outputs, actions, disturbances])
        weights = np.where(np.arange(wanted.shape[1]) < outputs.shape[1], SENSOR_WEIGHT, 1.0)
        weights *= np.isfinite(wanted).all(0)
        own = self.rows * weights
        return ((own**2).sum(1) - 2 * (np.nan_to_num(wanted) * weights) @ own.T).argmin(1)

    def belief(self, outputs: Array, actions: Array, disturbances: Array) -> Belief:
        states = self.states[self.nearest(outputs, actions, disturbances)]
        return Belief(states, np.tile(self.covariance, (len(states), 1, 1)))

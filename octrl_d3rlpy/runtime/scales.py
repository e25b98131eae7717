"""Between the user's observations and the normalised signals of a state-space model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.batches import Array, Index
from ..records import record
from ..signals.columns import Columns


@record("Scales")
@dataclass(frozen=True)
class Scales:
    """Observations are standardised, with their angles unwrapped; actions span [-1, 1].

    Attributes:
        columns: Their roles.
        centre: Of each column of an observation.
        spread: Its standard deviation; 1 if it is constant.
        action_centre: The middle of each action's logged range.
        action_radius: Half of that range; 1 if it is constant.
    """

    columns: Columns
    centre: Array
    spread: Array
    action_centre: Array
    action_radius: Array

    @cached_property
    def _sensors(self) -> Index:
        return np.array(self.columns.sensors, np.intp)

    @cached_property
    def _disturbances(self) -> Index:
        return np.array(self.columns.disturbances, np.intp)

    @cached_property
    def exogenous(self) -> Index:
        return np.array(self.columns.exogenous, np.intp)

    @cached_property
    def batched(self) -> "Scales":
        """With a batch's axis on each array: NumPy is twice as quick where shapes are equal."""
        arrays = self.centre, self.spread, self.action_centre, self.action_radius
        return Scales(self.columns, *(each[None] for each in arrays))

    def normalise(self, observations: Array) -> Array:
        return (observations - self.centre) / self.spread

    def denormalise(self, rows: Array) -> Array:
        return self.centre + rows * self.spread

    def normalise_actions(self, actions: Array) -> Array:
        return (actions - self.action_centre) / self.action_radius

    def denormalise_actions(self, u: Array) -> Array:
        return self.action_centre + u * self.action_radius

    def outputs(self, rows: Array) -> Array:
        return rows.take(self._sensors, -1)

    def disturbances(self, rows: Array) -> Array:
        return rows.take(self._disturbances, -1)

    def with_outputs(self, rows: Array, outputs: Array) -> Array:
        """Normalised rows with other readings; they are broadcast to the readings' batch."""
        changed = np.empty((*outputs.shape[:-1], rows.shape[-1]), rows.dtype)
        changed[...], changed[..., self._sensors] = rows, outputs
        return changed

    def near(self, rows: Array, earlier: Array | float) -> Array:
        """Normalised rows with each angle in the turn that lies nearest to ``earlier``."""
        if not (angles := list(self.columns.angles)):
            return rows
        rows, turn = rows.copy(), 2 * np.pi / self.spread[..., angles]
        rows[..., angles] -= turn * np.nan_to_num(np.round((rows - earlier)[..., angles] / turn))
        return rows

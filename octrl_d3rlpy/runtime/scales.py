"""Between the user's observations and the normalised signals of a state-space model."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array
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

    def normalise(self, observations: Array) -> Array:
        return (observations - self.centre) / self.spread

    def denormalise(self, rows: Array) -> Array:
        return self.centre + rows * self.spread

    def normalise_actions(self, actions: Array) -> Array:
        return (actions - self.action_centre) / self.action_radius

    def denormalise_actions(self, u: Array) -> Array:
        return self.action_centre + u * self.action_radius

    def outputs(self, rows: Array) -> Array:
        return rows[..., self.columns.sensors]

    def disturbances(self, rows: Array) -> Array:
        return rows[..., self.columns.disturbances]

    def with_outputs(self, rows: Array, outputs: Array) -> Array:
        """Normalised rows with other readings; they are broadcast to the readings' batch."""
        rows = np.array(np.broadcast_to(rows, (*outputs.shape[:-1], rows.shape[-1])))
        rows[..., self.columns.sensors] = outputs
        return rows

    def near(self, rows: Array, earlier: Array) -> Array:
        """Normalised rows with each angle in the turn that lies nearest to ``earlier``."""
        if not (angles := list(self.columns.angles)):
            return rows
        rows, turn = rows.copy(), 2 * np.pi / self.spread[angles]
        rows[..., angles] -= turn * np.nan_to_num(np.round((rows - earlier)[..., angles] / turn))
        return rows

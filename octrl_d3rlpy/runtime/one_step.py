"""The one-step model of a plant whose state is known, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array, Mask
from ..numerics.guards import LEAST_SLOPE
from ..records import record
from .functions import Expansion


@record("OneStepModel")
@dataclass(frozen=True)
class OneStepModel:
    """``x' = project(x + f(x) + G(x) u + |u - knots| @ curve)``, for normalised x and u.

    Attributes:
        centre: With ``radius``, normalises a state.
        action_centre: With ``action_radius``, normalises an action.
        affine: Gives f, and then each column of G.
        knots: Where the actuator's curve bends; none if it is straight.
        curve: Shape (knots * m, d), knot by knot.
        hessians: With ``slopes`` and ``offsets``, the quadrics on which the states lie.
        mobility: A state is moved onto one along ``gradient @ mobility``.
        floor: With ``ceiling``, the hard stops.
        landmarks: Evenly spread logged states, normalised.
        squared_radius: The squared distance from a landmark at which the data end.
    """

    centre: Array
    radius: Array
    action_centre: Array
    action_radius: Array
    affine: Expansion
    knots: Array
    curve: Array
    hessians: Array
    slopes: Array
    offsets: Array
    mobility: Array
    floor: Array
    ceiling: Array
    landmarks: Array
    squared_radius: float

    def step(self, states: Array, actions: Array) -> Array:
        """The expected next states, in the data's own units."""
        x = (states - self.centre) / self.radius
        u = (actions - self.action_centre) / self.action_radius
        terms = self.affine(x).reshape(len(x), 1 + u.shape[1], x.shape[1])
        x = x + terms[:, 0] + (u[:, None] @ terms[:, 1:])[:, 0]
        if len(self.knots):
            x += np.abs(u[:, None] - self.knots[:, None]).reshape(len(u), -1) @ self.curve
        for hessian, slope, offset in zip(self.hessians, self.slopes, self.offsets, strict=True):
            curved = x @ hessian
            normal = 2 * curved + slope
            direction = normal @ self.mobility
            residual = ((curved + slope) * x).sum(1) + offset
            x -= (
                direction
                * (residual / np.maximum((normal * direction).sum(1), LEAST_SLOPE))[:, None]
            )
        return self.centre + x.clip(self.floor, self.ceiling) * self.radius

    def is_off_data(self, states: Array) -> Mask:
        offsets = ((states - self.centre) / self.radius)[:, None] - self.landmarks
        return np.einsum("nkd,nkd->nk", offsets, offsets).min(1) > self.squared_radius

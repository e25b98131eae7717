"""A strongly convex quadratic cost from a fitted, and perhaps noisy, dependence on the action."""

import torch
from torch import Tensor

from ...identification.normaliser import Normaliser
from .base import ActionCost, PerAction
from .quadratic import CoupledQuadraticCost, QuadraticCost

# Couplings shrink until the matrix, at a unit diagonal, has no eigenvalue under 1 - this, so that
# the cost is strongly convex. Loaded models make their cost again: part of the file format.
_MAX_COUPLING = 0.99
# The weight of a choice's square. A cost must be strongly convex, though an argmax has no need.
_NO_CURVATURE = 1e-30


def choice_prices(prices: PerAction) -> ActionCost:
    """The cost of a one-hot action."""
    return QuadraticCost(_NO_CURVATURE, slope=prices)


def convex_cost(
    squares: Tensor, couplings: Tensor, slope: Tensor, least_slope: float, normaliser: Normaliser
) -> ActionCost:
    """The cost ``u' R u + slope . u`` of normalised actions, in the data's units and unbounded.

    Args:
        squares: The diagonal of R, positive.
        couplings: A symmetric matrix with the rest of R, which is shrunk if R is not definite.
        slope: Shape (m,).
        least_slope: A slope that earns less over half the action's range is left out.
        normaliser: Gives the units.
    """
    scales = squares.sqrt()
    matrix = (couplings / scales / scales[:, None]).fill_diagonal_(0)
    matrix *= _MAX_COUPLING / max(_MAX_COUPLING, -float(torch.linalg.eigvalsh(matrix)[0]))
    matrix = matrix.fill_diagonal_(1) * scales * scales[:, None]
    # From u = (a - centre) / radius back to a.
    centre, radius = normaliser.action_centre, normaliser.action_radius
    matrix = matrix / radius / radius[:, None]
    slope = slope / radius - 2 * matrix @ centre
    slope = torch.where(slope.abs() * radius > least_slope, slope, 0.0)
    slopes = tuple(slope.tolist()) if slope.any() else None
    if matrix.triu(1).any():
        return CoupledQuadraticCost(tuple(map(tuple, matrix.tolist())), slope=slopes)
    return QuadraticCost(tuple(matrix.diagonal().tolist()), slope=slopes)

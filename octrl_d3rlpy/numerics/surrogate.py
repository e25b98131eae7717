"""A convex quadratic that has its valley where a sharp cost has its own.

A quadratic fitted across a wide region blurs a narrow valley, and misplaces it by more than its
width. So the cloud of points is drawn in, across the valley and not along it, as in the
cross-entropy method, and the quadratic that explains its own cloud best is kept.
"""

from collections.abc import Callable

import numpy as np

from .batches import Array, with_one

#: The most inputs of a cost: a budget, since the points of a cloud grow with their square.
MAX_INPUTS = 16
#: Share of a cost's variance that a quadratic may leave and still be good enough as it is.
WELL_FITTED = 0.1
# Mirrored pairs of points in a cloud, whatever the count of inputs: a budget.
_PAIRS = 400
# Further pairs for each coefficient, so that the quadratic stays overdetermined.
_PAIRS_PER_TERM = 10
# The most rounds of moving or narrowing the cloud: a budget.
_ROUNDS = 8
# About the factor by which a round divides the cloud's variance across the valley.
_SHRINK = 4.0
# Standard deviations of the cloud within which a fitted valley is believed, not extrapolated.
_TRUST_RADIUS = 1.0
# Share of its points, the best, to which the cloud moves when no valley is believed.
_ELITE = 0.03


def valley_quadratic(cost: Callable[[Array], Array], size: int, seed: int) -> Array:
    """C for which the cost near its valley is about ``[1, w] C [1, w]'``.

    Args:
        cost: Of points w, shape (n, size). They start as standard normal numbers.
        size: Of a point.
        seed: Of the clouds.
    """
    upper, random = np.triu_indices(1 + size), np.random.default_rng(seed)
    normal = random.standard_normal((_PAIRS + _PAIRS_PER_TERM * len(upper[0]), size))
    z = with_one(np.vstack([normal, -normal]))
    terms = z[:, upper[0]] * z[:, upper[1]]
    solve = np.linalg.solve(terms.T @ terms, terms.T)
    # The cloud is ``[1, w] = z @ placed``.
    placed, best, least = np.eye(1 + size), np.zeros((1 + size,) * 2), np.inf
    for _ in range(_ROUNDS):
        costs, fitted = cost((z @ placed)[:, 1:]), np.zeros_like(best)
        fitted[upper] = solve @ costs
        misfit = np.var(costs - terms @ fitted[upper]) / (np.var(costs) + 1e-300)
        fitted = (fitted + fitted.T) / 2
        strengths, axes = np.linalg.eigh(fitted[1:, 1:])
        if not _TRUST_RADIUS * strengths[-1] > abs(fitted[0, 1:] @ axes[:, -1]) + 1e-6 * np.ptp(
            costs
        ):
            placed = _towards_the_best(z, costs) @ placed
            continue
        fitted[1:, 1:], fitted[0, 0] = axes * strengths.clip(0) @ axes.T, costs.min()
        inverse = np.linalg.inv(placed)
        found = inverse @ fitted @ inverse.T
        if misfit < least:
            best, least = found, misfit
        if misfit < WELL_FITTED:
            break
        weighted = _SHRINK / strengths[-1] * found
        covariance = np.linalg.inv(np.eye(size) + weighted[1:, 1:])
        placed[0, 1:], placed[1:, 1:] = (
            -covariance @ weighted[0, 1:],
            np.linalg.cholesky(covariance).T,
        )
    return best


def _towards_the_best(z: Array, costs: Array) -> Array:
    """Maps the cloud ``z`` to one about its best points, and narrower in their direction."""
    elite = z[costs <= np.quantile(costs, _ELITE)].mean(0)
    axis = np.append(0, elite[1:] / (np.linalg.norm(elite[1:]) + 1e-12))
    moved = np.eye(len(elite)) - (1 - _SHRINK**-0.5) * np.outer(axis, axis)
    moved[0] = elite
    return moved

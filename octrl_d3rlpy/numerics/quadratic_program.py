"""Small dense quadratic programs in batches, by Mehrotra's predictor-corrector method (1992)."""

import numpy as np

from .batches import Array, solve, times, transposed

# Stopping tolerance: the mean complementarity, as a share of its first value.
_GAP = 1e-8
# The most interior-point steps: a budget.
_MAX_STEPS = 25
# Share of the way to the boundary that a step may go, which keeps slacks and multipliers positive.
_TO_BOUNDARY = 0.99


def minimise_quadratic(
    hessian: Array, slope: Array, rows: Array, ends: Array, slack_weight: Array
) -> Array:
    """Minimises ``x' H x / 2 + slope . x`` subject to ``rows @ x <= ends``.

    Args:
        hessian: Positive definite, shape (batch, n, n).
        slope: Shape (batch, n).
        rows: Shape (batch, k, n).
        ends: Shape (batch, k).
        slack_weight: Shape (k,). A constraint may be broken by v at a cost of
            ``v^2 / (2 slack_weight)``; at 0 it is hard.
    """
    x = -solve(hessian, slope)
    if (hard := (times(rows, x) > ends).any(1)).any():
        x[hard] = _interior_point(hessian[hard], slope[hard], rows[hard], ends[hard], slack_weight)
    return x


def _interior_point(
    hessian: Array, slope: Array, rows: Array, ends: Array, slack_weight: Array
) -> Array:
    x, columns, count = np.zeros_like(slope), transposed(rows), ends.shape[1]
    # The slacks and the multipliers, side by side.
    size = np.abs(slope).mean(1, keepdims=True) + 1e-6 * np.einsum("bii->b", hessian)[:, None]
    pair = np.hstack([np.abs(ends) + 0.5, size / (np.abs(ends) + 0.5)])
    for _ in range(_MAX_STEPS):
        slack, dual = pair[:, :count], pair[:, count:]
        products = slack * dual
        gap = products.mean(1, keepdims=True)
        if not (going := gap > _GAP * size).any():
            break
        unbalanced = times(hessian, x) + slope + times(columns, dual)
        excess, weight = (
            times(rows, x) + slack - slack_weight * dual - ends,
            1 / (slack / dual + slack_weight),
        )
        matrix = hessian + columns * weight[:, None] @ rows
        np.einsum("bii->bi", matrix)[...] *= 1 + 1e-13
        inverse, target = np.linalg.inv(matrix), -products
        for corrector in (False, True):
            pushed = weight * (excess + target / dual)
            change = -times(inverse, unbalanced + times(columns, pushed))
            by_dual = weight * times(rows, change) + pushed
            direction = np.hstack([(target - slack * by_dual) / dual, by_dual])
            length = 1 / np.maximum(-(direction / pair).min(1, keepdims=True) / _TO_BOUNDARY, 1)
            reached = pair + length * direction
            if not corrector:
                left = (reached[:, :count] * reached[:, count:]).mean(1, keepdims=True)
                target = target + (left / gap) ** 3 * gap - direction[:, :count] * by_dual
        x, pair = np.where(going, x + length * change, x), np.where(going, reached, pair)
    return x

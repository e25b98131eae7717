"""Small dense quadratic programs in batches, by Mehrotra's predictor-corrector method (1992)."""

import numpy as np

from .batches import Array, solve, some, times, transposed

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
    if some(broken := times(rows, x) > ends):
        hard = broken.any(1)
        x[hard] = _interior_point(hessian[hard], slope[hard], rows[hard], ends[hard], slack_weight)
    return x


def _interior_point(
    hessian: Array, slope: Array, rows: Array, ends: Array, slack_weight: Array
) -> Array:
    # Every vector is a row, shape (batch, 1, size), so that a product is one call.
    slope, ends, columns, count = slope[:, None], ends[:, None], transposed(rows), ends.shape[1]
    size = np.abs(slope).mean(2, keepdims=True) + 1e-6 * np.einsum("bii->b", hessian)[:, None, None]
    # The slacks and the multipliers, side by side.
    pair = np.concatenate([np.abs(ends) + 0.5, size / (np.abs(ends) + 0.5)], 2)
    slack, dual, x = pair[..., :count], pair[..., count:], np.zeros_like(slope)
    mean, enough = np.full((count, 1), 1 / count), _GAP * size
    damping, slack_weight = 1 + 1e-13 * np.eye(x.shape[2])[None], slack_weight[None, None]
    for _ in range(_MAX_STEPS):
        products = slack * dual
        gap = products @ mean
        if not some(going := gap > enough):
            break
        unbalanced = x @ transposed(hessian) + slope + dual @ rows
        excess = x @ columns + slack - slack_weight * dual - ends
        ratio = slack / dual
        weight = 1 / (ratio + slack_weight)
        inverse = np.linalg.inv((hessian + columns * weight @ rows) * damping)
        inverse, target = -transposed(inverse), -slack  # The aim for the products, over the duals.
        for corrector in (False, True):
            pushed = weight * (excess + target)
            change = (unbalanced + pushed @ rows) @ inverse
            by_dual = weight * (change @ columns) + pushed
            by_slack = target - ratio * by_dual
            direction = np.concatenate([by_slack, by_dual], 2)
            steepest = np.minimum.reduce(direction / pair, 2, keepdims=True, initial=-_TO_BOUNDARY)
            length = -_TO_BOUNDARY / steepest
            reached = pair + length * direction
            if not corrector:
                left = reached[..., :count] * reached[..., count:] @ mean
                target = target + ((left / gap) ** 3 * gap - by_slack * by_dual) / dual
        np.copyto(x, x + length * change, where=going)
        np.copyto(pair, reached, where=going)
    return x[:, 0]

"""The quick regression of the checks and of first guesses, on NumPy."""

import numpy as np

from .batches import Array

# Ridge for each row, on terms of about unit size: a guard that keeps collinear terms solvable.
_RIDGE = 1e-13


def least_squares(terms: Array, targets: Array) -> Array:
    """The weights of terms (n, k) for targets (n,) or (n, j), by the normal equations."""
    gram = terms.T @ terms
    ridge = _RIDGE * np.maximum(gram.diagonal(), len(terms))
    return np.linalg.solve(gram + np.diag(ridge), terms.T @ targets)


def residuals(terms: Array, targets: Array) -> Array:
    return targets - terms @ least_squares(terms, targets)

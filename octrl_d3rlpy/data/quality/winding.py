"""Finds angles that nobody declared, and that wind past a turn with no jump to show it."""

import math
from collections.abc import Iterator

import numpy as np

from ...numerics.least_squares import residuals
from ..rows import Array
from .quick_fits import polynomial, thin

# A whole turn, in each unit that an angle may have.
_TURNS = {"radians": 2 * math.pi, "degrees": 360.0}
# Turns that a column must span, or any curve could pass for a periodic one.
_LEAST_TURNS = 1.25
# Factor by which its cosine and sine must beat a polynomial in it, in the error of some target.
_BETTER = 1.1
# Degree of that polynomial. A higher one mimics more turns of a sine, so fewer angles are found.
_DEGREE = 4
# Factor by which the cosine and sine may lose to the polynomial, in the error of any target.
_WORSE = 1.25
# The fewest rows for each coefficient of the polynomial; a shorter log is not searched.
_ROWS_PER_TERM = 5
# The most rows in these regressions: a budget.
_ROWS = 1000
# Error, in a target's standard deviations, that counts as none, so that two exact fits tie.
_EXACT = 1e-3
# The most states and actions together in a table that is searched: a budget.
_MAX_COLUMNS = 32


def winding_angles(states: Array, actions: Array, targets: Array) -> Iterator[tuple[int, str]]:
    """Each column in which the ``targets`` are periodic, with its unit."""
    kept = thin(np.arange(len(states)), _ROWS)
    inputs, targets = np.hstack([states, actions])[kept], targets[kept]
    size = inputs.shape[1]
    if size > _MAX_COLUMNS or len(kept) < _ROWS_PER_TERM * (1 + _DEGREE) * size:
        return
    white = (inputs - inputs.mean(0)) / (inputs.std(0) + 1e-300)

    def errors(column: int, curves: Array) -> Array:
        others = polynomial(np.delete(white, column, 1), quadratic=False)
        terms = (others[:, :, None] * polynomial(curves, False)[:, None]).reshape(len(kept), -1)
        return residuals(terms, targets).std(0) + _EXACT * targets.std(0) + 1e-300

    for column, values in enumerate(inputs[:, : states.shape[1]].T):
        for unit, turn in _TURNS.items():
            if np.ptp(values) > _LEAST_TURNS * turn:
                phase, powers = 2 * math.pi * values / turn, np.arange(1, 1 + _DEGREE)
                periodic = errors(column, np.column_stack([np.cos(phase), np.sin(phase)]))
                ratios = errors(column, white[:, [column]] ** powers) / periodic
                if ratios.max() > _BETTER and ratios.min() > 1 / _WORSE:
                    yield column, unit

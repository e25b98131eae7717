"""Finds angles that nobody declared, and that wind past a turn with no jump to show it."""

import math
from collections.abc import Iterator

import numpy as np

from ...numerics.least_squares import residuals
from ..rows import Array
from .quick_fits import polynomial, thin

# A turn, by its unit.
_TURNS = {"radians": 2 * math.pi, "degrees": 360.0}
# A column must span this many turns, or any curve could pass for a periodic one.
_LEAST_TURNS = 1.25
# Its cosine and sine must explain some target this many times better than its powers up to this,
# and no target this many times worse.
_BETTER, _DEGREE, _WORSE = 1.1, 4, 1.25
# The rows for each coefficient, and the most that are used. An error under this share is none.
_ROWS_PER_TERM, _ROWS, _EXACT = 5, 1000, 1e-3
# Wider tables are not searched, for the time that it would take.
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

"""Discrete-time linear systems: from a map's slopes, and without needless states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .batches import Array
from .differences import central_differences

# Length that a unit vector must have outside the directions already reached to count as a new one:
# a guard against rounding.
_RANK_TOLERANCE = 1e-7
# The log of the growth at which an unstable system's step response is cut short.
_GROWTH = 3.0


class Matrices(NamedTuple):
    """``x' = A x + B u`` and ``y = C x + D u``."""

    A: Array
    B: Array
    C: Array
    D: Array


def slopes_of(
    step: Callable[[Array, Array], tuple[Array, Array]], state: Array, inputs: Array, nudges: Array
) -> Matrices:
    """By central differences.

    Args:
        step: Maps batches of states and inputs to the next states and the outputs.
        state: Where, shape (n,).
        inputs: Likewise.
        nudges: One for each state, and then for each input.
    """
    n, point = len(state), np.append(state, inputs)[None]
    slopes = central_differences(lambda w: np.hstack(step(w[:, :n], w[:, n:])), point, nudges)
    slopes = slopes[:, 0].T
    return Matrices(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])


def step_response(a: Array, b: Array, c: Array, rows: int) -> Array:
    """The outputs so many rows after a unit step of each input, shape (p, m); always finite."""
    step = np.block([[a, b], [np.zeros_like(b.T), np.eye(b.shape[1])]])
    growth = np.log(max(np.abs(np.linalg.eigvals(a)).max(), 1 + 1e-9))
    return (
        c @ np.linalg.matrix_power(step, min(rows, int(_GROWTH / growth) + 1))[: len(a), len(a) :]
    )


def minimal(system: Matrices) -> Matrices:
    """The part that the inputs reach and the outputs show (Kalman's decomposition)."""
    a, b, c, d = system
    for _ in range(2):  # The second time, on the dual.
        basis = _reached(a, b)
        a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
    return Matrices(a, b, c, d)


def _reached(a: Array, b: Array) -> Array:
    """An orthonormal basis of the Krylov space."""
    basis, block = np.zeros((len(a), 0)), b / (np.abs(b).max(initial=0) or 1)
    while block.size and basis.shape[1] < len(a):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        directions, strengths, _ = np.linalg.svd(block, full_matrices=False)
        block = directions[:, strengths > _RANK_TOLERANCE]
        basis, block = np.hstack([basis, block]), a @ block
    return basis

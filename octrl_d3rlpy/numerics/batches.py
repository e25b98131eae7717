"""Small matrices in batches, on NumPy, where a call costs a fraction of one to torch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Shapes (..., i, j) and (..., j) to (..., i)."""
    return (matrices @ vectors[..., None])[..., 0]


def solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def with_one(vectors: Array) -> Array:
    """Puts a 1 before the entries of each vector."""
    return np.concatenate([np.ones((*vectors.shape[:-1], 1)), vectors], -1)

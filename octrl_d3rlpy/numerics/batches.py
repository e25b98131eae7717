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


def spread(vectors: Array, batch: tuple[int, ...]) -> Array:
    """A copy that is broadcast to these leading axes."""
    copies = np.empty((*batch, vectors.shape[-1]), vectors.dtype)
    copies[...] = vectors
    return copies


def every(mask: Mask) -> bool:
    """``mask.all()``, in a third of its time on a few entries."""
    return bool(np.count_nonzero(mask) == mask.size)


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """``values.clip(low, high)``, likewise quicker."""
    return np.minimum(np.maximum(values, low), high)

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
    longer = np.empty((*vectors.shape[:-1], 1 + vectors.shape[-1]))
    longer[..., 0], longer[..., 1:] = 1, vectors
    return longer


def product(vectors: Array, matrix: Array) -> Array:
    """``vectors @ matrix`` as one product, where NumPy would loop over the leading axes."""
    if vectors.ndim < 3 or not vectors.size:
        return vectors @ matrix
    return vectors.reshape(-1, len(matrix)).dot(matrix).reshape(*vectors.shape[:-1], -1)


def taken(batch: Any, runs: Index) -> Any:
    """Some runs of an array, or of each one in nested named tuples. None stays None."""
    if isinstance(batch, tuple):
        return type(batch)(*(taken(part, runs) for part in batch))
    return None if batch is None else batch[runs]


def every(mask: Mask) -> bool:
    """``mask.all()``, in a twentieth of its time on a few entries."""
    return 0 not in mask.tobytes()


def some(mask: Mask) -> bool:
    """``mask.any()``, likewise."""
    return 1 in mask.tobytes()


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """``values.clip(low, high)``, without the checks that take most of its time."""
    return np.minimum(np.maximum(values, low), high)

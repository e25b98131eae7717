"""Jacobians by central differences, on NumPy or on torch."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

#: An array or a tensor.
T = TypeVar("T", bound=Any)


def central_differences(function: Callable[[T], T], points: T, nudges: Any) -> T:
    """The slope of a batched function along each input, in one call of it.

    Args:
        function: Maps a batch of shape (rows, k) to one of shape (rows, ...).
        points: Shape (n, k).
        nudges: How far to go to either side: one number, or one for each input.

    Returns:
        Shape (k, n, ...).
    """
    (count, size), like = points.shape, getattr(points, "new_tensor", np.asarray)
    sizes = np.broadcast_to(np.array(nudges.tolist() if np.ndim(nudges) else nudges), size)
    steps = like(np.vstack([np.diag(sizes), -np.diag(sizes)]))
    values = function((points + steps[:, None]).reshape(-1, size))
    up, down = values.reshape(2, size, count, *values.shape[1:])
    return (up - down) / like(2 * sizes.reshape(-1, *[1] * values.ndim))

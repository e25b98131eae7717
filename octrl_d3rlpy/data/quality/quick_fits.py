"""What the checks' small regressions share."""

import numpy as np
from numpy.typing import NDArray

from ..rows import Array, Mask

# The most rows that a check's regression or quantile reads by default: a budget.
_SAMPLE = 4000


def thin(values: NDArray, count: int = _SAMPLE) -> NDArray:
    """Draws at most ``count`` entries along the last axis, in order and always the same ones."""
    size = values.shape[-1]
    if size <= count:
        return values
    # Not a fixed stride, which could fall in step with the length of an episode.
    return values[..., np.sort(np.random.default_rng(0).choice(size, count, replace=False))]


def polynomial(points: Array, quadratic: bool) -> Array:
    """Returns the terms 1, x_i and perhaps x_i x_j of points along the last axis."""
    terms = [np.ones_like(points[..., :1]), points]
    if quadratic:
        terms += [points[..., i : i + 1] * points[..., i:] for i in range(points.shape[-1])]
    return np.concatenate(terms, axis=-1)


def are_flags(values: Array) -> Mask:
    """Whether the values along the last axis are all 0 or 1."""
    return np.asarray(((values == 0) | (values == 1)).all(axis=-1))

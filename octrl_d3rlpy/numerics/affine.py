"""An affine function as one matrix, so that it costs three NumPy calls however it was written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .batches import Array


@dataclass(frozen=True)
class Affine:
    """Of batches of vectors, side by side; ``slopes`` has a row for each of their columns."""

    slopes: Array
    constant: Array

    @classmethod
    def of(cls, function: Callable[..., Array], sizes: Sequence[int]) -> Self:
        """By unit steps from zero, so its arguments, each (batch, size), must be normalised."""
        probes = np.eye(1 + sum(sizes))[:, 1:]
        values = function(*np.split(probes, np.cumsum(sizes)[:-1], axis=1))
        return cls(values[1:] - values[0], values[:1])

    def __call__(self, *parts: Array) -> Array:
        return np.concatenate(parts, 1).dot(self.slopes) + self.constant

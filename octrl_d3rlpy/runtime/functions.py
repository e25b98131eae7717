"""Fitted functions as plain arrays. Each takes and gives a batch of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.batches import Array
from ..numerics.guards import LEAST_EXPONENT
from ..records import record

# The values of a basis that are worked on at once: 128 kB, which a core's own cache holds.
_ENTRIES = 16_000


def embed(rows: Array, angles: Sequence[int]) -> Array:
    """Replaces each angle by its cosine and sine."""
    if not angles:
        return rows
    parts = []
    for i in range(rows.shape[1]):
        parts += [np.cos(rows[:, i]), np.sin(rows[:, i])] if i in angles else [rows[:, i]]
    return np.stack(parts, 1)


def restore(embedded: Array, angles: Sequence[int]) -> Array:
    """Inverts `embed`, with angles in [-pi, pi]."""
    if not angles:
        return embedded
    cosines = np.array(sorted(angles)) + np.arange(len(angles))
    rows = embedded.copy()
    rows[:, cosines] = np.arctan2(embedded[:, cosines + 1], embedded[:, cosines])
    return np.delete(rows, cosines + 1, 1)


def logistic(x: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


@record("Perceptron")
@dataclass(frozen=True)
class Perceptron:
    """With SiLU activations, in float32.

    Attributes:
        layers: Each of shape (inputs + 1, outputs), with the bias in the last row.
    """

    layers: tuple[Array, ...]

    def __call__(self, x: Array) -> Array:
        x = x.astype(np.float32)
        for layer in self.layers[:-1]:
            x = x @ layer[:-1] + layer[-1]
            x *= logistic(x)
        return (x @ self.layers[-1][:-1] + self.layers[-1][-1]).astype(np.float64)


@record("Ramps")
@dataclass(frozen=True)
class Ramps:
    """With ``v = z + shift``, the argument of each ramp is ``v @ signed + sqrt(v**2 @ radial)``."""

    shift: Array
    signed: Array
    radial: Array


@record("Expansion")
@dataclass(frozen=True)
class Expansion:
    """``constant + [x, x_i x_j] @ polynomial + basis(x @ metric) @ weights``.

    Attributes:
        polynomial: Has rows for the products, with i <= j, only if it is quadratic.
        centres: Of the Gaussians that make the basis; or one row, taken from the network's inputs.
        network: If given, its activated outputs are the basis.
        bounded: Whether that activation is the logistic function, and not SiLU.
        ramps: If given, they are the basis, and ``centres`` holds the start and the width of each.
    """

    constant: Array
    polynomial: Array
    metric: Array
    centres: Array
    weights: Array
    network: Perceptron | None = None
    bounded: bool = False
    ramps: Ramps | None = None

    @property
    def is_quadratic(self) -> bool:
        return len(self.polynomial) > len(self.metric)

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(len(self.metric))

    @cached_property
    def _exponents(self) -> Array:
        """Maps ``[z, 1, |z|^2]`` to each Gaussian's exponent."""
        squares = (self.centres**2).sum(1)
        return np.vstack([self.centres.T, -squares / 2, np.full(len(squares), -0.5)])

    def __call__(self, x: Array) -> Array:
        terms = x
        if self.is_quadratic:
            terms = np.concatenate([x, x[:, self._pairs[0]] * x[:, self._pairs[1]]], 1)
        result = self.constant + terms @ self.polynomial
        if not len(self.weights):
            return result
        z = x @ self.metric
        if self.ramps:
            z = z + self.ramps.shift
            along = z @ self.ramps.signed + np.sqrt(z**2 @ self.ramps.radial)
            return (
                result
                + ((along - self.centres[:, 0]) / self.centres[:, 1]).clip(0, 1) @ self.weights
            )
        if self.network is None:
            return result + self._gaussians(z)
        sums = self.network(z - self.centres)
        return result + (logistic(sums) * (1 if self.bounded else sums)) @ self.weights

    def _gaussians(self, z: Array) -> Array:
        """Their weighted sum, for so few rows at a time that the basis stays in the cache."""
        terms, rows = np.ones((len(z), z.shape[1] + 2)), 1 + _ENTRIES // len(self.weights)
        terms[:, :-2], terms[:, -1] = z, np.einsum("ij,ij->i", z, z)
        sums = np.empty((len(z), self.weights.shape[1]))
        for first in range(0, len(z), rows):
            basis = terms[first : first + rows] @ self._exponents
            np.exp(np.maximum(basis, LEAST_EXPONENT, out=basis), out=basis)
            sums[first : first + rows] = basis @ self.weights
        return sums

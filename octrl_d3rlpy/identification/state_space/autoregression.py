"""A long vector autoregression, with few weights: those of far lags are shared in blocks."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.batches import Array, Index
from ...numerics.least_squares import least_squares
from ...runtime.state_space import FAR
from ..lags import NOISE_FLOOR, ROWS_PER_TERM, block_edges

# Lags that each have a weight of their own.
_SINGLE_LAGS = 8


@dataclass(frozen=True)
class Autoregression:
    """Signals have shape (signals, rows). The first are predicted, and any others are inputs.

    Attributes:
        edges: The lags at which the blocks end, from -1: the first block is the present row.
        weights: Of each error on each signal's blocks, shape (predicted, signals, blocks). The
            errors are uncorrelated, and of unit variance.
        deviance: Of a row.
    """

    edges: Index
    weights: Array
    deviance: float

    @classmethod
    def fit(cls, signals: Array, count: int, shares: Array, reach: int) -> Self:
        """For the first ``count`` signals, up to ``reach`` lags. Each row counts by its share."""
        edges = np.union1d(np.arange(-1, min(_SINGLE_LAGS, reach)), block_edges(reach, reach))
        edges = edges[: 3 + np.count_nonzero(shares) // (4 * ROWS_PER_TERM * len(signals))]
        blocks = _blocks(signals, edges) * np.sqrt(shares)
        present, past = blocks[:count, 0].T, blocks[:, 1:].reshape(-1, len(shares)).T
        slopes = least_squares(past, present)
        errors = present - past @ slopes
        freedom = shares.sum() * max(1 - len(slopes) / np.count_nonzero(shares), 0.5)
        root = np.linalg.cholesky(errors.T @ errors / freedom + NOISE_FLOOR**2 * np.eye(count))
        raw = np.dstack([np.eye(count, len(signals)), -slopes.T.reshape(count, len(signals), -1)])
        weights = np.tensordot(np.linalg.inv(root), raw, 1)
        return cls(edges, weights, 2 * float(np.log(root.diagonal()).sum()))

    def errors(self, signals: Array, first: int = 0) -> Array:
        """What these signals add to them, if they are those from this number on."""
        weights = self.weights[:, first : first + len(signals)]
        return np.tensordot(weights, _blocks(signals, self.edges), 2)

    def mixed_as(self, other: Self) -> Self:
        """With its errors in the other's units."""
        p = len(self.weights)
        mixing = other.weights[:, :p, 0] @ np.linalg.inv(self.weights[:, :p, 0])
        return replace(self, weights=np.tensordot(mixing, self.weights, 1))

    def past(self, signals: Array) -> Array:
        """The terms that predict them, shape (terms, rows)."""
        return _blocks(signals, self.edges)[:, 1:].reshape(-1, signals.shape[1])

    def impulse_responses(self, rows: int) -> Array:
        """Of the predicted signals to the inputs, shape (rows, predicted, inputs)."""
        (p, size, _), lags = self.weights.shape, self.edges[-1]
        weights = np.repeat(self.weights, np.diff(self.edges), 2)
        weights = -np.linalg.solve(
            weights[:, :p, 0], weights[..., :0:-1].swapaxes(1, 2).reshape(p, -1)
        )
        signals = np.zeros((lags + rows, size, size - p))
        signals[lags, p:] = np.eye(size - p)
        for row in range(1, rows):
            past = signals[row : row + lags].reshape(-1, size - p)
            signals[lags + row, :p] = (weights @ past).clip(-FAR, FAR)
        return signals[lags:, :p]


def _blocks(signals: Array, edges: Index) -> Array:
    """Each signal's sum over each block of its past, shape (signals, blocks, rows)."""
    sums = np.pad(signals, ((0, 0), (edges[-1] + 1, 0))).cumsum(1)
    lagged = sliding_window_view(sums, signals.shape[1], 1)[:, edges[-1] - edges]
    return lagged[:, :-1] - lagged[:, 1:]

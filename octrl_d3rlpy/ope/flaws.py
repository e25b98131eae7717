"""How much of a model's errors on two logs is a flaw of the model, which both logs share.

A flaw shows differently under other actions, and so can pass for a change of the plant. One
regression on the recent past is therefore fitted to the errors of both logs. A change is what that
cannot explain, as in Chow, "Tests of Equality Between Sets of Coefficients" (1960).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.batches import Array, with_one
from ..numerics.guards import TINY

# The share of the largest variance under which a direction of the past is rounding error.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class SharedFlaws:
    """The errors that one linear function of the past can give, on the rows of one log or two.

    Attributes:
        basis: Orthonormal, shape (rows, k).
        first: How many of the rows, the leading ones, are the first log's.
    """

    basis: Array
    first: int

    @classmethod
    def of(cls, *pasts: Array) -> Self:
        """From each log's past, shape (rows, features)."""
        past = np.vstack(pasts)
        past = with_one((past - past.mean(0)) / (past.std(0) + TINY))
        variances, directions = np.linalg.eigh(past.T @ past)
        kept = variances > _ROUNDING * variances[-1]
        return cls(past @ (directions[:, kept] / np.sqrt(variances[kept])), len(pasts[0]))

    def _without(self, values: Array) -> Array:
        return values - np.tensordot(self.basis, np.tensordot(self.basis, values, (0, 0)), 1)

    @property
    def _shrinkage(self) -> float:
        """The factor by which the fit lessens even errors that nothing explains."""
        rows, size = self.basis.shape
        return float(np.sqrt(1 - size / rows)) + TINY

    def unexplained(self, *errors: Array) -> list[Array]:
        """What is left of each log's errors, shape (rows, sensors)."""
        left = self._without(np.vstack(errors)) / self._shrinkage
        return np.split(left, [self.first])[: len(errors)]

    def shares(self, errors: Array, effects: Array) -> tuple[Array, Array]:
        """How much of each effect the later log has beyond the first, and its standard error.

        Args:
            errors: Shape (rows, sensors).
            effects: What each supposed change would add to them, shape (rows, sensors, changes).
        """
        is_later = np.arange(len(errors))[:, None, None] >= self.first
        x = self._without(np.concatenate([effects * is_later, effects], 2))
        y = self._without(errors)
        sizes = y.std(0) + TINY
        x, y = (x / sizes[:, None]).reshape(-1, x.shape[2]), (y / sizes).ravel()
        weights = np.linalg.pinv(x)
        shares = weights @ y
        # White's estimate, since the logs may differ in noise. A row's sensors may err together.
        pulls = (weights * (y - x @ shares)).reshape(len(shares), *errors.shape).sum(2)
        doubts = np.linalg.norm(pulls, axis=1) / self._shrinkage
        return shares[: effects.shape[2]], doubts[: effects.shape[2]]

"""Robust regression by iteratively reweighted least squares (IRLS), under one of two losses."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..numerics.linalg import in_chunks
from ..numerics.model_selection import Samples, TunedFit
from ..numerics.ridge import NormalEquations, Regression
from ..records import record

# Rows on which IRLS runs: a budget, since the weights need only tell outliers from the rest.
_ROWS = 4000
# Rounds of IRLS: a budget, for the same reason.
_ROUNDS = 3
# Residual beyond which a row loses weight, in upper quartiles of the residuals' sizes: 4.6 standard
# deviations of Gaussian noise.
_QUARTILES = 4
# Added to that limit, as a share of a typical target, so that an exact fit has no outliers.
_LEAST_SCALE = 1e-3
# Share of the squared error in the worst twentieth of the rows above which there are outliers.
# Under Gaussian noise those rows hold 0.28.
_OUTLIER_SHARE = 0.7
# Squared error, as a share of the targets' squares, under which outliers do not matter.
_LEAST_ERROR = 1e-4


@record("RobustWeights")
@dataclass(frozen=True)
class RobustWeights:
    """Weighs down the rare steps that no smooth model fits, such as impacts and glitches.

    Attributes:
        initial_fit: Whose residuals set the weights.
        scale: For each column, the residual beyond which a step loses weight.
        power: 2 for Geman and McClure's loss, which ignores outliers; 1/2 for the pseudo-Huber
            loss, under which they still pull on features that are free to follow them.
    """

    initial_fit: Regression
    scale: Tensor
    power: float = 2.0

    @classmethod
    def fit(cls, first: TunedFit, rows: Samples) -> Self:
        design, few = first.model.design, _head(rows)
        weights = cls._around(first.model, rows)
        for _ in range(_ROUNDS):
            equations = NormalEquations.of(design, *few, weights(*few))
            weights = cls._around(first.hyperparameters.solve(design, equations), few)
        return weights

    @classmethod
    def huber(cls, fit: Regression, rows: Samples) -> Self:
        """About a fit that was already made under such a loss."""
        return replace(cls._around(fit, _head(rows)), power=0.5)

    @classmethod
    def _around(cls, fit: Regression, rows: Samples) -> Self:
        quartile = (rows[2] - fit(*rows[:2])).abs().quantile(0.75, dim=0)
        return cls(fit, _QUARTILES * quartile + _LEAST_SCALE * rows[2].abs().mean(0) + 1e-9)

    def __call__(self, x: Tensor, u: Tensor, targets: Tensor) -> Tensor:
        residuals = targets - in_chunks(self.initial_fit, x, u)
        return 1 / (1 + (residuals / self.scale).square().amax(1)).pow(self.power)


def has_outliers(fit: Regression, rows: Samples) -> bool:
    """Whether a twentieth of the rows hold most of an error that matters."""
    x, u, targets = _head(rows)
    squares = (targets - fit(x, u)).square()
    worst = squares.topk(max(len(squares) // 20, 1), dim=0).values.sum(0)
    matters = squares.sum(0) > _LEAST_ERROR * targets.square().sum(0) + 1e-12
    return bool((matters & (worst > _OUTLIER_SHARE * squares.sum(0))).any())


def _head(rows: Samples) -> Samples:
    return rows[0][:_ROWS], rows[1][:_ROWS], rows[2][:_ROWS]

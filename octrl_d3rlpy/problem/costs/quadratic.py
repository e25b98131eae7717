"""Quadratic action costs, diagonal and coupled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ...records import record
from .base import ActionCost, PerAction

# The largest condition number of a coupled cost at a unit diagonal: a budget. Its maximiser takes
# 25 sqrt(condition number) steps, so at most 2500.
_MAX_CONDITION = 1e4


@record("QuadraticCost")
@dataclass(frozen=True)
class QuadraticCost(ActionCost):
    """``c(a) = sum(weights * a^2 + slope * a)``.

    Its maximiser is ``(costate - slope) / (2 weights)``, clipped to the box.

    Attributes:
        weights: Positive; one number, or one per action.
        low: Lower bounds, or None.
        high: Upper bounds, or None.
        slope: The linear part, which moves the cheapest action away from zero.

    Examples:
        >>> fill_only = algo.with_reward(action_cost=QuadraticCost(0.5, low=0))
        >>> print(fill_only.predict([[0.5]]).round(2))
        [[0.]]
    """

    weights: PerAction
    low: PerAction | None = None
    high: PerAction | None = None
    slope: PerAction | None = None

    def __post_init__(self) -> None:
        self._prepare("weights", "slope")
        if self._keep("weights").min() <= 0:
            raise ValueError(
                f"An action cost with weights {self.weights} is not strongly convex, so the best "
                "action is not unique. Make every weight positive; a small one such as 1e-6, "
                "with bounds, makes an action as good as free."
            )

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        price = self._tensor("weights", actions) * actions
        if self.slope is not None:
            price = price + self._tensor("slope", actions)
        return (price * actions).sum(1)

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        stiffness = 2 * self._tensor("weights", costate)
        if curvature is not None:
            stiffness = stiffness + curvature
        if self.slope is not None:
            costate = costate - self._tensor("slope", costate)
        return self._clip(costate / stiffness)

    def scaled(self, factor: float) -> Self:
        return self._times(factor, "weights", "slope")


@record("CoupledQuadraticCost")
@dataclass(frozen=True)
class CoupledQuadraticCost(ActionCost):
    """``c(a) = a' R a + slope . a``.

    Without bounds the maximiser is ``R^-1 (costate - slope) / 2``. With them, clipping that is
    wrong; the box-constrained problem is solved by Nesterov's projected gradient method, for a
    number of steps fixed in advance by the conditioning of R.

    Attributes:
        matrix: R, symmetric positive definite, shape (m, m).
        low: Lower bounds, or None.
        high: Upper bounds, or None.
        slope: The linear part.

    Examples:
        >>> cost = CoupledQuadraticCost([[1.0, 0.5], [0.5, 1.0]])
        >>> cost(torch.tensor([[1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)).tolist()
        [3.0, 1.0]
    """

    matrix: Sequence[Sequence[float]]
    low: PerAction | None = None
    high: PerAction | None = None
    slope: PerAction | None = None
    _spectrum: tuple[float, float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._prepare("slope")
        matrix = self._keep("matrix", dimensions=2)
        if matrix.shape != matrix.T.shape or (matrix - matrix.T).norm() > 1e-9 * matrix.norm():
            raise ValueError(
                "The cost matrix must be square and symmetric. "
                "For a square R, (R + R.T) / 2 is symmetric and gives the same cost."
            )
        self.require_sizes(0, len(matrix))
        self._sizes["matrix"] = len(matrix)
        spectrum = matrix.new_zeros(1)
        if matrix.diagonal().min() > 0:
            # Scaled to a unit diagonal, so that the actions' units do not matter.
            scale = matrix.diagonal().rsqrt()
            spectrum = torch.linalg.eigvalsh(scale[:, None] * matrix * scale)
        if spectrum[0] * _MAX_CONDITION <= spectrum[-1]:
            raise ValueError(
                "The cost matrix is not strongly convex: it must be positive definite, with a "
                f"condition number under {_MAX_CONDITION:g} once scaled to a unit diagonal. "
                "Add a positive amount to its diagonal."
            )
        self._tensors.update(
            inverse=torch.linalg.inv(2 * matrix), diagonal=2 * matrix.diagonal().clone()
        )
        vars(self)["_spectrum"] = (float(spectrum[0]), float(spectrum[-1]))

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        price = actions @ self._tensor("matrix", actions)
        if self.slope is not None:
            price = price + self._tensor("slope", actions)
        return (price * actions).sum(1)

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        if self.slope is not None:
            costate = costate - self._tensor("slope", costate)
        if curvature is None:
            if self.low is None and self.high is None:
                return costate @ self._tensor("inverse", costate)
            curvature = torch.zeros_like(costate)
        # Curvature only moves the scaled spectrum towards one, so its ends remain valid bounds.
        smallest, largest = self._spectrum
        root = math.sqrt(largest / smallest)
        momentum = (root - 1) / (root + 1)
        step = 1 / (largest * (self._tensor("diagonal", costate) + curvature))
        hessian = 2 * self._tensor("matrix", costate)
        best = ahead = self._clip(step * costate)
        for _ in range(math.ceil(25 * root)):
            ascent = costate - ahead @ hessian - curvature * ahead
            previous, best = best, self._clip(ahead + step * ascent)
            ahead = best + momentum * (best - previous)
        return best

    def through(self, action: Tensor) -> QuadraticCost:
        matrix = self._tensor("matrix", action)
        slope = 2 * (matrix @ action - matrix.diagonal() * action)
        if self.slope is not None:
            slope = slope + self._tensor("slope", action)
        return QuadraticCost(matrix.diagonal().tolist(), self.low, self.high, slope.tolist())

    def scaled(self, factor: float) -> Self:
        return self._times(factor, "matrix", "slope")

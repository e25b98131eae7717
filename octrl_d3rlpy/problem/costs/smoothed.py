"""Smooth stand-ins for costs such as ``|a|^p`` and ``|a|``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...records import record
from .base import ActionCost, PerAction

# Newton steps of `PNormCost.maximiser`: a budget. All are taken, with no test of convergence.
_NEWTON_STEPS = 30


@record("PNormCost")
@dataclass(frozen=True)
class PNormCost(ActionCost):
    """``c(a) = sum(weights * ((a^2 + smoothing^2)^(p/2) - smoothing^p) + quadratic * a^2)``.

    A smoothed ``sum(weights * |a|^p)``. Below ``p = 2`` it flattens far from zero, so it is
    strongly convex only with finite bounds or a quadratic part.

    Attributes:
        weights: Positive; one number, or one per action.
        p: The power, at least 1.
        smoothing: Positive; the size of action below which the cost is close to quadratic.
        quadratic: Nonnegative weights of an added quadratic cost.
        low: Lower bounds, or None.
        high: Upper bounds, or None.

    Examples:
        >>> peaks = PNormCost(1.0, p=4, smoothing=0.01)
        >>> round(peaks(torch.tensor([[2.0]], dtype=torch.float64)).item(), 1)
        16.0
    """

    weights: PerAction
    p: float
    smoothing: PerAction = 0.1
    quadratic: PerAction = 0.0
    low: PerAction | None = None
    high: PerAction | None = None

    def __post_init__(self) -> None:
        self._prepare("weights", "smoothing", "quadratic")
        weights, smoothing, quadratic = map(self._keep, ("weights", "smoothing", "quadratic"))
        if (
            self._keep("p", 0) < 1
            or min(weights.min(), smoothing.min()) <= 0
            or quadratic.min() < 0
        ):
            raise ValueError(
                f"{self} is not smooth and strongly convex. It needs p >= 1, positive weights "
                "and smoothing, and a nonnegative quadratic part."
            )
        far = weights.new_tensor(math.inf)
        reach = torch.maximum(-self._tensors.get("low", -far), self._tensors.get("high", far))
        if self.p < 2 and (reach.isinf() & (quadratic == 0)).any():
            raise ValueError(
                f"With p={self.p:g} the cost is not strongly convex for large actions. "
                "Give it finite `low` and `high`, or a small positive `quadratic`."
            )
        self._tensors["reach"] = reach

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        weights, smoothing, quadratic = self._settings(actions)
        power = (actions**2 + smoothing**2) ** (self.p / 2) - smoothing**self.p
        return (weights * power + quadratic * actions**2).sum(1)

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        weights, smoothing, quadratic = self._settings(costate)
        p, pull = self.p, costate.abs()
        stiffness = 2 * quadratic if curvature is None else 2 * quadratic + curvature
        # Newton's method on c'(a) = |costate|. For a > 0, c' is convex above p = 2 and concave
        # below, so starting above the root in one case and below in the other it never overshoots.
        size = pull / (weights * p * smoothing ** (p - 2) + stiffness)
        if p > 2:
            size = torch.minimum(size, (pull / (weights * p)) ** (1 / (p - 1)))
        reach = self._tensor("reach", costate)
        for _ in range(_NEWTON_STEPS):
            radius = size**2 + smoothing**2
            secant = weights * p * radius ** (p / 2 - 1)
            tangent = secant * ((p - 1) * size**2 + smoothing**2) / radius + stiffness
            size = torch.minimum(size + (pull - (secant + stiffness) * size) / tangent, reach)
        return self._clip(costate.sign() * size)

    def scaled(self, factor: float) -> Self:
        return self._times(factor, "weights", "quadratic")

    def _settings(self, like: Tensor) -> list[Tensor]:
        return [self._tensor(name, like) for name in ("weights", "smoothing", "quadratic")]


@record("MoreauCost")
@dataclass(frozen=True)
class MoreauCost(ActionCost):
    """``c(a) = sum(weights * g_mu(a) + quadratic * a^2)`` for a convex piecewise-linear ``g``.

    ``g_mu(a) = min_b g(b) + (a - b)^2 / (2 mu)`` is the Moreau envelope of ``g``, and
    ``g(0) = 0``. By default ``g(a) = |a|``, whose envelope is the Huber function. The envelope
    rounds the kinks but leaves the straight parts straight, hence the quadratic part.

    Attributes:
        weights: Positive; one number, or one per action.
        smoothing: The envelope's mu, positive.
        quadratic: Positive weights of the added quadratic cost.
        low: Lower bounds, or None.
        high: Upper bounds, or None.
        kinks: Where ``g`` bends, increasing; shared by all actions.
        slopes: The slopes of ``g`` before, between and after the kinks, increasing.

    Examples:
        >>> fuel = MoreauCost(0.2, smoothing=0.01, quadratic=1e-4)  # About 0.2 |a|.
        >>> round(fuel(torch.tensor([[-2.0]], dtype=torch.float64)).item(), 2)
        0.4
    """

    weights: PerAction
    smoothing: float = 0.1
    quadratic: PerAction = 0.0
    low: PerAction | None = None
    high: PerAction | None = None
    kinks: Sequence[float] = (0.0,)
    slopes: Sequence[float] = (-1.0, 1.0)

    def __post_init__(self) -> None:
        self._prepare("weights", "quadratic")
        kinks, slopes = self._keep("kinks"), self._keep("slopes")
        if len(slopes) != len(kinks) + 1 or (kinks.diff() <= 0).any() or (slopes.diff() <= 0).any():
            raise ValueError(
                "A convex piecewise-linear cost needs increasing `kinks` and increasing "
                f"`slopes`, with one more slope than kinks; got {self.kinks} and {self.slopes}."
            )
        if self._keep("weights").min() <= 0 or self._keep("smoothing", 0) <= 0:
            raise ValueError("MoreauCost needs positive `weights` and a positive `smoothing`.")
        if self._keep("quadratic").min() <= 0:
            raise ValueError(
                "A smoothed piecewise-linear cost is still straight away from its kinks, so it "
                "is not strongly convex. Add a small positive `quadratic`, such as 1% of `weights`."
            )
        self._tensors.update(before=slopes[:-1].clone(), jumps=slopes.diff())

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        kinks, jumps = self._tensor("kinks", actions), self._tensor("jumps", actions)
        slope = self._slope((actions[..., None] - kinks) / self.smoothing)
        nearest = actions - self.smoothing * slope  # The b that attains the envelope's minimum.
        bends = _positive(nearest[..., None] - kinks) - _positive(-kinks)
        envelope = self.slopes[0] * nearest + (bends * jumps).sum(2) + self.smoothing * slope**2 / 2
        weights, quadratic = self._tensor("weights", actions), self._tensor("quadratic", actions)
        return (weights * envelope + quadratic * actions**2).sum(1)

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        weights, kinks = self._tensor("weights", costate), self._tensor("kinks", costate)
        stiffness = 2 * self._tensor("quadratic", costate)
        if curvature is not None:
            stiffness = stiffness + curvature
        # weights * g_mu'(a) + stiffness * a = costate is piecewise linear, so it inverts exactly.
        offsets = costate[..., None] - stiffness[..., None] * kinks
        slope = self._slope(offsets / (weights + self.smoothing * stiffness)[..., None])
        return self._clip((costate - weights * slope) / stiffness)

    def scaled(self, factor: float) -> Self:
        return self._times(factor, "weights", "quadratic")

    def _slope(self, ramps: Tensor) -> Tensor:
        """The envelope's slope, given what each kink's parabola would make it, (n, m, kinks)."""
        climbed = _positive(ramps - self._tensor("before", ramps))
        return self.slopes[0] + torch.minimum(climbed, self._tensor("jumps", ramps)).sum(2)


def _positive(values: Tensor) -> Tensor:
    return values.clamp(min=0.0)

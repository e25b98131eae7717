"""Saturated linear state feedback, with its quadratic value."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..identification.numpy_form import fields_of
from ..numerics.iteration import Solution
from ..records import record
from ..runtime.laws import LinearLaw


@record("LQRPolicy")
@dataclass(frozen=True)
class LQRPolicy:
    """``a = clip(state @ gain + offset)``.

    Attributes:
        centre: The state about which the model was linearised, shape (d,).
        tangent_map: Maps ``state - centre`` to local coordinates z, shape (d, k).
        hessian: P in ``V = -[z, 1] P [z, 1]'``.
        gain: Shape (d, m); minus the transpose of the textbook's K.
        offset: Shape (m,).
        low: The lowest actions.
        high: The highest.
        norm: Shape (d, k + d); ``|(state - centre) @ norm|`` is the distance from the centre.
        solution: How the Riccati solve ended.
    """

    centre: Tensor
    tangent_map: Tensor
    hessian: Tensor
    gain: Tensor
    offset: Tensor
    low: Tensor
    high: Tensor
    norm: Tensor
    solution: Solution

    def unclipped(self, states: Tensor) -> Tensor:
        return torch.addmm(self.offset, states, self.gain)

    def act(self, states: Tensor) -> Tensor:
        return self.unclipped(states).clamp(self.low, self.high)

    def value(self, states: Tensor) -> Tensor:
        z = (states - self.centre) @ self.tangent_map
        z = torch.cat([z, torch.ones_like(states[:, :1])], 1)
        return -(z @ self.hessian * z).sum(1)

    def distance(self, states: Tensor) -> Tensor:
        """Squared, from the centre; shape (n, 1)."""
        return ((states - self.centre) @ self.norm).square().sum(1, keepdim=True)

    def numpy_form(self) -> LinearLaw:
        return LinearLaw(**fields_of(self, "gain offset low high"))

    def scaled(self, factor: float) -> Self:
        return replace(self, hessian=factor * self.hessian)


@record("LinearPolicy")
@dataclass(frozen=True)
class LinearPolicy:
    """The same law with no value function."""

    gain: Tensor
    offset: Tensor
    low: Tensor
    high: Tensor

    def act(self, states: Tensor) -> Tensor:
        return torch.addmm(self.offset, states, self.gain).clamp(self.low, self.high)

    def numpy_form(self) -> LinearLaw:
        return LinearLaw(**fields_of(self, "gain offset low high"))

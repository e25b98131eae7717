"""A policy or a critic in a quadratic and kernel basis."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..identification.normaliser import Normaliser
from ..identification.numpy_form import fields_of, numpy_expansion
from ..numerics.ridge import Regression
from ..records import record
from ..runtime.laws import KernelLaw


@record("KernelFunction")
@dataclass(frozen=True)
class KernelFunction:
    """A function of the state, clipped to a range.

    Attributes:
        normaliser: Gives the model's inputs.
        model: Of the state alone.
        low: The least of each output.
        high: The most.
    """

    normaliser: Normaliser
    model: Regression
    low: Tensor
    high: Tensor

    def unclipped(self, states: Tensor) -> Tensor:
        x = self.normaliser.normalise(states)
        return self.model.design.features.expand(x, self.model.raw_weights)

    def act(self, states: Tensor) -> Tensor:
        return self.unclipped(states).clamp(self.low, self.high)

    def value(self, states: Tensor) -> Tensor:
        return self.act(states)[:, 0]

    def numpy_form(self) -> KernelLaw:
        return KernelLaw(
            function=numpy_expansion(self.model),
            **fields_of(self.normaliser, "centre radius"),
            **fields_of(self, "low high"),
        )

    def scaled(self, factor: float) -> Self:
        model = replace(self.model, weights=factor * self.model.weights)
        return replace(self, model=model, low=factor * self.low, high=factor * self.high)

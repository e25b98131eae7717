"""The cost of an action that is held for a whole row, which a generator does not see."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..problem.costs import ActionCost
from ..records import record


@record("HeldCost")
@dataclass(frozen=True, eq=False)
class HeldCost(ActionCost):
    """``cost(a) + sum(curvature * (a - low) * (a - high)) / 2``, which is ``cost`` at the bounds.

    Over a row the value bends in the action, and a generator keeps only its slope. If actions are
    cheap, the policy then overshoots at every row. On a linear plant with one action and a
    quadratic reward, this term is exactly what was left out.

    Attributes:
        cost: With finite bounds.
        curvature: Minus the next value's second derivative in each action, shape (m,).
    """

    cost: ActionCost
    curvature: Tensor

    def __post_init__(self) -> None:
        vars(self).update(low=self.cost.low, high=self.cost.high)
        self._prepare()

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        low, high = self._tensor("low", actions), self._tensor("high", actions)
        return self.cost(actions, states) + (actions - low) * (actions - high) @ self.curvature / 2

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        middle = (self._tensor("low", costate) + self._tensor("high", costate)) / 2
        total = self.curvature.expand_as(costate) + (0.0 if curvature is None else curvature)
        return self.cost.maximiser(costate + self.curvature * middle, states, total)

    def scaled(self, factor: float) -> Self:
        return replace(self, cost=self.cost.scaled(factor), curvature=factor * self.curvature)

"""An action cost whose weight depends on the state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Self

from torch import Tensor

from ...records import record
from .base import ActionCost, PerAction


@record("StateWeightedCost")
@dataclass(frozen=True)
class StateWeightedCost(ActionCost):
    """``c(s, a) = w(s[column]) * cost(a)``, with ``w`` read from a table, like a gain schedule.

    ``w`` is linear between the knots and constant beyond them. Nest two of these for a product
    of weights in two columns. The bounds are those of the inner cost.

    Attributes:
        cost: The cost to be weighted.
        column: Index of the state that sets the weight. A column declared to be an angle counts
            as two, its cosine and then its sine.
        knots: Values of that state, increasing; at least two.
        weights: The positive weight at each knot.

    Examples:
        >>> cost = StateWeightedCost(QuadraticCost(1.0), column=0, knots=[0, 1], weights=[1, 10])
        >>> actions, states = torch.ones(2, 1).double(), torch.tensor([[0.0], [1.0]]).double()
        >>> cost(actions, states).tolist()
        [1.0, 10.0]
    """

    cost: ActionCost
    column: int
    knots: Sequence[float]
    weights: Sequence[float]
    low: tuple[float, ...] | None = field(init=False, repr=False)
    high: tuple[float, ...] | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.cost, ActionCost):
            raise ValueError(
                f"`cost` must be a cost such as QuadraticCost(1.0), not {self.cost!r}."
            )
        if not isinstance(self.column, Integral) or self.column < 0:
            raise ValueError(f"`column` must be a state's index, from 0, not {self.column!r}.")
        vars(self).update(column=int(self.column), low=self.cost.low, high=self.cost.high)
        self._prepare()
        knots, weights = self._keep("knots"), self._keep("weights")
        if len(knots) < 2 or len(knots) != len(weights) or (knots.diff() <= 0).any():
            raise ValueError("Give at least two increasing `knots`, and one weight for each.")
        if weights.min() <= 0:
            raise ValueError(
                "The cost is not strongly convex where its weight is not positive. "
                "Raise every weight above zero."
            )
        self._tensors.update(starts=knots[:-1].clone(), widths=knots.diff(), rises=weights.diff())

    def weight(self, states: Tensor | None) -> Tensor:
        """The weight in each state, shape (n, 1)."""
        if states is None:
            raise ValueError("This cost depends on the state: pass `states` too.")
        position = states[:, self.column : self.column + 1] - self._tensor("starts", states)
        climbed = (position / self._tensor("widths", states)).clamp(0.0, 1.0)
        return self.weights[0] + (climbed * self._tensor("rises", states)).sum(1, keepdim=True)

    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        return self.weight(states)[:, 0] * self.cost(actions, states)

    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        weight = self.weight(states)
        return self.cost.maximiser(
            costate / weight, states, None if curvature is None else curvature / weight
        )

    def scaled(self, factor: float) -> Self:
        return self._with(cost=self.cost.scaled(factor))

    def with_bounds(self, low: PerAction | None, high: PerAction | None) -> Self:
        return self._with(cost=self.cost.with_bounds(low, high))

    def require_sizes(self, state_size: int, action_size: int) -> None:
        if self.column >= state_size:
            raise ValueError(
                f"The cost's weight reads state column {self.column}, but there are only "
                f"{state_size} columns, counted from 0."
            )
        self.cost.require_sizes(state_size, action_size)

"""A reward given as a formula over states and actions: saved as it is, and evaluated exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from ...identification.logged_data import LoggedData
from ...numerics.linalg import products, symmetric
from ...numerics.sampling import Stream
from ...records import record
from ...signals import terms
from ...signals.columns import Columns
from ...signals.formula import Formula
from ..costs import ActionCost
from ..costs.fitted import convex_cost
from .base import defined

# Logged states over which the action's cost is averaged, to fit its convex part: a budget.
_FIT_STATES = 32
# Random actions for each coefficient of that fit, each with its mirror image: a budget.
_ACTIONS_PER_TERM = 20
# Reward scales at full action under which a term of the fit is dropped: a guard against rounding.
_ROUNDING = 1e-11
# The least cost of full action, in reward scales, since the Fenchel dual needs strong convexity.
_COST_FLOOR = 1e-9


def _remainder(x: Tensor, y: Tensor) -> Tensor:
    return x - (x / y).floor() * y


def _wrap(angles: Tensor) -> Tensor:
    return _remainder(angles + math.pi, angles.new_tensor(2 * math.pi)) - math.pi


# The twins of the NumPy functions that `Formula` uses, written so that they can be exported.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "add": torch.add,
    "subtract": torch.sub,
    "multiply": torch.mul,
    "divide": torch.div,
    "remainder": _remainder,
    "power": torch.pow,
    "positive": lambda x: x,
    "negative": torch.neg,
    "not": lambda x: x == 0,
    "and": lambda x, y: (x != 0) & (y != 0),
    "or": lambda x, y: (x != 0) | (y != 0),
    "less": torch.lt,
    "less_equal": torch.le,
    "greater": torch.gt,
    "greater_equal": torch.ge,
    "equal": torch.eq,
    "not_equal": torch.ne,
    "abs": torch.abs,
    "sign": torch.sign,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "log": torch.log,
    "sin": torch.sin,
    "cos": torch.cos,
    "tan": lambda x: x.sin() / x.cos(),
    "tanh": torch.tanh,
    "wrap": _wrap,
    "atan2": torch.atan2,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "min": torch.minimum,
    "max": torch.maximum,
    "clip": lambda x, low, high: x.maximum(low).minimum(high),
    "where": lambda condition, x, y: torch.where(condition != 0, x, y),
}


@record("RewardFormula")
@dataclass(frozen=True)
class RewardFormula:
    """A formula, or some of its summands, bound to a model's columns.

    Attributes:
        text: The whole formula as the user wrote it; for display alone.
        term: What is evaluated.
        columns: They name every column in ``term``.
    """

    text: str
    term: terms.Term
    columns: Columns

    @classmethod
    def parse(cls, text: str, columns: Columns) -> Self:
        formula = Formula(text, columns.state + columns.logged_action, "the model")
        formula.require_next_of(columns.state, columns.logged_action)
        return cls(text, formula.term, columns)

    @property
    def uses_actions(self) -> bool:
        return not terms.columns_in(self.term).isdisjoint(self.columns.logged_action)

    @property
    def uses_next(self) -> bool:
        return bool(terms.next_columns_in(self.term))

    def numbered(self, is_wrapped: bool = False) -> terms.Term:
        """Over the observation ``o0, ...``, the action ``a0, ...`` and the next one ``n0, ...``.

        Args:
            is_wrapped: Whether the angles will be given within [-pi, pi].
        """
        names, centres = (
            self.columns,
            dict(zip(self.columns.angles, self.columns.angle_centres, strict=False)),
        )
        now: dict[str, terms.Term] = {name: f"o{i}" for i, name in enumerate(names.state)}
        later: dict[str, terms.Term] = {name: f"n{i}" for i, name in enumerate(names.state)}
        for i in names.angles:  # An angle is read in the turn in which it was logged.
            if centres.get(i) or not is_wrapped:
                now[names.state[i]] = terms.nearest_turn(f"o{i}", centres.get(i, 0.0))
            later[names.state[i]] = terms.nearest_turn(f"n{i}", now[names.state[i]])
        now |= {name: f"a{j}" for j, name in enumerate(names.action)}
        if names.choices:
            each = [("multiply", float(value), f"a{j}") for j, value in enumerate(names.choices)]
            now[names.logged_action[0]] = terms.total([*each])
        return terms.with_next(self.term, now, later)

    def split(self) -> tuple[Self, Self]:
        """The summands that hold a state or no column at all, and those of the actions alone."""
        parts: tuple[list[terms.Term], list[terms.Term]] = [], []
        for summand in terms.summands(self.term):
            used = terms.columns_in(summand)
            parts[bool(used) and used <= set(self.columns.logged_action)].append(summand)
        return replace(self, term=terms.total(parts[0])), replace(self, term=terms.total(parts[1]))

    @cached_property
    def _of_restored(self) -> terms.Term:
        return self.numbered(is_wrapped=True)

    def __call__(
        self, states: Tensor, actions: Tensor, next_states: Tensor | None = None
    ) -> Tensor:
        """Shape (n,), for the model's embedded states; at rest if no next ones are given.

        It may hold NaN or infinity.
        """
        rows = dict.fromkeys("on", self.columns.restore(states)) | {"a": actions}
        if next_states is not None:
            rows["n"] = self.columns.restore(next_states)

        def leaf(value: float | str) -> Tensor:
            if not isinstance(value, str):
                return states.new_tensor(value)
            return rows[value[0]][:, int(value[1:])]

        def apply(operation: str, arguments: list[Tensor]) -> Tensor:
            return _OPERATIONS[operation](*arguments).to(states.dtype)

        return terms.evaluate(self._of_restored, leaf, apply) + torch.zeros_like(states[:, 0])


@dataclass(frozen=True)
class FormulaReward:
    """A formula as a `StateReward`. Where it is undefined, it counts as its worst in the data."""

    error: ClassVar[float] = 0.0
    on_arrival: ClassVar[bool] = False

    formula: RewardFormula
    low: float
    high: float

    @classmethod
    def on(cls, plant: LoggedData, formula: RewardFormula) -> Self:
        rows = plant.summary.with_best
        rewards = formula(rows.states, rows.actions, rows.next_states)
        if not rewards.isfinite().all():
            row = int((~rewards.isfinite()).nonzero()[0])
            observation = formula.columns.restore(rows.states[row]).tolist()
            raise ValueError(
                f"The reward is NaN or infinite at the logged state {observation}. Look in its "
                "formula for a division by zero, or a root or logarithm of a negative number."
            )
        return cls(formula, float(rewards.min()), float(rewards.max()))

    @property
    def uses_actions(self) -> bool:
        return self.formula.uses_actions

    @property
    def uses_next(self) -> bool:
        return self.formula.uses_next

    def __call__(
        self, states: Tensor, actions: Tensor, next_states: Tensor | None = None
    ) -> Tensor:
        return defined(self.formula(states, actions, next_states), self.low)


def convex_part(
    reward: Callable[[Tensor, Tensor], Tensor],
    plant: LoggedData,
    bounds: tuple[Tensor, Tensor],
    scale: float,
) -> ActionCost:
    """The convex quadratic cost that best fits a known reward's dependence on the action.

    It is the reward's own action cost wherever that is such a quadratic.
    """
    (low, high), size = bounds, len(bounds[0])
    count = _ACTIONS_PER_TERM * (size + 1) * (size + 2) // 2
    shares = plant.rng(Stream.COST_FIT).uniform(count, size)
    actions = low + (high - low) * torch.cat([shares, 1 - shares])
    states = plant.sample.states[:_FIT_STATES]
    costs = -torch.stack([reward(s.expand(len(actions), -1), actions) for s in states]).mean(0)
    u = plant.normaliser.normalise_actions(actions)
    design = torch.cat([torch.ones_like(u[:, :1]), u, products(u)], 1)
    weights = (torch.linalg.pinv(design, rtol=1e-12) @ (costs - costs.mean()))[1:]
    weights = torch.where(weights.abs() > _ROUNDING * scale, weights, 0.0)
    matrix = symmetric(weights[size:], size)
    squares = matrix.diagonal().clamp(min=_COST_FLOOR * scale)
    return convex_cost(squares, matrix, weights[:size], _ROUNDING * scale, plant.normaliser)

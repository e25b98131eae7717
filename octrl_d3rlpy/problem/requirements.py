"""What is asked of a controller beside its reward: limits, gentle moves and a few levels."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..numerics.batches import Array
from ..records import record
from ..runtime.levels import Levels
from ..signals.columns import Columns
from ..signals.names import position


class LimitWarning(UserWarning):
    """The model shows no way to keep a limit.

    Examples:
        >>> warnings.simplefilter("error", LimitWarning)  # Refuse such a policy.
    """


def warn_of_limit(name: str, finding: str) -> None:
    warnings.warn(
        f"The limit on {name!r} cannot always be kept: in the model, {finding}. Widen the limit or "
        "the action's bounds.",
        LimitWarning,
        stacklevel=3,
    )


def move_cost(weights: tuple[float, ...], actions: Tensor, previous: Tensor) -> Tensor:
    """``sum(w * (a - previous a)**2)``, shape (n,)."""
    return (actions - previous).square() @ actions.new_tensor(weights)


def level_numbers(levels: Levels, actions: Tensor) -> Tensor:
    """`Levels.numbers` in torch."""
    table = actions.new_tensor(levels.table)
    return (actions[..., levels.staged, None] - table).abs().argmin(-1)


def switch_cost(
    prices: tuple[float, ...], levels: Levels, actions: Tensor, previous: Tensor
) -> Tensor:
    """The price of each staged action that has left its level, shape (n,)."""
    switched = level_numbers(levels, actions) != level_numbers(levels, previous)
    return switched.to(actions) @ actions.new_tensor(prices)[levels.staged]


@record("Requirements")
@dataclass(frozen=True)
class Requirements:
    """In the user's columns and units.

    Attributes:
        limits: For each limited column of an observation, its index, its lowest and its highest.
        action_rate_cost: For each action, w in ``w * (a - previous a)**2``; None for no cost.
        max_action_change: For each action, the most that it may change in a step; None if free.
        levels: Of the actions that have only a few, with their dwell.
        switch_cost: For each action, the cost of a change of level; None leaves it to the fit.
    """

    limits: tuple[tuple[int, float, float], ...] = ()
    action_rate_cost: tuple[float, ...] | None = None
    max_action_change: tuple[float, ...] | None = None
    levels: Levels | None = None
    switch_cost: tuple[float, ...] | None = None

    @classmethod
    def on(
        cls,
        columns: Columns,
        limits: Mapping[Any, tuple[float | None, float | None]],
        rate_cost: tuple[float, ...] | None,
        max_change: tuple[float, ...] | None,
    ) -> Self:
        """Finds the limited columns, which are given by name or by index."""
        found: dict[int, tuple[int, float, float]] = {}
        for key, (low, high) in limits.items():
            if key in columns.action:
                raise ValueError(f"{key!r} is an action. Bound it with action_low and action_high.")
            i = position(key, columns.state, "the observation", "limits")
            for wrong, fault in (
                (
                    i in columns.exogenous,
                    "is a set-point or a disturbance, which no action moves. Leave it out",
                ),
                (i in columns.angles, "is an angle, which has no ends. Do not declare it as one"),
                (i in found, "appears twice. Give both of its ends in one pair"),
            ):
                if wrong:
                    raise ValueError(f"In limits, {columns.state[i]!r} {fault}.")
            found[i] = i, -np.inf if low is None else low, np.inf if high is None else high
        return cls(tuple(found.values()), rate_cost if any(rate_cost or ()) else None, max_change)

    def __bool__(self) -> bool:
        """Whether it takes more than a feedback law of one observation, which may have levels."""
        is_mixed = self.levels is not None and len(self.levels.continuous) > 0
        return bool(self.limits) or self.needs_past or is_mixed

    @property
    def prices_moves(self) -> bool:
        return bool(self.action_rate_cost) or any(self.switch_cost or ())

    @property
    def needs_last_action(self) -> bool:
        return self.prices_moves or bool(self.max_action_change)

    @property
    def longest_dwell(self) -> int:
        return max(self.levels.dwell) if self.levels else 1

    @property
    def needs_past(self) -> bool:
        return self.needs_last_action or self.longest_dwell > 1

    def cost_of_moves(self, actions: Tensor, previous: Tensor) -> Tensor | float:
        """By both prices, shape (n,)."""
        cost = move_cost(self.action_rate_cost, actions, previous) if self.action_rate_cost else 0.0
        if self.levels and self.switch_cost:
            return cost + switch_cost(self.switch_cost, self.levels, actions, previous)
        return cost

    def rate_costs(self, actions: int) -> Array:
        return np.array(self.action_rate_cost or (0.0,) * actions)

    def changes(self, actions: int) -> Array:
        return np.array(self.max_action_change or (np.inf,) * actions)

    def ends(self, size: int) -> Array:
        """The lowest and the highest of each column of an observation, shape (2, size)."""
        ends = np.array([[-np.inf], [np.inf]]).repeat(size, 1)
        for column, *pair in self.limits:
            ends[:, column] = pair
        return ends

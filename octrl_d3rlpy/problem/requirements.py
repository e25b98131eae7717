"""What is asked of a controller beside its reward: limits on the state, and gentle moves."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..numerics.batches import Array
from ..records import record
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


@record("Requirements")
@dataclass(frozen=True)
class Requirements:
    """In the user's columns and units.

    Attributes:
        limits: For each limited column of an observation, its index, its lowest and its highest.
        action_rate_cost: For each action, w in ``w * (a - previous a)**2``; None for no cost.
        max_action_change: For each action, the most that it may change in a step; None if free.
    """

    limits: tuple[tuple[int, float, float], ...] = ()
    action_rate_cost: tuple[float, ...] | None = None
    max_action_change: tuple[float, ...] | None = None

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
        return bool(self.limits) or self.needs_last_action

    @property
    def prices_moves(self) -> bool:
        return bool(self.action_rate_cost)

    @property
    def needs_last_action(self) -> bool:
        return bool(self.action_rate_cost or self.max_action_change)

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

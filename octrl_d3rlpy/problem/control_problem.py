"""An objective posed on a plant; and on the one-step model, which is all that a solver sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Generic, Self, TypeVar

import numpy as np
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.plant import PlantModel
from ..identification.uncertainty import UncertaintyModel
from ..numerics.batches import Array
from ..plants.base import FittedPlant
from ..records import record
from ..runtime.actions import ActionSet
from ..runtime.levels import Levels
from .costs import ActionCost
from .objective import Objective, ObjectiveSpec
from .rewards.formula import RewardFormula
from .rewards.penalised import PenalisedReward
from .scaling import RewardScaling

P = TypeVar("P", bound=FittedPlant | PlantModel)

# Logged steps to score under a new reward: a budget.
_RESCORED_ROWS = 4000
# The most combinations of levels over which a feedback law is solved: a budget.
_COMBINATIONS = 64
# The numbers of values that a continuous action may take beside them; the most that fits is used.
_GRIDS = (9, 7, 5, 3)


def _combinations(levels: Levels, bounds: Array) -> Array:
    for points in _GRIDS:
        if levels.counts.prod(dtype=float) * points ** len(levels.continuous) <= _COMBINATIONS:
            pairs = zip(levels.values, np.linspace(bounds[0], bounds[1], points).T, strict=True)
            return np.array([*product(*(own or grid for own, grid in pairs))])
    raise ValueError(
        f"A feedback law takes at most {_COMBINATIONS} combinations of action_levels, with "
        f"{_GRIDS[-1]} for each continuous action. Give fewer levels, or read the log with "
        "measured for a planner."
    )


@record("Problem")
@dataclass(frozen=True)
class Problem(Generic[P]):
    """States and actions are in the data's own units."""

    plant: P
    spec: ObjectiveSpec

    @property
    def data(self) -> LoggedData:
        return self.plant.data

    @cached_property
    def objective(self) -> Objective:
        return self.spec.resolve(self.data)

    @cached_property
    def _scaled(self) -> Self | None:
        return self.spec.scaled and replace(self, spec=self.spec.scaled)

    @property
    def optimised(self) -> Self:
        """The problem whose reward a policy maximises: this one, after any reward scaler."""
        return self._scaled or self

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest actions."""
        return self.spec.bounds(self.data)

    @property
    def bounds_array(self) -> Array:
        """`bounds` on NumPy, shape (2, m)."""
        return np.array([end.tolist() for end in self.bounds])

    @property
    def actions(self) -> ActionSet:
        bounds, asked = self.bounds_array, self.spec.requirements
        return ActionSet(bounds, asked.changes(bounds.shape[1]), asked.levels)

    @cached_property
    def finite_actions(self) -> Tensor | None:
        """All that a feedback law may do, shape (k, m); None if that is anything within the bounds.

        Of unordered choices, those that the log ever made. Of levels, every combination; and any
        continuous action beside them then takes evenly spaced values.
        """
        if levels := self.spec.requirements.levels:
            return self.bounds[0].new_tensor(_combinations(levels, self.bounds_array))
        if not self.data.normaliser.is_one_hot:
            return None
        logged = self.data.summary.high[-len(self.bounds[0]) :]
        return logged.diag()[logged > 0]

    @property
    def choices(self) -> dict[str, Any]:
        return self.plant.choices | self.spec.choices

    @property
    def can_fail(self) -> bool:
        """Whether episodes end, and not by reaching a goal."""
        return self.data.can_end and not self.objective.ending_is_goal

    @property
    def worst_reward(self) -> float:
        """About the least that a step within the data earns, an ended episode's included."""
        worst = self.objective.state_reward.high - self.objective.scale
        return min(worst, 0) if self.data.can_end else worst

    @cached_property
    def logged_reward(self) -> float:
        """The mean of a logged step; scored again if the reward is not the logs' own."""
        data, rows = self.data, self.data.sample[:_RESCORED_ROWS]
        previous = data.last_actions(rows.states)
        if self.spec.as_logged and (previous is None or not self.spec.requirements.prices_moves):
            return data.behaviour.total_reward / data.behaviour.count
        arrivals = rows.next_states if self.objective.uses_next else data.arrivals(rows)
        rewards, _ = self.outcome(rows.states, rows.actions, arrivals, previous)
        return float(rewards.mean())

    def outcome(
        self, states: Tensor, actions: Tensor, next_states: Tensor, previous: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The expected reward of steps, and the probability that the episode goes on after them."""
        ending = self.plant.termination_probability(next_states)
        reward = self.objective.reward(states, actions, next_states, previous)
        return reward + self.objective.ending_reward(next_states) * ending, 1 - ending

    def reward(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.outcome(states, actions, self.plant.step(states, actions))[0]

    def action_value(
        self, value: Callable[[Tensor], Tensor], states: Tensor, actions: Tensor, gamma: float
    ) -> Tensor:
        """The Bellman backup ``Q(s, a) = r + gamma V(s')``."""
        next_states = self.plant.step(states, actions)
        reward, survival = self.outcome(states, actions, next_states)
        return reward + gamma * survival * value(next_states)

    def with_reward(
        self,
        reward: RewardFormula | Callable[[Tensor], Tensor] | None,
        cost: ActionCost | None,
        scaling: RewardScaling | None = None,
    ) -> Self:
        """The same plant under another reward, action cost, or both."""
        return replace(self, spec=self.spec.replaced(self.data, reward, cost, scaling))

    def changed(self, **changes: Any) -> Self:
        """With other fields of the objective, which no reward scaler touches."""
        return replace(self, spec=self.spec.changed(**changes))


@record("ControlProblem")
@dataclass(frozen=True)
class ControlProblem(Problem[PlantModel]):
    """On the one-step model, with what that does not know."""

    @cached_property
    def objective(self) -> Objective:
        objective, penalties = self.spec.resolve(self.plant), self.spec.penalties
        if not penalties:
            return objective
        reward = PenalisedReward(objective.state_reward, penalties, self.plant, objective.scale)
        return replace(objective, state_reward=reward)

    @cached_property
    def uncertainty(self) -> UncertaintyModel:
        return UncertaintyModel(self.plant)

    def enforcing_limits(self) -> Self:
        """The problem that is solved: broken limits cost, though they are no part of a return."""
        if not (penalties := self.spec.penalties).limits:
            return self
        return replace(self, spec=replace(self.spec, penalties=replace(penalties, enforced=True)))

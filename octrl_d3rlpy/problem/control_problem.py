"""A plant, an objective and the model's uncertainty: all that a solver sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..identification.plant import PlantModel
from ..identification.uncertainty import UncertaintyModel
from ..numerics.batches import Array
from ..records import record
from .costs import ActionCost
from .objective import Objective, ObjectiveSpec
from .rewards.formula import RewardFormula

# A budget: the logged steps to score under a new reward.
_RESCORED_ROWS = 4000


@record("ControlProblem")
@dataclass(frozen=True)
class ControlProblem:
    """An objective posed on a plant model. States and actions are in the data's own units."""

    plant: PlantModel
    spec: ObjectiveSpec

    @cached_property
    def objective(self) -> Objective:
        return self.spec.resolve(self.plant)

    @cached_property
    def uncertainty(self) -> UncertaintyModel:
        return UncertaintyModel(self.plant)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest actions."""
        return self.spec.bounds(self.plant)

    @property
    def bounds_array(self) -> Array:
        """`bounds` on NumPy, shape (2, m)."""
        return np.array([end.tolist() for end in self.bounds])

    @property
    def choices(self) -> dict[str, Any]:
        return self.plant.dynamics.choices | self.spec.choices

    @property
    def can_fail(self) -> bool:
        """Whether episodes end, and not by reaching a goal."""
        return self.plant.termination is not None and not self.objective.ending_is_goal

    @property
    def worst_reward(self) -> float:
        """About the least that a step within the data earns, an ended episode's included."""
        worst = self.objective.state_reward.high - self.objective.scale
        return min(worst, 0) if self.plant.termination else worst

    @cached_property
    def logged_reward(self) -> float:
        """The mean of a logged step; scored again if the reward is not the logs' own."""
        log, rows = self.plant.behaviour, self.plant.sample[:_RESCORED_ROWS]
        if self.spec.as_logged:
            return log.total_reward / log.count
        return float(self.reward(rows.states, rows.actions).mean())

    def outcome(
        self, states: Tensor, actions: Tensor, next_states: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The expected reward of steps, and the probability that the episode goes on after them."""
        ending = self.plant.termination_probability(next_states)
        reward = self.objective.reward(states, actions, next_states)
        return reward + self.objective.terminal_reward * ending, 1 - ending

    def reward(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.outcome(states, actions, self.plant.step(states, actions))[0]

    def action_value(
        self, value: Callable[[Tensor], Tensor], states: Tensor, actions: Tensor, gamma: float
    ) -> Tensor:
        """The Bellman backup ``Q(s, a) = r + gamma V(s')``."""
        next_states = self.plant.step(states, actions)
        reward, survival = self.outcome(states, actions, next_states)
        return reward + gamma * survival * value(next_states)

    def enforcing_limits(self) -> Self:
        """The problem that is solved: broken limits cost, though they are no part of a return."""
        if not (penalties := self.spec.penalties).limits:
            return self
        return replace(self, spec=replace(self.spec, penalties=replace(penalties, enforced=True)))

    def with_reward(
        self, reward: RewardFormula | Callable[[Tensor], Tensor] | None, cost: ActionCost | None
    ) -> Self:
        """The same plant under another reward, action cost, or both."""
        return replace(self, spec=self.spec.replaced(self.plant, reward, cost))

"""A planner as it is saved, with the plant and the problem that it was designed for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array
from ..numerics.iteration import Solution
from ..problem.control_problem import Problem
from ..problem.numpy_form import OpaqueReward, numpy_reward
from ..problem.requirements import Requirements
from ..records import record
from ..runtime.horizon import Horizon
from ..runtime.planner import NEAR, InitialCondition, Loads, Planner
from ..runtime.predictive import Predictive
from ..runtime.stage_cost import StageCost
from ..runtime.staged_planner import StagedPlanner
from .base import Budget, ControlPolicy

# The most steps of a verdict's usual horizon: a budget, since a plan at every step is slow.
_HORIZON = 500
# The steps, all told, of the runs that take over along the log in the fitted model: a budget.
_STEPS = 3200
# The steps, all told, of the runs in each plausible model: a budget.
_VARIED_STEPS = 600
# The most runs in any one model: a budget.
_RUNS = 32
#: All of those.
PLANNER_BUDGET = Budget(_RUNS, _RUNS, _STEPS, _VARIED_STEPS, _HORIZON)
# Reward scales for a switch that is too large a move: beyond any gain, yet comparable.
_PROHIBITIVE = 1e7


@record("PredictivePolicy")
@dataclass(frozen=True)
class PredictivePolicy(ControlPolicy):
    """A planner, with the tuning of its filter. Every array is in the plant's normalised units.

    Attributes:
        plant: The model, with the gain and the K that the controller assumes.
        problem: Gives the objective and the bounds.
        horizon: Its blocks and discount.
        price: Of each action's squared move, in reward scales: the user's, or more for robustness.
        requirements: The user's own, in the user's units.
        limits: The lowest and the highest of each sensor, within their margins; shape (2, p).
        loads: What the filter allows for.
        tuning: What was chosen, under the names that `Settings.pinned` takes.
        cost: What it plans for.
        margin_share: How much of the margins that were asked for it keeps in every plausible
            model; negative if one of those is unstable as it stands.
        switch_prices: Of each action's change of level, in reward scales, if any has levels.
        is_priced: Whether a set-point or a disturbance is a price on the actions.
        restarts: As in `Planner`.
    """

    plant: StateSpacePlant
    problem: Problem[Any]
    horizon: Horizon
    price: Array
    requirements: Requirements
    limits: Array
    loads: Loads
    tuning: dict[str, Any]
    cost: StageCost
    margin_share: float = 1.0
    switch_prices: Array | None = None
    is_priced: bool = False
    restarts: bool = False

    @property
    def solution(self) -> Solution:
        """Nothing is solved ahead of time, so this only names the method."""
        return Solution("converged", 0, 0.0, (), "predictive_control")

    @property
    def choices(self) -> dict[str, Any]:
        return {"observer": "kalman"} | self.plant.choices | self.tuning

    @cached_property
    def bounds(self) -> Array:
        """Shape (2, m)."""
        return self.plant.scales.normalise_actions(self.problem.bounds_array)

    @cached_property
    def planner(self) -> Planner:
        scales, cost = self.plant.scales, self.cost
        if isinstance(cost.reward, OpaqueReward):  # A function is a plain fit once it is saved.
            cost = replace(cost, reward=numpy_reward(self.problem, scales.columns))
        planner = Planner(
            model=self.plant.model,
            cost=cost,
            horizon=self.horizon,
            price=self.price,
            bounds=self.bounds,
            max_change=self.requirements.changes(len(self.price)) / scales.action_radius,
            limits=self.limits,
            is_priced=self.is_priced,
            restarts=self.restarts,
        )
        if (levels := self.requirements.levels) is None or self.switch_prices is None:
            return planner
        staged, most = levels.staged, planner.max_change.copy()
        moves = np.abs(levels.table[:, None] - levels.table[..., None]).T  # The actions come last.
        rate_costs = self.requirements.rate_costs(len(most)) / self.problem.objective.scale
        prices = self.switch_prices[staged] * (moves > 0) + rate_costs[staged] * moves**2
        reach = self.requirements.changes(len(most))[staged] + levels.tolerance
        most[staged] = np.inf
        return StagedPlanner(
            **vars(replace(planner, max_change=most)),
            levels=levels,
            switch_prices=np.where(moves > reach, _PROHIBITIVE, prices).T.copy(),
        )

    @cached_property
    def specification(self) -> Predictive:
        plant, requirements = self.plant, self.requirements
        return Predictive(
            planner=self.planner,
            noise=plant.noise,
            loads=self.loads,
            anchors=plant.anchors,
            bounds=self.problem.bounds_array,
            max_change=requirements.changes(len(self.price)),
            ends=requirements.ends(len(plant.scales.centre)),
            levels=requirements.levels,
        )

    @property
    def previewing(self) -> "PredictivePolicy":
        return self

    @property
    def reach(self) -> int:
        return self.planner.reach

    @property
    def obstacle(self) -> str | None:
        reward = self.planner.cost.reward
        return f"a planner under {reward.obstacle}" if isinstance(reward, OpaqueReward) else None

    @property
    def has_memory(self) -> bool:
        """A switch has a price, so the best level depends on the last."""
        return self.requirements.levels is not None

    @property
    def gamma(self) -> float:
        return self.horizon.gamma

    @property
    def budget(self) -> Budget:
        """Half as many steps for a cost that is no quadratic, or for levels beside another action.

        Those are slower to plan for.
        """
        is_alone = self.requirements.levels is None or len(self.price) == 1
        if self.planner.cost.is_quadratic and is_alone:
            return PLANNER_BUDGET
        return replace(PLANNER_BUDGET, steps=_STEPS // 2, varied_steps=_VARIED_STEPS // 2)

    @property
    def is_stabilising(self) -> bool:
        return self.margin_share >= 0

    @property
    def keeps_margins(self) -> bool:
        return self.margin_share >= 1

    @np.errstate(all="ignore")
    def act(self, observations: Tensor) -> Tensor:
        """The first actions of plans from observations that hold the whole state, with no load."""
        plant, scales = self.plant, self.plant.scales
        rows = scales.normalise(observations.cpu().numpy()).clip(-NEAR, NEAR)
        x, guess = plant.state_at(rows), plant.anchors_near(rows)[1]
        now = InitialCondition(x, 0 * x, 0 * guess, 0 * scales.outputs(rows), rows, None)
        actions = self.planner.settled(now, guess).actions[:, 0].clip(*self.bounds)
        return observations.new_tensor(scales.denormalise_actions(actions))

    def value(self, states: Tensor) -> Tensor:
        raise ValueError(
            "This policy plans ahead, and keeps no value function. Use estimate_return."
        )

"""A planner as it is saved, with the plant and the problem that it was designed for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array
from ..numerics.iteration import Solution
from ..problem.control_problem import ControlProblem
from ..problem.requirements import Requirements
from ..problem.stage_cost import stage_cost
from ..records import record
from ..runtime.horizon import Horizon
from ..runtime.planner import NEAR, Loads, Planner, Situation
from ..runtime.predictive import Predictive


@record("PredictivePolicy")
@dataclass(frozen=True)
class PredictivePolicy:
    """A planner, with the tuning of its filter. Every array is in the plant's normalised units.

    Attributes:
        plant: The model.
        problem: Gives the objective and the bounds.
        horizon: Its blocks and discount.
        price: Of each action's squared move, in reward scales: the user's, or more for robustness.
        requirements: The user's own, in the user's units.
        limits: The lowest and the highest of each sensor, within their margins; shape (2, p).
        loads: What the filter allows for.
        tuning: What was chosen, under the names that `Settings.pinned` takes.
    """

    plant: StateSpacePlant
    problem: ControlProblem
    horizon: Horizon
    price: Array
    requirements: Requirements
    limits: Array
    loads: Loads
    tuning: dict[str, Any]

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
        scales = self.plant.scales
        return Planner(
            model=self.plant.model,
            cost=stage_cost(self.problem, scales),
            horizon=self.horizon,
            price=self.price,
            bounds=self.bounds,
            max_change=self.requirements.changes(len(self.price)) / scales.action_radius,
            limits=self.limits,
        )

    @cached_property
    def plain(self) -> Predictive:
        plant, requirements = self.plant, self.requirements
        return Predictive(
            planner=self.planner,
            noise=plant.noise,
            loads=self.loads,
            anchors=plant.anchors,
            bounds=self.problem.bounds_array,
            max_change=requirements.changes(len(self.price)),
            ends=requirements.ends(len(plant.scales.centre)),
        )

    @np.errstate(all="ignore")
    def act(self, rows: Array) -> Array:
        """The first actions of plans from observations that hold the whole state, with no load."""
        rows = rows.clip(-NEAR, NEAR)
        x, guess = self.plant.state_at(rows), self.plant.anchors_near(rows)[1]
        now = Situation(x, 0 * x, 0 * guess, 0 * self.plant.scales.outputs(rows), rows, None)
        return self.planner.settled(now, guess).actions[:, 0].clip(*self.bounds)

"""For noisy sensors, set-points and limits: a state-space model, a Kalman filter and a planner."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

from ...identification.state_space.plant import StateSpacePlant
from ...imitation.linear_controller import clone_controller
from ...imitation.relay_controller import RelayLog
from ...numerics.progress import stage
from ...plants.state_space import HiddenStatePlant
from ...policies.cloned import ClonedController
from ...policies.predictive import PredictivePolicy
from ...problem.control_problem import Problem
from ...problem.fitting import fit_objective, update_objective
from ...problem.scaling import RewardScaling
from ...problem.settings import Settings
from ...records import record
from ...signals.transitions import Source
from ...solvers.predictive import design_predictive
from ..request import Request
from .base import Method


@record("PredictiveMethod")
@dataclass(frozen=True)
class PredictiveMethod(Method):
    @classmethod
    def identify(cls, request: Request) -> tuple[Self, Problem[HiddenStatePlant]] | None:
        if (fit := request.observer.state_space) is None:
            return None
        recipe, settings = request.recipe, request.recipe.settings
        if recipe.scaling:
            warnings.warn(
                "reward_scaler is not used, since the policy is a planner. Leave it out, and write "
                "any scaling into the reward.",
                stacklevel=2,
            )
        data, spec = fit_objective(
            request.source, settings, recipe.device, request.formula, request.columns
        )
        return cls(), Problem(HiddenStatePlant(data, fit, not (settings.memory or fit.loads)), spec)

    def update(
        self, problem: Problem[Any], source: Source, scaling: RewardScaling | None
    ) -> Problem[HiddenStatePlant]:
        (data, spec), old = update_objective(problem, source), problem.plant
        plant, levels = replace(old, data=data), spec.requirements.levels
        fit = StateSpacePlant.identify(
            plant.log,
            old.columns,
            old.fit.choices,
            None,
            data.summary.seed,
            old.fit.signs,
            plant.has_memory,
            levels is not None and RelayLog(plant.log, old.columns, levels).shows_relay,
        )
        return Problem(replace(plant, fit=fit), spec)

    @stage("Tuning the planner")
    def design(
        self,
        problem: Problem[Any],
        settings: Settings,
        previous: Any = None,
        has_new_data: bool = False,
    ) -> PredictivePolicy:
        return design_predictive(problem.plant.fit, problem, settings)

    @stage("Cloning the logging controller")
    def clone(self, problem: Problem[Any]) -> ClonedController | None:
        plant, levels = problem.plant, problem.spec.requirements.levels
        clone = clone_controller(problem, plant.fit.is_closed_loop)
        return RelayLog(plant.log, plant.columns, levels).clone(clone, problem) if levels else clone

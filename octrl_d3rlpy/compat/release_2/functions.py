"""Release 2's functions for fitting. It kept the scaled objective as a problem of its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ...identification.plant import PlantModel
from ...identification.state_space.plant import StateSpacePlant
from ...observers.window import Window
from ...pipeline.observer_choice import select_observer
from ...policies.base import FeedbackLaw
from ...problem import fitting
from ...problem.control_problem import ControlProblem, Problem
from ...problem.costs import ActionCost
from ...problem.objective import ObjectiveSpec
from ...problem.rewards.formula import RewardFormula
from ...problem.scaling import RewardScaling
from ...problem.settings import Settings
from ...runtime.laws import Law
from ...signals.columns import Columns
from ...signals.transitions import Source


def plain_law(policy: FeedbackLaw) -> Law:
    if not hasattr(policy, "numpy_form"):
        raise TypeError(f"A {type(policy).__name__} has no plain form.")
    return policy.numpy_form()


def choose_observer(
    source: Source, columns: Columns, settings: Settings
) -> StateSpacePlant | Window:
    state_space, window = select_observer(source, columns, settings)
    return state_space or window


def fit_scaled(
    plant: PlantModel,
    source: Source,
    settings: Settings,
    formula: RewardFormula | None,
    scaling: RewardScaling,
) -> ControlProblem:
    spec = fitting.scaled_objective(plant, source, settings, formula, scaling)
    return ControlProblem(plant, spec)


def update_scaled(
    plant: PlantModel, spec: ObjectiveSpec, source: Source, scaling: RewardScaling
) -> ControlProblem:
    return ControlProblem(plant, fitting._with_rewards(plant, spec, source, scaling))


def _unscaled(problem: Problem[Any]) -> Problem[Any]:
    spec = problem.spec
    return replace(problem, spec=replace(spec, scaled=None)) if spec.scaled else problem


def with_reward(
    self: Problem[Any],
    reward: RewardFormula | Callable[[Tensor], Tensor] | None,
    cost: ActionCost | None,
) -> Problem[Any]:
    return _unscaled(self).with_reward(reward, cost, None)


def update_problem(problem: Problem[Any], source: Source) -> ControlProblem:
    return fitting.update_problem(_unscaled(problem), source, None)

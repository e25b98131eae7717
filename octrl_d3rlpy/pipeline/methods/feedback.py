"""The default method: a one-step model, and a feedback law from its HJB equation."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from ...identification.windowing import through
from ...numerics.progress import stage
from ...plants.one_step import OneStepPlant
from ...policies.feedback import FeedbackPolicy
from ...problem.control_problem import ControlProblem, Problem
from ...problem.fitting import fit_problem, scaled_objective, update_problem
from ...problem.scaling import RewardScaling
from ...problem.settings import DEFAULT_GAMMA, Settings
from ...records import record
from ...signals.transitions import Source, Transitions
from ...solvers.auto import solve
from ...solvers.discount import choose_discount
from ...solvers.offset import offset_free
from ..request import Request
from .base import Method


@record("FeedbackMethod")
@dataclass(frozen=True)
class FeedbackMethod(Method):
    has_floor: ClassVar[bool] = True

    @classmethod
    def identify(cls, request: Request) -> tuple[Self, ControlProblem] | None:
        return cls(), one_step_problem(request, *fitted_rows(request))

    def update(
        self, problem: Problem[Any], source: Source, scaling: RewardScaling | None
    ) -> ControlProblem:
        old = problem.plant
        new = update_problem(problem, through(old.window, source), scaling)
        return replace(new, plant=OneStepPlant.of(new.plant, old.columns, old.window))

    @stage("Choosing the discount")
    def discount(self, problem: Problem[Any], settings: Settings) -> float:
        asked = replace(settings, gamma=DEFAULT_GAMMA) if settings.may_lengthen else settings
        return choose_discount(for_solvers(problem), asked)

    @stage("Solving for the policy")
    def design(
        self,
        problem: Problem[Any],
        settings: Settings,
        previous: Any = None,
        has_new_data: bool = False,
    ) -> FeedbackPolicy:
        if has_new_data:
            settings, previous = replace(settings, pinned=previous.choices), None
        solved = solve(for_solvers(problem), settings, previous and previous.solved)
        return FeedbackPolicy(problem.plant, solved, offset_free(problem.plant, problem.spec))


def fitted_rows(request: Request) -> tuple[Source, Source]:
    """The rows to fit the one-step model on, and the whole log; both in the model's state."""
    recipe, whole = request.recipe, through(request.observer.window, request.source)
    if isinstance(whole, Transitions):
        return whole.subsample(recipe.max_samples, recipe.settings.seed), whole
    if recipe.max_samples or recipe.paper:
        raise ValueError(
            'Shards are always used whole. For max_samples or method="paper", use read_log.'
        )
    return whole, whole


def one_step_problem(request: Request, source: Source, whole: Source) -> ControlProblem:
    recipe, formula, columns = request.recipe, request.formula, request.columns
    found = fit_problem(source, recipe.settings, recipe.device, whole, formula, columns)
    plant, spec = OneStepPlant.of(found.plant, columns, request.observer.window), found.spec
    if recipe.scaling:
        scaled = scaled_objective(plant, source, recipe.settings, formula, recipe.scaling, columns)
        spec = replace(spec, scaled=scaled)
    return ControlProblem(plant, spec)


def for_solvers(problem: Any) -> ControlProblem:
    """The reward that is maximised, with the requirements as penalties in it."""
    plant, optimised = problem.plant, problem.optimised
    spec = optimised.spec.as_penalties(plant.columns, plant.window.first_action)
    return optimised if spec is optimised.spec else ControlProblem(plant, spec)

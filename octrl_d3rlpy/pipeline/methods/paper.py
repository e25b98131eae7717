"""Algorithm 1 as printed. The one-step model beside it serves the verdict and the controller."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import Tensor

from ...data.quality.excitation import determined
from ...numerics.progress import stage
from ...paper.controller import solve_paper
from ...paper.regressors import KernelRidge
from ...paper.validation import require_memory
from ...policies.base import ControlPolicy
from ...policies.feedback import FeedbackPolicy
from ...problem.control_problem import ControlProblem, Problem
from ...problem.objective import Objective
from ...problem.scaling import RewardScaling
from ...problem.settings import Settings
from ...records import UNSAVED, copy_to, record
from ...signals.transitions import Source, Transitions
from ...solvers.offset import offset_free
from ..request import Request
from .base import Method
from .feedback import fitted_rows, one_step_problem


@record("PaperMethod")
@dataclass(frozen=True)
class PaperMethod(Method):
    """Only its first design needs these; a later one solves on the samples that the policy keeps.

    Attributes:
        rows: The samples, with their rewards scaled.
        keywords: Those of `solve_paper`.
    """

    is_incremental: ClassVar[bool] = False

    rows: Transitions | None = field(default=None, metadata=UNSAVED)
    keywords: dict[str, Any] | None = field(default=None, metadata=UNSAVED)

    @classmethod
    def identify(cls, request: Request) -> tuple[Self, ControlProblem] | None:
        if not (recipe := request.recipe).paper:
            return None
        if name := request.determined_action:
            raise ValueError(f'{determined(name)} With method="auto" that controller is cloned.')
        rows, whole = fitted_rows(request)
        assert isinstance(rows, Transitions)
        if recipe.paper["estimator"] in (None, "kernel_ridge"):  # Before any work.
            require_memory(KernelRidge(), len(rows), torch.device(recipe.device))
        problem = one_step_problem(request, rows, whole)
        scaled = recipe.scaling.rows(rows) if recipe.scaling else rows
        return cls(copy_to(scaled, recipe.device), recipe.paper), problem

    def update(
        self, problem: Problem[Any], source: Source, scaling: RewardScaling | None
    ) -> NoReturn:
        raise ValueError('Algorithm 1 needs all its samples at once. Use fit or method="auto".')

    @stage("Solving by Algorithm 1")
    def design(
        self,
        problem: Problem[Any],
        settings: Settings,
        previous: Any = None,
        has_new_data: bool = False,
    ) -> FeedbackPolicy:
        plant, optimised, objective = problem.plant, problem.optimised, problem.optimised.objective
        if previous is None:
            assert self.rows is not None and self.keywords is not None
            rewards, dt = _state_rewards(optimised, self.rows), plant.columns.dt or 1.0
            solved = solve_paper(self.rows, rewards, objective.cost, dt, **self.keywords)
        else:
            samples, is_given = previous.solved.policy.model, optimised.spec.reward is not None
            given = _given(objective, samples.states, samples.actions) if is_given else None
            solved = previous.solved.with_reward(given, objective.cost)
        return FeedbackPolicy(plant, solved, offset_free(plant, problem.spec))

    def choices(self, problem: Problem[Any], policy: ControlPolicy) -> dict[str, Any]:
        return policy.choices


def _given(objective: Objective, states: Tensor, actions: Tensor) -> Tensor:
    """Of a reward of a step, what the convex cost leaves: that may hold the action's share."""
    if objective.uses_next:
        return objective.running_reward(states, actions) + objective.cost(actions, states)
    return objective.state_reward(states, actions)


def _state_rewards(problem: Problem[Any], rows: Transitions) -> Tensor:
    """Algorithm 1's targets: the given state reward, or else the logged reward without its cost."""
    spec = problem.spec
    if spec.reward is not None or spec.regression is None or problem.objective.uses_next:
        return _given(problem.objective, rows.states, rows.actions)
    return rows.rewards + spec.regression.split(problem.data)[1](rows.actions)

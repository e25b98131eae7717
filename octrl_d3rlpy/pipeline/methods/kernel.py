"""The paper's recursion, on a one-step model's finite differences and with settings of its own."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ...numerics.progress import stage
from ...policies.base import ControlPolicy
from ...policies.feedback import FeedbackPolicy
from ...problem.control_problem import ControlProblem, Problem
from ...problem.settings import Settings
from ...records import record
from ...solvers.kernel_search import KernelSearch
from ...solvers.offset import offset_free
from ..request import Request
from .feedback import FeedbackMethod, fitted_rows, for_solvers, one_step_problem


@record("KernelMethod")
@dataclass(frozen=True)
class KernelMethod(FeedbackMethod):
    """It has the default method's plant, discount and floor.

    Attributes:
        given: The settings that the user fixed, as `KernelSearch` takes them.
    """

    may_fall_short: ClassVar[bool] = True

    given: dict[str, Any]

    @classmethod
    def identify(cls, request: Request) -> tuple[Self, ControlProblem] | None:
        if (given := request.recipe.kernel) is None:
            return None
        return cls(given), one_step_problem(request, *fitted_rows(request))

    @stage("Searching for the kernel's settings")
    def design(
        self,
        problem: Problem[Any],
        settings: Settings,
        previous: Any = None,
        has_new_data: bool = False,
    ) -> FeedbackPolicy:
        plant = problem.plant
        search = KernelSearch(for_solvers(problem), plant.columns.dt or 1.0, self.given)
        solved = search.solve(previous and previous.solved, has_new_data)
        return FeedbackPolicy(plant, solved, offset_free(plant, problem.spec))

    def choices(self, problem: Problem[Any], policy: ControlPolicy) -> dict[str, Any]:
        return policy.choices

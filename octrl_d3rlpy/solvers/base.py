"""The interface of a solver. To add one, subclass `Solver` and list it in `auto.SOLVERS`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..numerics.iteration import Solution
from ..policies.base import Critic, FeedbackLaw
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.optimality_gap import OptimalityGap


@dataclass(frozen=True)
class Candidate:
    """A policy that a solver proposes.

    Attributes:
        policy: The policy.
        critic: Its value function, if the solve gave one that holds across the data.
        solution: How the solve that produced it ended.
        choices: What pins would reproduce it.
        runner_up: It lost within its own solver, and is only a warm start or a last resort.
        conclusive: No later solver could do better, so none need run.
    """

    policy: FeedbackLaw
    critic: Critic | None
    solution: Solution
    choices: dict[str, Any]
    runner_up: bool = False
    conclusive: bool = False


@dataclass(frozen=True)
class SolveContext:
    """What the solvers of one problem share.

    Attributes:
        settings: The limits of a solve, and any pinned choices.
        evaluator: Compares policies in the model.
        previous: The choices of a solve for another reward on the same plant, if there was one.
        cache: Reward-free work, which such a solve left and this one may add to.
        found: What the solvers have proposed so far.
        gaps: Of those policies that have been measured, by their ``id``.
    """

    settings: Settings
    evaluator: PolicyEvaluator
    previous: dict[str, Any] = field(default_factory=dict)
    cache: dict[Any, Any] = field(default_factory=dict)
    found: list[Candidate] = field(default_factory=list)
    gaps: dict[int, OptimalityGap] = field(default_factory=dict)


class Solver(ABC):
    """Solves a `ControlProblem` for its value and policy, in one basis.

    Attributes:
        basis: Its name as a ``value_basis``, in pins and in saved models.
        pins: The choices of its own that it honours.
        needs_effort: Whether ``effort=0`` leaves it out.
        takes_finite: Whether it can maximise over `Problem.finite_actions`.
    """

    basis: ClassVar[str]
    pins: ClassVar[frozenset[str]] = frozenset()
    needs_effort: ClassVar[bool] = False
    takes_finite: ClassVar[bool] = False

    def refusal(self, problem: ControlProblem) -> str | None:
        """Why it cannot solve this problem; None if it can."""
        return None

    def is_needed(self, problem: ControlProblem, context: SolveContext) -> bool:
        """Whether it is worth its time, given what the cheaper solvers found."""
        return True

    @abstractmethod
    def solve(
        self, problem: ControlProblem, context: SolveContext, warm_starts: Sequence[Candidate]
    ) -> list[Candidate]:
        """Returns at least one candidate, the simplest first. ``warm_starts`` are any LQR's."""

"""The interface of a method: which plant it identifies, and which policy it designs for that."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from ...policies.base import ControlPolicy
from ...policies.cloned import ClonedController
from ...problem.control_problem import Problem
from ...problem.scaling import RewardScaling
from ...problem.settings import Settings
from ...signals.transitions import Source
from ..request import Request


class Method(ABC):
    """A model keeps its method, so a subclass is a `record`.

    Attributes:
        is_incremental: Whether `update` can add data without the old.
        has_floor: Whether its policy is a feedback law, which a trial holds against a clone.
        may_fall_short: Whether that law can be far from the best in its own model.
    """

    is_incremental: ClassVar[bool] = True
    has_floor: ClassVar[bool] = False
    may_fall_short: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def identify(cls, request: Request) -> tuple[Self, Problem[Any]] | None:
        """Fits a plant, and poses the objective on it; None leaves it to another method."""

    @abstractmethod
    def update(
        self, problem: Problem[Any], source: Source, scaling: RewardScaling | None
    ) -> Problem[Any]:
        """Adds transitions, keeping the choices that were made."""

    @abstractmethod
    def design(
        self,
        problem: Problem[Any],
        settings: Settings,
        previous: Any = None,
        has_new_data: bool = False,
    ) -> ControlPolicy:
        """Finds the policy.

        Args:
            problem: From `identify` or `update`, perhaps with another objective since.
            settings: What was asked for.
            previous: The policy that it designed last, if any.
            has_new_data: Whether the plant has changed since then, and not the objective.
        """

    def clone(self, problem: Problem[Any]) -> ClonedController | None:
        """What a planner is held against."""
        return None

    def discount(self, problem: Problem[Any], settings: Settings) -> float:
        """The discount per step that the task needs."""
        return settings.gamma

    def choices(self, problem: Problem[Any], policy: ControlPolicy) -> dict[str, Any]:
        """What the fit chose, or was told."""
        return problem.optimised.choices | policy.choices

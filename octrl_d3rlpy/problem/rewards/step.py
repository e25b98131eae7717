"""A reward of a whole step, ``r(s, a, s')``, and how a solver sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from .base import WrappedReward
from .formula import FormulaReward
from .regression import RegressedReward


@dataclass(frozen=True)
class StepReward(WrappedReward):
    """A `StateReward` that pays for the step which the model expects.

    Attributes:
        reward: Of the states, the actions and the next states.
        step: Gives the expected next states.
        is_foreseen: Whether `of_step` too pays for those, whatever it is given.
    """

    on_arrival: ClassVar[bool] = False
    uses_actions: ClassVar[bool] = True

    reward: FormulaReward | RegressedReward
    step: Callable[[Tensor, Tensor], Tensor]
    is_foreseen: bool = False

    def __call__(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.reward(states, actions, self.step(states, actions))

    def of_step(self, states: Tensor, actions: Tensor, next_states: Tensor) -> Tensor:
        if self.is_foreseen:
            return self(states, actions)
        return self.reward(states, actions, next_states)

    def foreseen(self) -> Self:
        """For a caller whose next states lie more than a row ahead."""
        return replace(self, is_foreseen=True)

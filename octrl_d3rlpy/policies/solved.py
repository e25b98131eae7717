"""What the default method's solve leaves behind."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.iteration import Solution
from ..records import record
from ..runtime.laws import Law
from ..simulation.stability import closed_loop_decay_rate
from .base import Critic, FeedbackLaw
from .lookahead import Lookahead


@record("SolvedPolicy")
@dataclass(frozen=True)
class SolvedPolicy:
    """A policy with its value function.

    Attributes:
        policy: In closed form.
        critic: Its value function.
        solution: How the solve that produced the policy ended.
        choices: What was chosen, under the names that `Settings.pinned` takes.
        lookahead: None unless the policy is to be improved at prediction time.
        unfinished: Whether more effort is likely to find a better policy.
    """

    policy: FeedbackLaw
    critic: Critic
    solution: Solution
    choices: dict[str, Any]
    lookahead: Lookahead | None = None
    unfinished: bool = False

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """The reward-free work of the solve, kept in memory for the next reward."""
        return {}

    def act(self, states: Tensor) -> Tensor:
        if self.lookahead:
            return self.lookahead.act(self.policy, self.critic, states)
        return self.policy.act(states)

    def value(self, states: Tensor) -> Tensor:
        return self.critic.value(states)

    def decay_rate(self, plant: PlantModel) -> float:
        return closed_loop_decay_rate(plant, self.policy.act)

    @property
    def obstacle(self) -> str | None:
        """What keeps it from having a NumPy form, and what to do about it."""
        if self.lookahead:
            return "lookahead, which simulates at each step. Fit with lookahead=0"
        return None

    def numpy_form(self) -> Law | None:
        return None if self.lookahead else self.policy.numpy_form()

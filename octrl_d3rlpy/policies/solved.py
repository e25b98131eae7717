"""What the default method's solve leaves behind."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from ..numerics.iteration import Solution
from ..records import record
from .base import Critic, Policy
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

    policy: Policy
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

"""Dual-mode control: a global policy far from the goal, and an LQR near it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..records import record
from .base import Policy
from .linear import LQRPolicy


@record("SwitchingPolicy")
@dataclass(frozen=True)
class SwitchingPolicy:
    """Switches on a level set of the LQR's value.

    Attributes:
        global_policy: Brings the system to the goal.
        regulator: Holds it there more finely than a table can.
        switch_level: The `LQRPolicy.distance` within which the regulator acts.
    """

    global_policy: Policy
    regulator: LQRPolicy
    switch_level: float

    def act(self, states: Tensor) -> Tensor:
        near = self.regulator.distance(states) < self.switch_level
        actions = self.regulator.act(states)
        if torch.jit.is_tracing():  # A trace keeps no test.
            return torch.where(near, actions, self.global_policy.act(states))
        if len(far := (~near[:, 0]).nonzero()[:, 0]):
            actions[far] = self.global_policy.act(states[far])
        return actions

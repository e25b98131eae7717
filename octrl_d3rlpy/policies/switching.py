"""Dual-mode control: a global policy far from the goal, and an LQR near it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..identification.numpy_form import fields_of
from ..records import record
from ..runtime.laws import SwitchingLaw
from .base import FeedbackLaw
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

    global_policy: FeedbackLaw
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

    def numpy_form(self) -> SwitchingLaw:
        return SwitchingLaw(
            global_law=self.global_policy.numpy_form(),
            regulator=self.regulator.numpy_form(),
            level=self.switch_level,
            **fields_of(self.regulator, "centre norm"),
        )

"""A feedback law as a finished controller, with its predictor and its offset correction."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.batches import Array
from ..numerics.guards import LARGEST
from ..numerics.iteration import Solution
from ..paper.controller import PaperController
from ..plants.one_step import OneStepPlant
from ..records import record
from ..runtime.feedback import Feedback, FeedbackController
from ..runtime.functions import embed
from ..runtime.laws import Law
from .base import ControlPolicy
from .solved import SolvedPolicy


@record("FeedbackPolicy")
@dataclass(frozen=True)
class FeedbackPolicy(ControlPolicy):
    """A law of the one-step model's state.

    Attributes:
        plant: Gives that state.
        solved: The law and its value.
        wrapper: All else of the controller; its own ``law`` is None.
    """

    plant: OneStepPlant
    solved: SolvedPolicy | PaperController
    wrapper: Feedback

    @property
    def solution(self) -> Solution:
        return self.solved.solution

    @property
    def choices(self) -> dict[str, Any]:
        return self.solved.choices

    @property
    def obstacle(self) -> str | None:
        return self.solved.obstacle

    @property
    def is_closed_form(self) -> bool:
        return True

    @property
    def unfinished(self) -> bool:
        return self.solved.unfinished

    @cached_property
    def law(self) -> Law | None:
        """On NumPy, if nothing is an obstacle to that."""
        return self.solved.numpy_form()

    @cached_property
    def specification(self) -> Feedback:
        return replace(self.wrapper, law=self.law or self._act_in_torch)

    def start(self, action: Array | None) -> FeedbackController:
        """With the law in torch, which is quicker for many plants at once."""
        return replace(self.wrapper, law=self._act_in_torch).start(action)

    @torch.no_grad()
    def _act_in_torch(self, states: Array) -> Array:
        return self.solved.act(self.plant.normaliser.centre.new_tensor(states)).cpu().numpy()

    def act(self, observations: Tensor) -> Tensor:
        return self.solved.act(self.plant.states(observations))

    def act_on_one(self, observation: Any) -> Array | None:
        """On NumPy, whose calls cost less."""
        if self.law is None or type(observation) is not np.ndarray or observation.dtype.kind != "f":
            return None
        if not math.hypot(*observation.tolist()[0]) < LARGEST:
            return None
        return self.law(embed(np.asarray(observation, np.float64), self.plant.columns.angles))

    def value(self, states: Tensor) -> Tensor:
        return self.solved.value(states)

    def decay_rate(self) -> float:
        return self.solved.decay_rate(self.plant)

"""The logging controller of a process, as a policy."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..numerics.batches import Array
from ..numerics.iteration import Solution
from ..records import record
from ..runtime.feedback import Feedback
from ..runtime.functions import embed
from ..runtime.laws import LinearLaw, RelayLaw
from .base import Budget, ControlPolicy
from .predictive import PLANNER_BUDGET, PredictivePolicy

# The misfit under which a clone is as good as the logging controller itself.
_FAITHFUL = 0.1


@record("ClonedController")
@dataclass(frozen=True)
class ClonedController(ControlPolicy):
    """``clip(state @ gain + offset)``, where the state is a window on the past.

    Attributes:
        wrapper: All else of the controller; its own ``law`` is None.
        static_gain: With ``static_offset``, the nearest law of one observation, for `act`.
        misfit: Its mean error on the log, as a share of the mean move; of the worst action.
        planner: One that beats it only with a preview, and so acts in the rows that have one.
    """

    wrapper: Feedback
    gain: Array
    offset: Array
    static_gain: Array
    static_offset: Array
    misfit: float
    planner: PredictivePolicy | None = field(default=None, kw_only=True)

    @property
    def solution(self) -> Solution:
        return Solution("converged", 0, 0.0, (), "clone")

    @property
    def choices(self) -> dict[str, Any]:
        return {}

    @cached_property
    def specification(self) -> Feedback:
        return replace(self.wrapper, law=LinearLaw(self.gain, self.offset, *self.wrapper.bounds))

    @property
    def previewing(self) -> PredictivePolicy | None:
        return self.planner

    @property
    def obstacle(self) -> str | None:
        return self.planner.obstacle if self.planner else None

    @property
    def is_constant(self) -> bool:
        return not self.gain.any()

    @property
    def is_faithful(self) -> bool:
        return self.misfit < _FAITHFUL

    def act(self, observations: Tensor) -> Tensor:
        law = LinearLaw(self.static_gain, self.static_offset, *self.wrapper.bounds)
        seen = embed(observations.cpu().numpy(), self.wrapper.columns.angles)
        return observations.new_tensor(law(seen))

    @property
    def budget(self) -> Budget:
        """That of a planner, so that the two are judged on the same runs."""
        return PLANNER_BUDGET


@record("ClonedRelays")
@dataclass(frozen=True)
class ClonedRelays(ClonedController):
    """For a staged action the line is a signal, which meets the ``thresholds`` of a `RelayLaw`."""

    thresholds: Array

    @cached_property
    def specification(self) -> Feedback:
        wrapper, levels = self.wrapper, self.wrapper.levels
        assert levels is not None
        low, high = wrapper.bounds.copy()
        low[levels.staged], high[levels.staged] = -np.inf, np.inf
        signals = LinearLaw(self.gain, self.offset, low, high)
        law = RelayLaw(signals, levels, self.thresholds, wrapper.window.first_action)
        return replace(wrapper, law=law)

    @property
    def has_memory(self) -> bool:
        return True

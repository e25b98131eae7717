"""A feedback law behind a window on the past, a dead-time predictor, and a load's shift."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..numerics.batches import Array
from ..observers.window import Window
from ..problem.control_problem import ControlProblem
from ..problem.requirements import Requirements
from ..signals.columns import Columns
from ..simulation.rollout import Feedback
from .base import BatchController
from .offset import shift_for_error

# The shift takes this share of the model's error in a step, and less with a dead time.
_RATE = 0.05
# It moves only while no state changes by more than this many half-ranges, beyond this many standard
# errors of a step: on a fast path an error is the model's, and no load.
_STILL, _ERRORS = 0.02, 3.0
# A shift is dropped if it multiplies the error of a step by this much, beyond that noise.
_PLAINLY = 2.0
# The largest shift of a state and of an action, in half-ranges; and the wildest usable reading.
_MAX_STATE_SHIFT, _MAX_ACTION_SHIFT, _WILD = 1.0, 2.0, 1e3


@dataclass(frozen=True)
class FeedbackLaw:
    """What the controllers of one model share."""

    policy: Feedback
    problem: ControlProblem
    columns: Columns
    window: Window
    requirements: Requirements

    @cached_property
    def shift_for_error(self) -> Tensor:
        return _RATE / (1 + self.window.dead_time / 4) * shift_for_error(self.problem)

    @cached_property
    def noise(self) -> Tensor:
        """The most that each normalised column's step errs by without a load."""
        return _ERRORS * self.problem.plant.dynamics.noise.diagonal().sqrt()

    @cached_property
    def driven(self) -> Tensor:
        """1 for each column that the model predicts, and 0 for the rest."""
        driven = torch.zeros_like(self.noise)
        driven[self.problem.plant.normaliser.driven] = 1
        return driven


class FeedbackController(BatchController):
    """With a true model and no load it takes the policy's own actions."""

    def __init__(self, law: FeedbackLaw, action: Array | None = None) -> None:
        bounds = law.problem.bounds_array
        super().__init__(bounds, law.requirements.changes(law.window.actions), action)
        self._law, self._plant = law, law.problem.plant
        self._normaliser = self._plant.normaliser
        self._state: Tensor | None = None
        self._pending: deque[Tensor] = deque()

    def _act(self, observations: Array) -> Array:
        law, tensor = self._law, self._normaliser.centre.new_tensor
        with torch.no_grad():
            seen, size = law.columns.embed(tensor(observations)), law.window.size
            known = (
                (seen - self._normaliser.centre[:size]) / self._normaliser.radius[:size]
            ).abs() < _WILD
            self.missing = (~known).any(1).cpu().numpy()
            previous = None if self.previous is None else tensor(self.previous)
            if self._state is not None and previous is not None:
                state = self._advance(self._state, seen, known, previous)
            elif known.all():
                state = self._begin(seen, previous)
            else:
                return np.full((len(seen), law.window.actions), np.nan)
            self._state, ahead = state, state - self._state_shift
            for action in self._pending:
                ahead = self._plant.step(ahead, action - self._action_shift)
            low, high = law.requirements.ends(observations.shape[1])
            self.beyond_limits = ((observations < low) | (observations > high)).any(1)
            return (law.policy(ahead) + self._action_shift).cpu().numpy()

    def _begin(self, seen: Tensor, action: Tensor | None) -> Tensor:
        """If the policy would hold this state, and another action does, a load explains that."""
        law, (low, high) = self._law, self._law.problem.bounds
        held = self._normaliser.action_centre.expand(len(seen), -1) if action is None else action
        state, self._pending = law.window.at_rest(seen, held), deque([held] * law.window.dead_time)
        self._state_shift, self._action_shift = torch.zeros_like(state), torch.zeros_like(held)
        if action is not None:
            wanted = law.policy(state)
            holds = self._is_still(state, self._plant.step(state, wanted))
            self._action_shift = (action - wanted) * (holds & (wanted > low) & (wanted < high))
        return state

    def _is_still(self, state: Tensor, arrival: Tensor) -> Tensor:
        sensors = list(self._law.window.sensors)
        return ((arrival - state).abs() / self._normaliser.radius < _STILL + self._law.noise)[
            :, sensors
        ].all(1, keepdim=True)

    def _advance(self, state: Tensor, seen: Tensor, known: Tensor, previous: Tensor) -> Tensor:
        """The next state, with the model's forecast in place of a missing reading."""
        law, normaliser = self._law, self._normaliser
        self._pending.append(previous)
        action = self._pending.popleft()
        shifted = self._plant.step(state - self._state_shift, action - self._action_shift)
        expected = shifted + self._state_shift
        arrival = law.window.advance(state, action, seen.where(known, expected[:, : seen.shape[1]]))
        error, unshifted = (
            (arrival - forecast) / normaliser.radius * law.driven
            for forecast in (expected, self._plant.step(state, action))
        )
        # A shift that plainly worsens the forecast was a wrong guess, or its load has gone.
        wrong = error.norm(dim=1) > _PLAINLY * unshifted.norm(dim=1) + law.noise.norm()
        kept = ~wrong[:, None]
        self._state_shift, self._action_shift = self._state_shift * kept, self._action_shift * kept
        error = error * (self._is_still(state, arrival) & kept)
        by_state, by_action = (error @ law.shift_for_error).split(
            [state.shape[1], action.shape[1]], 1
        )
        self._state_shift = _moved(self._state_shift, by_state, normaliser.radius, _MAX_STATE_SHIFT)
        self._action_shift = _moved(
            self._action_shift, by_action, normaliser.action_radius, _MAX_ACTION_SHIFT
        )
        return arrival


def _moved(shift: Tensor, change: Tensor, radius: Tensor, most: float) -> Tensor:
    return (shift / radius + change).clamp(-most, most) * radius

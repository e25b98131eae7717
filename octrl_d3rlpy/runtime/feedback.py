"""A feedback law behind a window on the past, a dead-time predictor, and a load's shift."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..numerics.batches import Array, Mask
from ..observers.window import Window
from ..records import record
from ..signals.columns import Columns
from .actions import ActionSet
from .batch_controller import BatchController
from .delays import DelayLine
from .functions import embed
from .levels import Levels
from .one_step import OneStepModel

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: The most half-ranges that a sensor may move in a step, beyond its noise, while the shift adapts.
#: On a fast path an error is the model's, and no load.
STILL = 0.02
#: A shift is dropped as wrong if it multiplies a step's error by more than this, beyond the noise.
PLAINLY = 2.0
#: An action within this share of its range of a bound is at it: a guard against rounding.
SATURATED = 1e-4
#: The largest shift of a state, in half-ranges, which bounds its wind-up.
MAX_STATE_SHIFT = 1.0
#: The largest shift of an action, in half-ranges: its whole logged range.
MAX_ACTION_SHIFT = 2.0
#: Half-ranges from the middle of the data at which a reading is a fault, and counts as missing.
WILD = 1e3


@record("Feedback")
@dataclass(frozen=True)
class Feedback:
    """What the controllers of one feedback law share.

    Attributes:
        law: A `Law`; or, where it need not be exported, any function of the model's states.
            None in a model file, which holds the law in another form.
        bounds: The lowest and the highest actions, shape (2, m).
        max_change: Of each action in a step; infinite if it is free.
        ends: The limits on each column of an observation, shape (2, columns).
        shift_for_error: Maps a step's normalised error to a change of the shifts, shape (d, d + m).
        noise: The most that each normalised column's step errs by without a load.
        driven: 1 for each column that the model predicts, and 0 for the rest.
        levels: Of the actions that have only a few.
        patience: The steps for which a plant must have been still before the shift adapts.
    """

    columns: Columns
    law: Callable[[Array], Array] | None
    model: OneStepModel
    window: Window
    bounds: Array
    max_change: Array
    ends: Array
    shift_for_error: Array
    noise: Array
    driven: Array
    levels: Levels | None = None
    patience: int = 0

    @property
    def actions(self) -> ActionSet:
        return ActionSet(self.bounds, self.max_change, self.levels)

    def plain(self) -> Self:
        """With no shift for loads: no step then counts as still."""
        return replace(
            self, noise=np.full(len(self.noise), -1.0), shift_for_error=0 * self.shift_for_error
        )

    def start(self, action: Array | None) -> "FeedbackController":
        return FeedbackController(self, action)


class FeedbackController(BatchController):
    """With a true model and no load it takes the law's own actions."""

    # The steps for which each plant has been still.
    _stillness: Array | int = 0

    def __init__(self, feedback: Feedback, action: Array | None = None) -> None:
        super().__init__(feedback.bounds, feedback.max_change, action, feedback.levels)
        self._feedback, self._model, self._window = feedback, feedback.model, feedback.window
        assert feedback.law is not None
        self._law = feedback.law
        self._state: Array | None = None
        self._pending: DelayLine[Array] = DelayLine()
        self._state_shift = self._action_shift = np.zeros(0)

    @property
    def off_data(self) -> Mask:
        return np.zeros(1, bool) if self._state is None else self._model.is_off_data(self._state)

    def memory(self) -> list[tuple[Array, Array | float]]:
        assert self._state is not None and self.previous is not None
        return [
            *((part, self._model.radius) for part in (self._state, self._state_shift)),
            *(
                (part, self._model.action_radius)
                for part in (self._action_shift, self.previous, *self._pending)
            ),
        ]

    def resume(self, memory: list[Array]) -> None:
        self._state, self._state_shift, self._action_shift, self.previous, *pending = memory
        self._pending, self.is_guarded = DelayLine(pending), False

    def _act(self, observations: Array) -> Array:
        feedback, model, size = self._feedback, self._model, self._window.size
        seen = embed(observations, feedback.columns.angles)
        known = np.abs((seen - model.centre[:size]) / model.radius[:size]) < WILD
        self.missing = ~known.all(1)
        if self._state is not None and self.previous is not None:
            state = self._advance(self._state, seen, known, self.previous)
        elif known.all():
            state = self._begin(seen, self.previous)
        elif feedback.columns.choices and self.previous is None:  # The logs' commonest.
            return np.eye(self._window.actions)[[model.action_centre.argmax()] * len(seen)]
        else:
            return np.full((len(seen), self._window.actions), np.nan)
        self._state, ahead = state, state - self._state_shift
        for action in self._pending:
            ahead = model.step(ahead, action - self._action_shift)
        low, high = feedback.ends
        self.beyond_limits = ((observations < low) | (observations > high)).any(1)
        return self._law(ahead) + self._action_shift

    def _begin(self, seen: Array, action: Array | None) -> Array:
        """If the law would hold this state, and another action does, a load explains that."""
        window, (low, high) = self._window, self._feedback.bounds
        held = np.tile(self._model.action_centre, (len(seen), 1)) if action is None else action
        state, self._pending = window.at_rest(seen, held), DelayLine.holding(held, window.dead_time)
        self._state_shift, self._action_shift = np.zeros_like(state), np.zeros_like(held)
        if action is not None:
            wanted = self._law(state)
            holds = self._is_still(state, self._model.step(state, wanted))
            is_free = np.minimum(wanted - low, high - wanted) > SATURATED * (high - low)
            self._action_shift = (action - wanted) * (holds & is_free)
        return state

    def _is_still(self, state: Array, arrival: Array) -> Mask:
        still = np.abs(arrival - state) / self._model.radius < STILL + self._feedback.noise
        return still[:, self._window.sensors].all(1, keepdims=True)

    def _advance(self, state: Array, seen: Array, known: Mask, previous: Array) -> Array:
        """The next state, with the model's forecast in place of a missing reading."""
        feedback, model, d = self._feedback, self._model, state.shape[1]
        action = self._pending.push(previous)
        is_shifted = self._state_shift.any() or self._action_shift.any()
        if self.is_guarded and not is_shifted and known.all():
            arrival = self._window.advance(state, action, seen)
            stillness = (self._stillness + 1) * self._is_still(state, arrival)
            if (stillness <= feedback.patience).all():  # Nothing would come of a forecast.
                self._stillness = stillness
                return arrival
        shifted = model.step(state - self._state_shift, action - self._action_shift)
        expected = shifted + self._state_shift
        seen = np.where(known, seen, expected[:, : seen.shape[1]])
        arrival = self._window.advance(state, action, seen)
        error = (arrival - expected) / model.radius * feedback.driven
        if self.is_guarded:
            # A shift that plainly worsens the forecast was a wrong guess, or its load has gone.
            unshifted = model.step(state, action) if is_shifted else shifted
            plain = (arrival - unshifted) / model.radius * feedback.driven
            kept = ~(_norm(error) > PLAINLY * _norm(plain) + _norm(feedback.noise))
            self._state_shift, self._action_shift = (
                self._state_shift * kept,
                self._action_shift * kept,
            )
            self._stillness = (self._stillness + 1) * self._is_still(state, arrival)
            error = error * ((self._stillness > feedback.patience) & kept)
        change = error @ feedback.shift_for_error
        self._state_shift = _moved(self._state_shift, change[:, :d], model.radius, MAX_STATE_SHIFT)
        self._action_shift = _moved(
            self._action_shift, change[:, d:], model.action_radius, MAX_ACTION_SHIFT
        )
        return arrival


def _norm(rows: Array) -> Array:
    return np.sqrt((rows**2).sum(-1, keepdims=True))


def _moved(shift: Array, change: Array, radius: Array, most: float) -> Array:
    return (shift / radius + change).clip(-most, most) * radius

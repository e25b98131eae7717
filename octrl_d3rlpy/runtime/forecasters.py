"""Predictors of the next readings, which run beside a controller. All is in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.affine import Affine
from ..numerics.batches import Array, Mask, with_one
from ..observers.window import Window
from ..records import record
from ..signals.columns import Columns
from .functions import embed, restore
from .one_step import OneStepModel
from .scales import Scales
from .state_space import StateSpace

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: The share of its error that a one-step model takes for a load in each row.
LOAD_RATE = 1 / 32
#: The same while it settles.
SETTLING_RATE = 1 / 4

Memory = tuple[Array, ...]


@record("StateSpaceForecaster")
@dataclass(frozen=True)
class StateSpaceForecaster:
    """The steady Kalman predictor of a model that has a load for each sensor among its states.

    Attributes:
        resting: Maps 1 and a normalised observation's sensors, disturbances and drive to the state
            of a plant at rest.
        holding: Maps the same, without the drive, to the normalised action that goes with it.
    """

    scales: Scales
    model: StateSpace
    resting: Array
    holding: Array

    @property
    def columns(self) -> Columns:
        return self.scales.columns

    @property
    def dead_time(self) -> int:
        return self.model.dead_time

    @cached_property
    def _sensors(self) -> tuple[Array, Array]:
        return self.scales.outputs(self.scales.centre), self.scales.outputs(self.scales.spread)

    @cached_property
    def _gain(self) -> Array:
        return (self.model.innovation_gain / self._sensors[1]).T

    def _rows(self, observations: Array) -> Array:
        return self.scales.near(self.scales.normalise(observations), 0.0)

    def _known(self, observations: Array) -> Array:
        rows = self._rows(observations)
        return with_one(np.hstack([self.scales.outputs(rows), self.scales.disturbances(rows)]))

    def likely_actions(self, observations: Array) -> Array:
        return self.scales.denormalise_actions(self._known(observations) @ self.holding)

    def begin(self, observations: Array, actions: Array) -> Memory:
        drive = self.model.drive(self.scales.normalise_actions(actions))
        x = np.hstack([self._known(observations), drive]) @ self.resting
        return self.model.features(x, self.scales.disturbances(self._rows(observations))), 0 * x

    def forecast(self, memory: Memory, actions: Array, observations: Array) -> tuple[Array, Memory]:
        """Given the actions that reached the plant, and the new row's disturbances."""
        scales, given, p = self.scales.batched, observations[:, :0], len(self._gain)
        if scales.columns.disturbances:
            given = scales.disturbances(self._rows(observations))
        found = self._advance(*memory, scales.normalise_actions(actions), given)
        return found[:, :p], (found[:, p:],)

    @cached_property
    def _advance(self) -> Callable[..., Array]:
        """`_advanced`, as a table if the model is linear."""
        model, given = self.model, len(self.columns.disturbances)
        if not model.is_linear:
            return self._advanced

        def advanced(features: Array, *others: Array) -> Array:
            return self._advanced(with_one(features[:, 1:]), *others)

        return Affine.of(advanced, (model.linear_size, model.order, len(model.gain), given))

    def _advanced(self, features: Array, correction: Array, u: Array, given: Array) -> Array:
        """The next readings and features, side by side."""
        model, (centre, spread) = self.model, self._sensors
        features = model.features(model.step(features, model.drive(u)) + correction, given)
        return np.concatenate([centre + spread * model.output(features), features], 1)

    def correct(
        self, memory: Memory, observations: Array, errors: Array, is_settling: Mask, spike: Array
    ) -> Memory:
        """Takes in the errors of a forecast, shape (plants, copies of each, sensors)."""
        return memory[0], errors.reshape(len(memory[0]), -1).dot(self._gain)


@record("OneStepForecaster")
@dataclass(frozen=True)
class OneStepForecaster:
    """A one-step model, plus the running mean of its errors, which stands for a steady load."""

    columns: Columns
    model: OneStepModel
    window: Window

    @property
    def dead_time(self) -> int:
        return self.window.dead_time

    @cached_property
    def _sensors(self) -> list[int]:
        return list(self.columns.sensors)

    def likely_actions(self, observations: Array) -> Array:
        return np.tile(self.model.action_centre, (len(observations), 1))

    def begin(self, observations: Array, actions: Array) -> Memory:
        states = self.window.at_rest(embed(observations, self.columns.angles), actions)
        return states, np.zeros((len(states), len(self._sensors)))

    def forecast(self, memory: Memory, actions: Array, observations: Array) -> tuple[Array, Memory]:
        states, load = memory
        arrivals = self.model.step(states, actions)[:, : self.window.size]
        expected = restore(arrivals, self.columns.angles)[:, self._sensors] + load
        return expected, (states, load, actions)

    def correct(
        self, memory: Memory, observations: Array, errors: Array, is_settling: Mask, spike: Array
    ) -> Memory:
        states, load, actions = memory
        seen = embed(observations, self.columns.angles).repeat(errors.shape[1], 0)
        rate = np.where(is_settling, SETTLING_RATE, LOAD_RATE)[:, None, None]
        rate = rate / np.maximum(np.abs(errors) / spike, 1)  # A knock is no load.
        load = load + (rate * errors).reshape(load.shape)
        return self.window.advance(states, actions, seen), load


Forecaster = StateSpaceForecaster | OneStepForecaster

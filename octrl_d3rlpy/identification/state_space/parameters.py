"""Which weights of a state-space model are free, and those weights as one vector."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Array, Index, Mask
from ...runtime.state_space import StateSpace

# Prior standard deviation of a hidden unit's weights on white states. More allows sharper bends.
_UNIT_SPREAD = 3.0
# Prior standard deviation of the weight of each bend in an actuator's curve, whose slope is 1 with
# no bends. Less keeps the curve straighter.
_CURVE_SPREAD = 0.3


class Nonlinearities(NamedTuple):
    """Where the nonlinearities may act; nowhere by default.

    Attributes:
        actuator: A curve on each action: a Hammerstein model.
        sensor: The hidden units feed the output: a Wiener model.
        drift: They feed f.
        gain: They feed G.
    """

    actuator: bool = False
    sensor: bool = False
    drift: bool = False
    gain: bool = False


@dataclass(frozen=True)
class Parameters:
    """The weights of a model as one vector. Its last ``loads`` states answer only the readings."""

    template: StateSpace
    structure: Nonlinearities
    loads: int = 0

    @cached_property
    def columns(self) -> tuple[Index, Index, Index]:
        """The features on which the drift, the gain and the sensor have free weights."""
        linear = np.arange(self.template.linear_size)
        units = len(linear) + np.arange(len(self.template.units))
        on_sensor, on_drift, on_gain = (units if on else units[:0] for on in self.structure[1:])
        return np.append(linear, on_drift), np.append(0, on_gain), np.append(linear, on_sensor)

    def _blocks(self, model: StateSpace) -> list[Array]:
        drift, gain, sensor = self.columns
        return [
            np.hstack([model.drift[:, drift], *model.gain[:, :, gain], model.innovation_gain]),
            model.sensor[:, sensor],
            model.units,
            model.curve if self.structure.actuator else model.curve[:0],
        ]

    @cached_property
    def slices(self) -> list[slice]:
        """Of the weights of the step, the sensor, the hidden units and the actuator's curve."""
        ends = np.cumsum([0, *(block.size for block in self._blocks(self.template))])
        return [slice(*pair) for pair in pairwise(ends)]

    def vector(self, model: StateSpace) -> Array:
        return np.concatenate([block.ravel() for block in self._blocks(model)])

    def model(self, vector: Array) -> StateSpace:
        old, (on_drift, on_gain, on_sensor) = self.template, self.columns
        step, sensed, units, curve = (vector[part] for part in self.slices)
        drift, gain, sensor = old.drift.copy(), old.gain.copy(), old.sensor.copy()
        cuts = len(on_drift) + len(on_gain) * np.arange(len(gain) + 1)
        drift[:, on_drift], *gains, k = np.split(step.reshape(old.order, -1), cuts, axis=1)
        gain[:, :, on_gain], sensor[:, on_sensor] = gains, sensed.reshape(len(sensor), -1)
        curve = curve.reshape(old.curve.shape) if len(curve) else old.curve
        return StateSpace(
            drift, gain, sensor, units.reshape(old.units.shape), curve, k, old.dead_time
        )

    @cached_property
    def in_gain(self) -> Mask:
        """Which of the weights belong to K."""
        marked = np.full_like(self.template.innovation_gain, np.nan)
        return np.isnan(self.vector(replace(self.template, innovation_gain=marked)))

    @cached_property
    def is_free(self) -> Mask:
        """Which of the weights a fit may move: all but those of the loads' own step."""
        drift, gain = self.template.drift.copy(), self.template.gain.copy()
        drift[len(drift) - self.loads :] = gain[:, len(drift) - self.loads :] = np.nan
        return ~np.isnan(self.vector(replace(self.template, drift=drift, gain=gain)))

    def prior(self, steps: Array) -> Array:
        """The precision of each weight, given the size of each state's usual step.

        It is flat on the linear part, and expects a hidden unit to do about as much as that does.
        """
        like = self.template
        on_units = np.arange(like.drift.shape[1]) >= like.linear_size
        on_steps = on_units / steps[:, None] ** 2
        return self.vector(
            StateSpace(
                drift=on_steps,
                gain=np.broadcast_to(on_steps, like.gain.shape),
                sensor=np.broadcast_to(on_units * 1.0, like.sensor.shape),
                units=np.full_like(like.units, _UNIT_SPREAD**-2),
                curve=np.full_like(like.curve, _CURVE_SPREAD**-2),
                innovation_gain=np.zeros_like(like.innovation_gain),
                dead_time=0,
            )
        )

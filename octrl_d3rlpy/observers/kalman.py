"""The extended Kalman filter, with constant unmeasured loads among its states.

As many loads as sensors make a predictive controller free of offset: Pannocchia and Rawlings,
"Disturbance models for offset-free model-predictive control" (2003).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..numerics.batches import Array, solve, times, transposed


class InnovationModel(Protocol):
    """``x' = f(x, d) + G(x, d) v + K e`` and ``y = h(x, d) + e``, as `StateSpace` documents it."""

    @property
    def innovation_gain(self) -> Array: ...

    def features(self, x: Array, d: Array) -> Array: ...

    def output(self, features: Array) -> Array: ...

    def output_slopes(self, features: Array) -> tuple[Array, Array]: ...

    def tangent(self, features: Array, drive: Array) -> Any: ...


class Belief(NamedTuple):
    """What is known of a batch of plants.

    Attributes:
        mean: The state and then the loads, shape (batch, n + k).
        covariance: Shape (batch, n + k, n + k).
    """

    mean: Array
    covariance: Array


class Correction(NamedTuple):
    """A belief that has taken in a reading.

    Attributes:
        belief: After the reading.
        noise_estimate: What the reading says of the next step's process noise, shape (batch, n).
        gain: K, with zeros for the sensors that gave no reading.
        slopes: Of the output by the state and the loads, shape (batch, p, n + k).
    """

    belief: Belief
    noise_estimate: Array
    gain: Array
    slopes: Array


@dataclass(frozen=True)
class KalmanFilter:
    """A filter for a batch of plants.

    Attributes:
        model: Of the plant.
        noise: The variance of each sensor's innovation, shape (p,).
        on_drive: How each load adds to the drive, shape (m, k).
        on_output: How each adds to the output, shape (p, k).
        drift: The variance of each load's change in a step, shape (k,).
    """

    model: InnovationModel
    noise: Array
    on_drive: Array
    on_output: Array
    drift: Array

    @classmethod
    def without_loads(cls, model: InnovationModel, noise: Array, actions: int) -> "KalmanFilter":
        return cls(model, noise, np.zeros((actions, 0)), np.zeros((len(noise), 0)), np.zeros(0))

    def split(self, mean: Array) -> tuple[Array, Array, Array]:
        """The state, and what the loads add to the drive and to the output."""
        n = len(self.model.innovation_gain)
        return mean[:, :n], mean[:, n:] @ self.on_drive.T, mean[:, n:] @ self.on_output.T

    def correct(self, belief: Belief, readings: Array, disturbances: Array) -> Correction:
        """Takes in readings of shape (batch, p), in which NaN marks a missing one."""
        (x, _, offset), seen = self.split(belief.mean), np.isfinite(readings)
        features, n = self.model.features(x, disturbances), x.shape[1]
        errors = np.where(seen, readings - self.model.output(features) - offset, 0.0)
        slopes = np.empty((*readings.shape, belief.mean.shape[1]))
        slopes[..., :n], slopes[..., n:] = self.model.output_slopes(features)[0], self.on_output
        slopes *= seen[..., None]
        cross = belief.covariance @ transposed(slopes)
        spread = slopes @ cross + np.diag(self.noise)
        weighted = solve(spread, errors)
        corrected = Belief(
            belief.mean + times(cross, weighted),
            belief.covariance - cross @ np.linalg.solve(spread, transposed(cross)),
        )
        gain = self.model.innovation_gain * seen[:, None]
        return Correction(corrected, times(gain, self.noise * weighted), gain, slopes)

    def predict(self, correction: Correction, drive: Array, disturbances: Array) -> Belief:
        """Moves on by one row, under the drive that reached the plant in it."""
        (mean, covariance), noise_estimate, gain, slopes = correction
        x, load, _ = self.split(mean)
        tangent, n = (
            self.model.tangent(self.model.features(x, disturbances), drive + load),
            x.shape[1],
        )
        step = np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1))
        step[:, :n] = (
            np.concatenate([tangent.state, tangent.drive @ self.on_drive], 2) - gain @ slopes
        )
        covariance = step @ covariance @ transposed(step)
        unseen = self.model.innovation_gain - gain
        covariance[:, :n, :n] += unseen * self.noise @ transposed(unseen)
        covariance[:, n:, n:] += np.diag(self.drift)
        mean = np.hstack([tangent.arrival + noise_estimate, mean[:, n:]])
        return Belief(mean, (covariance + transposed(covariance)) / 2)

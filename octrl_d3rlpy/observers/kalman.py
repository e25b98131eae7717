"""The extended Kalman filter, with constant unmeasured loads among its states.

As many loads as sensors make a predictive controller free of offset: Pannocchia and Rawlings,
"Disturbance models for offset-free model-predictive control" (2003).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..numerics.affine import Affine
from ..numerics.batches import Array, every, times, transposed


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
        gain: K, with zeros for the sensors that gave no reading. Like the slopes, it may have
            one entry for the whole batch.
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
        loads = mean[:, (n := len(self.model.innovation_gain)) :]
        return mean[:, :n], loads.dot(self.on_drive.T), loads.dot(self.on_output.T)

    @cached_property
    def _sensor_covariance(self) -> Array:
        return np.diag(self.noise)

    @cached_property
    def _still(self) -> tuple[Array, Array]:
        """The step's slopes and its noise, for a batch of one whose state does not move."""
        variances = np.append(np.zeros(len(self.model.innovation_gain)), self.drift)
        return np.eye(len(variances))[None], np.diag(variances)[None]

    def correct(self, belief: Belief, readings: Array, disturbances: Array) -> Correction:
        """Takes in readings of shape (batch, p), in which NaN marks a missing one."""
        mean, covariance = belief
        errors, gain, slopes = self._sensed(mean, readings, disturbances)
        cross = covariance @ transposed(slopes)
        sides = np.concatenate([transposed(cross), errors[..., None]], 2)
        weighted = np.linalg.solve(slopes @ cross + self._sensor_covariance, sides)
        changes = cross @ weighted
        corrected = Belief(mean + changes[..., -1], covariance - changes[..., :-1])
        return Correction(corrected, times(gain, self.noise * weighted[..., -1]), gain, slopes)

    def predict(self, correction: Correction, drive: Array, disturbances: Array) -> Belief:
        """Moves on by one row, under the drive that reached the plant in it."""
        mean, step, noise = self._moved(correction, drive, disturbances)
        covariance = step @ correction.belief.covariance @ transposed(step) + noise
        return Belief(mean, (covariance + transposed(covariance)) / 2)

    def update(
        self, last: Correction, drive: Array, earlier: Array, readings: Array, disturbances: Array
    ) -> Correction:
        """`predict` under the ``earlier`` disturbances, and then `correct`."""
        return self.correct(self.predict(last, drive, earlier), readings, disturbances)

    def _sensed(self, mean: Array, readings: Array, disturbances: Array) -> tuple[Array, ...]:
        """The readings' errors, and the last two fields of a `Correction`."""
        (x, _, offset), seen = self.split(mean), np.isfinite(readings)
        features, n = self.model.features(x, disturbances), x.shape[1]
        errors = np.where(seen, readings - self.model.output(features) - offset, 0.0)
        slopes = np.empty((*readings.shape, mean.shape[1]))
        slopes[..., :n], slopes[..., n:] = self.model.output_slopes(features)[0], self.on_output
        return errors, self.model.innovation_gain * seen[:, None], slopes * seen[..., None]

    def _moved(
        self, correction: Correction, drive: Array, disturbances: Array
    ) -> tuple[Array, ...]:
        """The next mean, the slopes of its error by the last one's, and the noise that is added."""
        (mean, _), noise_estimate, gain, slopes = correction
        x, load, _ = self.split(mean)
        tangent = self.model.tangent(self.model.features(x, disturbances), drive + load)
        n, unseen = x.shape[1], self.model.innovation_gain - gain
        step, noise = (part.repeat(len(mean), 0) for part in self._still)
        step[:, :n] = (
            np.concatenate([tangent.state, tangent.drive @ self.on_drive], 2) - gain @ slopes
        )
        noise[:, :n, :n] = unseen * self.noise @ transposed(unseen)
        return np.concatenate([tangent.arrival + noise_estimate, mean[:, n:]], 1), step, noise


class _Joint(NamedTuple):
    """What a linear filter foresees of a row, as a matrix ``left @ P @ right + noise``.

    Its rows are the errors of the readings, the state with the loads, and the next step's process
    noise. Its columns are their covariances with the first two of those, and lastly their means.

    Attributes:
        means: That last column, in which the readings are taken from what is expected of them.
        gain: With ``slopes``, those of each `Correction`.
    """

    left: Array
    right: Array
    noise: Array
    means: Affine
    gain: Array
    slopes: Array


@dataclass(frozen=True)
class LinearKalmanFilter(KalmanFilter):
    """The same for a linear model, which is linearised once for all rows that lack no reading.

    Attributes:
        disturbances: How many the model has.
    """

    disturbances: int

    @cached_property
    def _joint(self) -> _Joint:
        (n, p), given = self.model.innovation_gain.shape, self.disturbances
        sizes = (size := n + len(self.drift)), n, len(self.on_drive), given, p, given
        zeros = [np.zeros((1, each)) for each in sizes]
        _, gain, slopes = self._sensed(zeros[0], *zeros[4:])

        def moved(mean: Array, noise_estimate: Array, *inputs: Array) -> tuple[Array, ...]:
            belief = Belief(mean, np.zeros(0))
            return self._moved(Correction(belief, noise_estimate, gain, slopes), *inputs)

        def means(*parts: Array) -> Array:
            mean = moved(*parts[:4])[0]
            return np.hstack([-self._sensed(mean, *parts[4:])[0], mean, 0 * mean[:, :n]])

        _, step, drift = moved(*zeros[:4])
        rows = np.vstack([slopes[0], np.eye(size + n, size)])
        columns = np.vstack([slopes[0], np.eye(size + 1, size)])
        noise = rows @ drift @ columns.T
        noise[0, :p, :p] += self._sensor_covariance
        noise[0, -n:, :p] = gain[0] * self.noise
        right = transposed(columns @ step).copy()
        return _Joint(rows @ step, right, noise, Affine.of(means, sizes), gain, slopes)

    def update(
        self, last: Correction, drive: Array, earlier: Array, readings: Array, disturbances: Array
    ) -> Correction:
        """Conditions the `_Joint` on one reading after another."""
        left, right, noise, means, gain, slopes = self._joint
        # The last row's slopes are zero for a sensor that gave no reading in it.
        was_read = last.slopes is slopes or every(last.slopes == slopes)
        if not (was_read and every(np.isfinite(readings))):
            return super().update(last, drive, earlier, readings, disturbances)
        (mean, covariance), (_, p, size) = last.belief, slopes.shape
        joint = left @ covariance @ right + noise
        joint[..., -1] = means(mean, last.noise_estimate, drive, earlier, readings, disturbances)
        for i in range(p):
            row = joint[:, i : i + 1]
            joint -= joint[..., i : i + 1] @ (row / row[..., i : i + 1])
        belief = Belief(joint[:, p : p + size, -1], joint[:, p : p + size, p:-1])
        return Correction(belief, joint[:, p + size :, -1], gain, slopes)

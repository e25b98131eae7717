"""An action-affine state-space model in innovation form, on normalised signals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..numerics.batches import Array, product, with_one
from ..records import record

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: Where an actuator's curve may bend, in half-ranges from the middle of the logged actions.
KNOTS = np.linspace(-0.75, 0.75, 7)
#: The width over which each bend is rounded, in half-ranges, so that the curve has a slope there.
BEND = 0.1
#: Spreads within which simulated states are held, so that an unstable model cannot overflow.
#: A reading beyond it counts as missing.
FAR = 1e3


def hinges(u: Array) -> Array:
    """Smoothed ``|u - knot|``, shape (..., m, knots)."""
    return np.sqrt((u[..., None] - KNOTS) ** 2 + BEND**2)


class Tangent(NamedTuple):
    """The next state with its derivatives, for a batch.

    Attributes:
        arrival: Shape (..., n).
        state: By the state, shape (..., n, n).
        drive: By the drive, shape (..., n, m).
        units: By the argument of each hidden unit, shape (..., n, units).
    """

    arrival: Array
    state: Array
    drive: Array
    units: Array


@record("StateSpace")
@dataclass(frozen=True)
class StateSpace:
    """``x' = f(x, d) + G(x, d) v + K e`` and ``y = h(x, d) + e``, where v is the drive.

    The drive is the action of ``dead_time`` rows ago, through the actuator's curve. All of f, G and
    h are linear in the features ``[1, x, d, tanh(units @ [1, x, d])]``, so the nonlinear part is a
    bounded correction, and a model with no units is linear.

    Attributes:
        drift: The weights of f, shape (n, features).
        gain: Those of G, shape (m, n, features); zero on x and d.
        sensor: Those of h, shape (p, features).
        units: Shape (units, 1 + n + disturbances).
        curve: The weights of the `hinges` that are added to each action, shape (m, knots).
        innovation_gain: K, shape (n, p).
        dead_time: In rows.
    """

    drift: Array
    gain: Array
    sensor: Array
    units: Array
    curve: Array
    innovation_gain: Array
    dead_time: int

    @classmethod
    def linear(cls, drift: Array, b: Array, sensor: Array, k: Array, dead_time: int) -> Self:
        """From the weights of ``[1, x, d]`` in the next state and the output, and from B and K."""
        gain = np.zeros((b.shape[1], *drift.shape))
        gain[:, :, 0] = b.T
        return cls(drift, gain, sensor, drift[:0], np.zeros((len(gain), len(KNOTS))), k, dead_time)

    @property
    def order(self) -> int:
        return len(self.drift)

    @property
    def linear_size(self) -> int:
        """The number of features before the hidden units."""
        return self.units.shape[1]

    @property
    def spectral_radius(self) -> float:
        """Of the linear part."""
        return float(np.abs(np.linalg.eigvals(self.drift[:, 1 : 1 + self.order])).max())

    @cached_property
    def is_linear(self) -> bool:
        return not (len(self.units) or self._is_curved)

    @cached_property
    def _is_curved(self) -> bool:
        return bool(self.curve.any())

    @cached_property
    def _weights(self) -> Array:
        """Of f and each column of G, shape (1 + m, n, features)."""
        return np.concatenate([self.drift[None], self.gain])

    def features(self, x: Array, d: Array) -> Array:
        """The disturbances are broadcast to the states' batch."""
        first, features = self.linear_size, np.empty((*x.shape[:-1], self.drift.shape[1]))
        features[..., 0], features[..., 1 : 1 + self.order] = 1, x
        features[..., 1 + self.order : first] = d
        if len(self.units):
            flat = features.reshape(-1, features.shape[-1])
            flat[:, first:] = np.tanh(flat[:, :first] @ self.units.T)
        return features

    def drive(self, u: Array) -> Array:
        return u + self._along_curve(hinges(u)) if self._is_curved else u

    def drive_slope(self, u: Array) -> Array:
        if not self._is_curved:
            return np.ones(u.shape)
        return 1 + self._along_curve((u[..., None] - KNOTS) / hinges(u))

    def _along_curve(self, bends: Array) -> Array:
        return np.einsum("...k,...k->...", bends, self.curve)

    def _terms(self, features: Array) -> Array:
        flat = product(features, self._weights.reshape(-1, features.shape[-1]).T)
        return flat.reshape(*features.shape[:-1], -1, self.order)

    def step(self, features: Array, drive: Array) -> Array:
        """The expected next state."""
        terms = self._terms(features)
        return terms[..., 0, :] + (drive[..., None, :] @ terms[..., 1:, :])[..., 0, :]

    def output(self, features: Array) -> Array:
        return product(features, self.sensor.T)

    def unroll(self, x: Array, drives: Array, disturbances: Array, readings: Array | None) -> Array:
        """The features along runs, time first: of the predictor given readings, and else free.

        This is `step` in a loop, with all that can be taken out of it, since a fit lives here.
        """
        n, first, drift = self.order, self.linear_size, self.drift
        features = np.ones((*drives.shape[:2], drift.shape[1]))
        features[..., 1 + n : first], forcing = disturbances, drives @ self.gain[:, :, 0]
        if readings is not None:
            drift = drift - self.innovation_gain @ self.sensor
            forcing += readings @ self.innovation_gain.T
        varying = [(j, g.T.copy()) for j, g in enumerate(self.gain[:, :, first:]) if g.any()]
        drift, units = drift.T.copy(), self.units.T.copy()
        for row, push, v in zip(features, forcing, drives.swapaxes(1, 2)[..., None], strict=True):
            row[:, 1 : 1 + n] = x
            if units.size:
                row[:, first:] = hidden = np.tanh(row[:, :first] @ units)
            x = row @ drift + push
            for j, weights in varying:
                x += hidden @ weights * v[j]
        return np.nan_to_num(features, copy=False, nan=FAR).clip(-FAR, FAR, out=features)

    def tangent(self, features: Array, drive: Array) -> Tangent:
        n, first, terms = self.order, self.linear_size, self._terms(features)
        blocks = self._weights[:, :, first:]
        mixed = product(with_one(drive), blocks.reshape(len(blocks), -1))
        units = mixed.reshape(*drive.shape[:-1], *blocks.shape[1:]) * self._slopes(features)
        return Tangent(
            terms[..., 0, :] + (drive[..., None, :] @ terms[..., 1:, :])[..., 0, :],
            self.drift[:, 1 : 1 + n] + product(units, self.units[:, 1 : 1 + n]),
            terms[..., 1:, :].swapaxes(-1, -2),
            units,
        )

    def mean_tangent(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        """A, B and C, averaged over states, with their delayed actions and their disturbances."""
        features = self.features(x, d)
        tangent, c = self.tangent(features, self.drive(u)), self.output_slopes(features)[0]
        b = tangent.drive * self.drive_slope(u)[:, None]
        return tangent.state.mean(0), b.mean(0), c.mean(0)

    def output_slopes(self, features: Array) -> tuple[Array, Array]:
        """The output's derivatives by the state, and by the argument of each hidden unit."""
        states = slice(1, 1 + self.order)
        units = self.sensor[:, self.linear_size :] * self._slopes(features)
        return self.sensor[:, states] + product(units, self.units[:, states]), units

    def _slopes(self, features: Array) -> Array:
        return 1 - features[..., None, self.linear_size :] ** 2

    def with_units(self, units: Array) -> Self:
        """The same map with more hidden units, of zero weight."""

        def widened(weights: Array) -> Array:
            return np.concatenate([weights, np.zeros((*weights.shape[:-1], len(units)))], -1)

        drift, gain, sensor = map(widened, (self.drift, self.gain, self.sensor))
        return replace(
            self, drift=drift, gain=gain, sensor=sensor, units=np.vstack([self.units, units])
        )

    def amplified(self, factor: float, drive: Array) -> Self:
        """With so many times the gain, and the same step under this drive."""
        drift = self.drift + (1 - factor) * np.tensordot(drive, self.gain, 1)
        return replace(self, drift=drift, gain=factor * self.gain)

    def leading(self, order: int) -> Self:
        """A linear model without its later states."""
        later = slice(1 + order, 1 + self.order)
        drift, sensor = (np.delete(part, later, 1) for part in (self.drift[:order], self.sensor))
        b, k = self.gain[:, :order, 0].T, self.innovation_gain[:order]
        return self.linear(drift, b, sensor, k, self.dead_time)

    def in_basis(self, centre: Array, basis: Array) -> Self:
        """The same map on the state ``z`` for which ``x = centre + basis @ z``."""
        inverse, states = np.linalg.inv(basis), slice(1, 1 + self.order)

        def of_z(weights: Array) -> Array:
            weights = weights.copy()
            weights[..., 0] += weights[..., states] @ centre
            weights[..., states] = weights[..., states] @ basis
            return weights

        drift = of_z(self.drift)
        drift[:, 0] -= centre
        return replace(
            self,
            drift=inverse @ drift,
            gain=inverse @ self.gain,
            sensor=of_z(self.sensor),
            units=of_z(self.units),
            innovation_gain=inverse @ self.innovation_gain,
        )

"""The price of a predictor that is slow to forget its first state, or never does.

With a free first state in every segment, an unstable predictor can read the future, and seem to err
less than the sensor's noise. Integrating that state out of the likelihood adds, for each segment
and each pole z of the predictor, about ``log sum_t |z|^(2 t)``, which removes the advantage.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...numerics.batches import Array, Mask, with_one
from ...runtime.state_space import StateSpace
from .parameters import Parameters

# Radius within which a predictor's pole is forgotten in about a step, and is charged no more.
_FAST_POLE = 0.1


@dataclass(frozen=True)
class InitialStatePenalty:
    """The term, for the predictor's mean Jacobian along a run.

    Attributes:
        slopes: The mean slope of each hidden unit, times 1 and each drive; shape (1 + m, units).
        weight: The number of segments.
        length: Their mean length.
        corrected: Whether K acts. If not, and with no slopes, the term keeps the linear part of a
            nonlinear model stable, so that its bounded correction cannot run away.
    """

    slopes: Array
    weight: float
    length: int
    corrected: bool = True

    @classmethod
    def along(cls, model: StateSpace, features: Array, drives: Array, valid: Mask) -> Self:
        slopes = 1 - features[valid][:, model.linear_size :] ** 2
        count, segments = len(slopes), valid.shape[1]
        return cls(with_one(drives[valid]).T @ slopes / count, segments, max(count // segments, 1))

    def of_linear_part(self, weight: float) -> Self:
        return replace(self, slopes=0 * self.slopes, weight=weight * self.weight, corrected=False)

    def _jacobians(self, model: StateSpace) -> tuple[Array, Array]:
        """Of the predictor's step and of its output."""
        states, first = slice(1, 1 + model.order), model.linear_size
        weights = np.concatenate([model.drift[None], model.gain])[..., first:]
        a = (
            model.drift[:, states]
            + (weights * self.slopes[:, None]).sum(0) @ model.units[:, states]
        )
        c = (
            model.sensor[:, states]
            + model.sensor[:, first:] * self.slopes[0] @ model.units[:, states]
        )
        return a - model.innovation_gain @ c * self.corrected, c * self.corrected

    @property
    def _free_radius(self) -> float:
        """Within which a pole costs no more."""
        return _FAST_POLE if self.corrected else 1.0

    def _exponents(self, poles: Array) -> Array:
        return 2 * np.log(np.abs(poles).clip(self._free_radius))[:, None] * np.arange(self.length)

    def __call__(self, model: StateSpace) -> float:
        if not np.isfinite(step := self._jacobians(model)[0]).all():
            return np.inf
        return (
            self.weight
            * np.logaddexp.reduce(self._exponents(np.linalg.eigvals(step)), axis=1).sum()
        )

    def derivatives(self, parameters: Parameters, model: StateSpace) -> tuple[Array, Array]:
        """Half the gradient by the free weights, and half the Gauss-Newton Hessian."""
        (step, c), times = self._jacobians(model), np.arange(self.length)
        poles, right = np.linalg.eig(step)
        slow, left = np.abs(poles) > self._free_radius, np.linalg.pinv(right)
        exponents = self._exponents(poles[slow])
        shares = np.exp(exponents - np.logaddexp.reduce(exponents, axis=1, keepdims=True))
        means = shares @ times
        variances = shares @ times**2 - means**2
        rows = np.zeros((len(means), parameters.slices[-1].stop))
        for row, i in zip(rows, np.flatnonzero(slow), strict=True):
            by_step = (np.outer(left[i], right[:, i]) / poles[i]).real
            row[:] = parameters.vector(self._pulled_back(model, by_step, c))
        return self.weight * means @ rows, 2 * self.weight * rows.T * variances @ rows

    def _pulled_back(self, model: StateSpace, by_step: Array, c: Array) -> StateSpace:
        """A gradient by the predictor's Jacobian, as one by each weight."""
        states, first = slice(1, 1 + model.order), model.linear_size
        by_c, directions = (
            -model.innovation_gain.T @ by_step * self.corrected,
            model.units[:, states],
        )
        old = np.concatenate([model.drift[None], model.gain])
        weights, sensor, units = map(np.zeros_like, (old, model.sensor, model.units))
        weights[0, :, states], sensor[:, states] = by_step, by_c
        weights[..., first:] = by_step @ directions.T * self.slopes[:, None]
        sensor[:, first:] = by_c @ directions.T * self.slopes[0]
        units[:, states] = (old[..., first:] * self.slopes[:, None]).sum(0).T @ by_step
        units[:, states] += (model.sensor[:, first:] * self.slopes[0]).T @ by_c
        return replace(
            model,
            drift=weights[0],
            gain=weights[1:],
            sensor=sensor,
            units=units,
            curve=np.zeros_like(model.curve),
            innovation_gain=-by_step @ c.T,
        )

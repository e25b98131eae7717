"""The paths of several sensors at once, with a long autoregression for their loads.

One load reaches the sensors after different dead times. A controller that has seen it in one sensor
then seems to cause it in the next, unless the loads' model is long enough to span that. See Zhu,
"Multivariable System Identification for Process Control" (2001), chapter 7.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from ...numerics.batches import Array
from ...numerics.least_squares import residuals
from .autoregression import Autoregression
from .paths import Path
from .sensor_fit import STEPS, Changes, PathSearch, SensorModel

# The rows of a step response that a first guess follows.
_LENGTHS = (24, 72, 216)


@dataclass(frozen=True)
class _OneSensor(PathSearch):
    """With the autoregression held, and the other sensors' paths; ``rest`` is what those add."""

    noise: Autoregression
    rest: Array

    def whitened(self, model: SensorModel, changes: Array) -> Array:
        errors = self.noise.errors(self.log.centred(changes)[None], self.sensor)
        return (errors * self.log.counted).ravel()

    def errors(self, model: SensorModel) -> Array:
        return self.rest + self.whitened(model, self.unexplained(model))


@dataclass(frozen=True)
class CoupledFit:
    """Every sensor's paths; the models' own ``noise`` is empty.

    Attributes:
        shares: By which the rows count.
    """

    log: Changes
    sensors: list[SensorModel]
    shares: Array

    @classmethod
    def of(cls, log: Changes, models: list[SensorModel], weights: ArrayLike = 1.0) -> Self:
        bare = [SensorModel(model.paths, np.zeros(0)) for model in models]
        return cls(log, bare, log.counted * np.asarray(weights, float))

    @classmethod
    def started(cls, log: Changes) -> Self:
        """From the step responses of a long ARX predictor, which has no false optimum.

        Their ends are uncertain, so they are cut to several lengths.
        """
        signals = log.centred(np.vstack([log.outputs, log.inputs]))
        arx = Autoregression.fit(signals, len(log.outputs), 1.0 * log.counted, log.reach)
        steps = arx.impulse_responses(_LENGTHS[-1]).cumsum(0).transpose(1, 2, 0)
        moved = np.flatnonzero(log.inputs.any(1)).tolist()

        def like(steps: Array) -> SensorModel:
            paths = {j: Path.like(steps[j], *log.delays(j), log.radius) for j in moved}
            return SensorModel(paths, np.zeros(0))

        starts = (cls.of(log, list(map(like, steps[..., :rows]))) for rows in _LENGTHS)
        best = min((fit.improved(STEPS[0]) for fit in starts), key=lambda fit: fit.penalised)
        return best.improved(STEPS[1])

    @cached_property
    def loads(self) -> Array:
        return self.log.loads(self.sensors)

    @cached_property
    def noise(self) -> Autoregression:
        return Autoregression.fit(self.loads, len(self.loads), self.shares, self.log.reach)

    @property
    def penalised(self) -> float:
        return self.shares.sum() * self.noise.deviance + sum(map(self.log.penalty, self.sensors))

    def _one(self, sensor: int, noise: Autoregression) -> _OneSensor:
        others = self.loads * (np.arange(len(self.sensors)) != sensor)[:, None]
        return _OneSensor(
            self.log, sensor, noise, (noise.errors(others) * self.log.counted).ravel()
        )

    def _at(self, vector: Array) -> Self:
        parts = np.split(vector, np.cumsum([len(model.vector) for model in self.sensors])[:-1])
        return replace(self, sensors=list(map(SensorModel.at, self.sensors, parts)))

    def improved(self, steps: int) -> Self:
        """By variable projection, with the slopes of Kaufman (1975)."""
        start, noise = np.concatenate([model.vector for model in self.sensors]), self.noise
        if not len(start):
            return self
        roots = np.sqrt(self.shares)

        def projected(fit: CoupledFit, errors: Array) -> Array:
            """Less what another autoregression could take from them."""
            past, flat = noise.past(fit.loads) * roots, errors.reshape(-1, len(roots)) * roots
            return residuals(past.T, flat.T).T.reshape(errors.shape)

        def errors(vector: Array) -> Array:
            fit = self._at(vector)
            return projected(fit, noise.errors(fit.loads).ravel())

        def slopes(vector: Array) -> Array:
            fit = self._at(vector)
            mixed = fit.noise.mixed_as(noise)
            each = [fit._one(i, mixed).slopes(model).T for i, model in enumerate(fit.sensors)]
            return projected(fit, np.vstack(each)).T

        bounds = np.hstack([self._one(i, noise).bounds(m) for i, m in enumerate(self.sensors)])
        found = least_squares(
            errors,
            start.clip(*bounds),
            slopes,
            bounds,
            x_scale="jac",
            ftol=1 / len(roots),
            gtol=None,
            max_nfev=steps,
        )
        return self._at(found.x)

    def swept(self) -> Self:
        """Looks afresh for each sensor's paths."""
        fit = self
        for sensor in range(len(self.sensors)):
            models = list(fit.sensors)
            models[sensor] = fit._one(sensor, fit.noise).swept(models[sensor])
            fit = replace(fit, sensors=models).improved(STEPS[0])
        return fit

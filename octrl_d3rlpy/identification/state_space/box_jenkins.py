"""Box and Jenkins's model: a `Path` from each input to each sensor, and loads with their own.

What the paths leave of the readings is a vector ARIMA process. Its integrators stand for loads that
drift or jump, so a controller's answer to those is not taken for the plant's answer to the
controller. The fit is by prediction errors, one sensor at a time. See Ljung, "System
Identification: Theory for the User" (1999), sections 4.2 and 13.4.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...numerics.batches import Array
from ..lags import NOISE_FLOOR
from .paths import shape_of
from .sensor_fit import LOAD_LAGS, STEPS, Changes, SensorFit, SensorModel

# Passes over all the paths. The first has no terms between the sensors' loads. A budget.
_SWEEPS = 3
# Blocks of the log that count as independent, in a draw.
_BLOCKS = 40
# The weight that each keeps, so that a draw never loses the only step of some set-point.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class BoxJenkins:
    """A model of each sensor, with the log that it was fitted to."""

    log: Changes
    sensors: list[SensorModel]

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, log: Changes) -> Self:
        count, cross = len(log.outputs), (len(log.outputs) - 1) * LOAD_LAGS
        noise = np.append(shape_of(0.5), np.zeros(2 * LOAD_LAGS + cross))
        models = []
        for sensor in range(count):
            alone = SensorFit(log, sensor, np.zeros((cross, len(log.signals))))
            models.append(alone.swept(alone.improved(SensorModel({}, noise), STEPS[0])))
        return cls(log, models).swept(_SWEEPS - 1)

    @np.errstate(all="ignore")
    def swept(self, times: int) -> Self:
        """A sensor's step is kept only if it helps the whole, since the others read its load."""
        best = self
        for _ in range(times):
            before = best.penalised
            for sensor in range(len(self.sensors)):
                models = list(best.sensors)
                models[sensor] = best.fits[sensor].swept(models[sensor])
                best = min(replace(best, sensors=models), best, key=lambda fit: fit.penalised)
            if best.penalised > before - 1:
                break
        return best

    @np.errstate(all="ignore")
    def refitted(self, log: Changes) -> Self:
        """The same paths, with their weights fitted to another log."""
        pairs = zip(replace(self, log=log).fits, self.sensors, strict=True)
        return type(self)(log, [fit.improved(model, STEPS[0]) for fit, model in pairs])

    def deviances_with(self, source: int, inputs: Array) -> Array:
        """With each column in the place of that input, at the gains that suit it best."""
        changes, total = np.diff(inputs, axis=0, prepend=inputs[:1]), np.zeros(inputs.shape[1])
        for fit, model in zip(self.fits, self.sensors, strict=True):
            if path := model.paths.get(source):
                errors = fit.errors(model.with_path(source, None))
                terms = fit.whitened(model, path.response(changes).T)
                explained = (terms @ errors) ** 2 / ((terms**2).sum(1) + 1e-300)
                total += np.log(errors @ errors - explained + len(errors) * NOISE_FLOOR**2)
        return total * len(inputs)

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(len(model.vector) for model in self.sensors)

    @cached_property
    def fits(self) -> list[SensorFit]:
        return [SensorFit.beside(self.log, i, self.sensors) for i in range(len(self.sensors))]

    @cached_property
    def penalised(self) -> float:
        return sum(fit.penalised(model) for fit, model in zip(self.fits, self.sensors, strict=True))

    @np.errstate(all="ignore")
    def draws(self, count: int, spread: float, seed: int) -> list[list[SensorModel]]:
        """Sets of sensors' models that the log cannot rule out, ``spread`` times as far apart.

        Each is a refit with random weights on blocks of the log: the Bayesian bootstrap of Rubin
        (1981). Unlike the likelihood's curvature, it holds when the loads jump.
        """
        rows, random = len(self.log.signals), np.random.default_rng(seed)
        weights = random.gamma(spread**-2, size=(count, _BLOCKS)) + _LEAST_WEIGHT
        return [self._drawn(each) for each in weights[:, np.arange(rows) * _BLOCKS // rows]]

    def _drawn(self, weights: Array) -> list[SensorModel]:
        """There and back, since an error in one sensor's paths passes to any with its load."""
        models, order = list(self.sensors), range(len(self.sensors))
        for sensor in [*order, *reversed(order[:-1])]:
            fit = SensorFit.beside(self.log, sensor, models)
            models[sensor] = fit.improved(models[sensor], STEPS[0], weights)
        return models

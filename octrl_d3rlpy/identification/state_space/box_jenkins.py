"""Box and Jenkins's model: a `Path` from each input to each sensor, and loads with their own.

What the paths leave of the readings is a vector ARIMA process. Its integrators stand for loads that
drift or jump, so a controller's answer to those is not taken for the plant's answer to the
controller. The fit is by prediction errors. See Ljung, "System
Identification: Theory for the User" (1999), sections 4.2 and 13.4.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.batches import Array
from ..lags import NOISE_FLOOR
from .coupled_fit import CoupledFit
from .paths import shape_of
from .sensor_fit import LOAD_LAGS, STEPS, Changes, SensorFit, SensorModel

# Passes over all the paths: a budget.
_SWEEPS = 3
# The deviance a row that a pass must gain for another to follow.
_LEAST_GAIN = 0.01
# Blocks of the log that count as independent, in a draw.
_BLOCKS = 40
# The weight that each keeps, so that a draw never loses the only step of some set-point.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class BoxJenkins:
    """A model of each sensor, with the log that it was fitted to."""

    log: Changes
    sensors: list[SensorModel]

    @staticmethod
    @np.errstate(all="ignore")
    def fit(log: Changes) -> "BoxJenkins":
        count = len(log.outputs)
        noise = np.append(shape_of(0.5), np.zeros((count + 1) * LOAD_LAGS))
        blank = [SensorModel({}, noise)] * count
        if count > 1:
            return _Coupled(log, blank).taking(CoupledFit.started(log)).swept(_SWEEPS - 1)
        return BoxJenkins(log, blank).refitted(log).swept(_SWEEPS)

    @np.errstate(all="ignore")
    def swept(self, times: int) -> Self:
        """Looks afresh for every path, so many times or until that gains nothing."""
        fit = self
        for _ in range(times):
            before, fit = fit, fit._swept()
            if not fit.penalised < before.penalised - _LEAST_GAIN * len(self.log.signals):
                break
        return fit

    def _swept(self) -> Self:
        return replace(self, sensors=[self.fits[0].swept(self.sensors[0])])

    def _improved(self, weights: ArrayLike = 1.0) -> Self:
        return replace(self, sensors=[self.fits[0].improved(self.sensors[0], STEPS[0], weights)])

    @np.errstate(all="ignore")
    def refitted(self, log: Changes) -> Self:
        """The same paths, with their weights fitted to another log."""
        return replace(self, log=log)._improved()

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
        loads = self.log.loads(self.sensors)
        return [SensorFit.beside(self.log, sensor, loads) for sensor in range(len(loads))]

    @cached_property
    def penalised(self) -> float:
        return self.fits[0].penalised(self.sensors[0])

    @np.errstate(all="ignore")
    def draws(self, count: int, spread: float, seed: int) -> list[list[SensorModel]]:
        """Sets of sensors' models that the log cannot rule out, ``spread`` times as far apart.

        Each is a refit with random weights on blocks of the log: the Bayesian bootstrap of Rubin
        (1981). Unlike the likelihood's curvature, it holds when the loads jump.
        """
        rows, random = len(self.log.signals), np.random.default_rng(seed)
        weights = random.gamma(spread**-2, size=(count, _BLOCKS)) + _LEAST_WEIGHT
        blocks = np.arange(rows) * _BLOCKS // rows
        return [self._improved(each).sensors for each in weights[:, blocks]]


class _Coupled(BoxJenkins):
    """With several sensors. The loads' short model is only for the filter, and fitted last."""

    def _paths(self, weights: ArrayLike = 1.0) -> CoupledFit:
        return CoupledFit.of(self.log, self.sensors, weights)

    def taking(self, paths: CoupledFit, steps: int = STEPS[1]) -> Self:
        signals, models = replace(self.log.signals, outputs=paths.loads.cumsum(1).T), []
        for sensor, (old, new) in enumerate(zip(self.sensors, paths.sensors, strict=True)):
            fit = SensorFit.beside(replace(self.log, signals=signals), sensor, paths.loads)
            models.append(replace(fit.improved(replace(old, paths={}), steps), paths=new.paths))
        return replace(self, sensors=models)

    def _swept(self) -> Self:
        return self.taking(self._paths().swept())

    def _improved(self, weights: ArrayLike = 1.0) -> Self:
        return self.taking(self._paths(weights).improved(STEPS[0]), 2)

    @cached_property
    def penalised(self) -> float:
        return self._paths().penalised

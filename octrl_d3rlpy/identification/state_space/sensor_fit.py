"""One sensor of a Box-Jenkins model: its paths and its load, and the search for them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import approx_fprime, least_squares
from scipy.signal import lfilter

from ...numerics.batches import Array, Mask
from ..lags import NOISE_FLOOR, reach_of
from .paths import TIME_CONSTANTS, Path, shifted, stable_polynomial
from .signals import Signals

#: Lags of the changes of the loads in their own model: enough for a load behind two lags.
LOAD_LAGS = 2
#: Gauss-Newton steps on a trial path, and on a sensor's whole model after a pass: a budget.
STEPS = (6, 20)
# The share of the errors' variance that a weight must remove, beyond Schwarz's criterion.
_GAIN_PER_WEIGHT = 1e-3
# The largest shape of a pole. Beyond it the pole is as good as at its limit, and could not return.
_MAX_SHAPE = 9.0
# Rows after a break whose errors do not count, since the actions before it are unknown.
_SETTLING = 10

#: The sign of the steady gain, by the number of the sensor and of the action.
Signs = Mapping[tuple[int, int], int]


@dataclass(frozen=True)
class SensorModel:
    """``C(q) e = D(q) (1 - 1/q) v``, where v is what the paths leave of each sensor's readings.

    Attributes:
        paths: By the number of the input: the actions, and then the disturbances.
        noise: The shapes of C and of the sensor's own part of D, and then the rest of D.
    """

    paths: dict[int, Path]
    noise: Array

    @property
    def vector(self) -> Array:
        return np.concatenate([self.noise, *(path.weights for path in self.paths.values())])

    def at(self, vector: Array) -> Self:
        sizes = [len(self.noise), *(len(path.weights) for path in self.paths.values())]
        noise, *parts = np.split(vector.copy(), np.cumsum(sizes)[:-1])
        pairs = zip(self.paths.items(), parts, strict=True)
        paths = {j: Path(tuple(weights), path.radius) for (j, path), weights in pairs}
        return replace(self, paths=paths, noise=noise)

    def with_path(self, source: int, path: Path | None) -> Self:
        others = {j: other for j, other in self.paths.items() if j != source}
        return replace(self, paths=others | ({source: path} if path else {}))

    def polynomials(self, radius: float) -> tuple[Array, Array, Array]:
        """C, the own part of D, and the weights of each other sensor's lags."""
        moving, own, others = np.split(self.noise, [LOAD_LAGS + 1, 2 * LOAD_LAGS + 1])
        return (
            stable_polynomial(moving, radius),
            stable_polynomial(own, radius),
            others.reshape(-1, LOAD_LAGS),
        )


@dataclass(frozen=True)
class Changes:
    """A log as the fit sees it: each signal's change from the row before.

    Attributes:
        longest: The most dead time, in rows.
        delay: The least of any path from an action, if it is known.
        held_out: Rows whose errors do not count.
    """

    signals: Signals
    longest: int
    delay: int | None = None
    signs: Signs = field(default_factory=dict)
    held_out: Mask | None = None

    @property
    def radius(self) -> float:
        """The slowest pole, which is as good as an integrator on this log."""
        return 1 - 1 / len(self.signals)

    @cached_property
    def reach(self) -> int:
        return reach_of(self.signals, None)

    @cached_property
    def inputs(self) -> Array:
        both = np.hstack([self.signals.actions, self.signals.disturbances])
        return np.diff(both, axis=0, prepend=both[:1]).T.copy()

    @cached_property
    def outputs(self) -> Array:
        return np.diff(self.signals.outputs, axis=0, prepend=self.signals.outputs[:1]).T.copy()

    @cached_property
    def counted(self) -> Mask:
        settled = self.signals.age > min(_SETTLING, np.median(self.signals.age) - 1)
        return settled if self.held_out is None else settled & ~self.held_out

    def loads(self, models: list[SensorModel]) -> Array:
        """What the paths leave of the outputs."""
        loads = self.outputs.copy()
        for load, model in zip(loads, models, strict=True):
            load -= sum(path.response(self.inputs[j]) for j, path in model.paths.items())
        return self.centred(loads)

    def delays(self, source: int) -> tuple[int, int]:
        """The least and the most dead time of a path from this input."""
        is_known = source < self.signals.actions.shape[1]
        return (first := (self.delay or 0) * is_known), max(self.longest, first)

    def penalty(self, model: SensorModel) -> float:
        count = self.counted.sum()
        return (np.log(count) + _GAIN_PER_WEIGHT * count) * len(model.vector)

    def centred(self, changes: Array) -> Array:
        """Along the last axis, less their mean: an integrator's action need not rest at zero."""
        return (changes - changes[..., self.counted].mean(-1, keepdims=True)) * self.counted


@dataclass(frozen=True)
class PathSearch(ABC):
    """The search for one sensor's paths, under some model of the loads."""

    log: Changes
    sensor: int
    _responses: dict[tuple[int, Path], Array] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def whitened(self, model: SensorModel, changes: Array) -> Array:
        """What these changes of the sensor add to the errors."""

    @abstractmethod
    def errors(self, model: SensorModel) -> Array: ...

    def _response(self, source: int, path: Path) -> Array:
        """A finite difference moves one path, so the others' are kept."""
        if (source, path) not in self._responses:
            if len(self._responses) > 10 * len(self.log.inputs):
                self._responses.clear()
            self._responses[source, path] = path.response(self.log.inputs[source])
        return self._responses[source, path]

    def unexplained(self, model: SensorModel) -> Array:
        responses = (self._response(*pair) for pair in model.paths.items())
        return self.log.outputs[self.sensor] - sum(responses)

    def penalised(self, model: SensorModel) -> float:
        errors, count = self.errors(model), self.log.counted.sum()
        deviance = count * np.log((errors**2).sum() / count + NOISE_FLOOR**2)
        return deviance * (len(errors) // len(self.log.counted)) + self.log.penalty(model)

    def bounds(self, model: SensorModel) -> Array:
        """Of the weights, shape (2, weights)."""
        shape, free = (-_MAX_SHAPE, _MAX_SHAPE), (-np.inf, np.inf)
        ends = [shape if k <= 2 * LOAD_LAGS else free for k in range(len(model.noise))]
        for source, path in model.paths.items():
            (first, last), sign = self.log.delays(source), self.log.signs.get((self.sensor, source))
            gain = free if sign is None else (min(sign * np.inf, 0), max(sign * np.inf, 0))
            ends += [(first, last + 1e-6), gain, *[shape] * path.order, *[free] * (path.order - 1)]
        return np.reshape(ends, (-1, 2)).T

    def improved(self, model: SensorModel, steps: int, weights: ArrayLike = 1.0) -> SensorModel:
        if not len(model.vector):
            return model
        bounds, roots = self.bounds(model), np.sqrt(weights)
        found = least_squares(
            lambda vector: roots * self.errors(model.at(vector)),
            model.vector.clip(*bounds),
            bounds=bounds,
            x_scale="jac",
            ftol=1 / len(self.log.counted),
            gtol=None,
            max_nfev=steps,
        )
        return model.at(found.x)

    def slopes(self, model: SensorModel) -> Array:
        """Of the errors by the weights, shape (rows, weights)."""
        if not len(model.vector):
            return self.errors(model)[:, None][:, :0]
        return approx_fprime(model.vector, lambda vector: self.errors(model.at(vector)))

    def _guesses(self, model: SensorModel, source: int) -> Iterator[Path]:
        """The path of each order that explains most of what the rest of the model cannot.

        Every dead time is tried at once, by correlation.
        """
        log, rest = self.log, model.with_path(source, None)
        held = self.slopes(model.with_path(source, model.paths.get(source)))[:, : len(rest.vector)]
        held = held / (np.linalg.norm(held, axis=0) + 1e-300)
        basis, strengths, _ = np.linalg.svd(held, full_matrices=False)
        basis, errors = basis[:, strengths > 1e-7 * strengths.max(initial=0)], self.errors(rest)
        errors = errors - basis @ (basis.T @ errors)
        (first, last), sign = log.delays(source), log.signs.get((self.sensor, source))
        size = next_fast_len(len(errors) + last, real=True)
        spectra = rfft(np.vstack([errors, basis.T]), size)
        for order in (1, 2):
            found = []
            for pole in 1 - 1 / TIME_CONSTANTS:
                path = Path.of(0, 1, (pole,) * order, log.radius)
                term = self.whitened(model, path.response(log.inputs[source]))
                products = irfft(spectra * rfft(term, size).conj(), size)[:, first : last + 1]
                left = (term @ term) * (1 + 1e-6) - (products[1:] ** 2).sum(0) + 1e-300
                pulls = products[0] if sign is None else sign * (sign * products[0]).clip(0)
                best = int(np.argmax(pulls**2 / left))
                gain = pulls[best] / left[best]
                found.append((gain * pulls[best], first + best, gain, (pole,) * order))
            yield Path.of(*max(found)[1:], log.radius)

    def swept(self, model: SensorModel) -> SensorModel:
        """Looks afresh for each path. One whose sign the user gave is never left out."""
        for source, changes in enumerate(self.log.inputs):
            if not changes.any():
                continue
            paths: list[Path | None] = [*self._guesses(model, source)]
            is_needed = (self.sensor, source) in self.log.signs
            if source in model.paths and not is_needed:
                paths.append(None)
            trials = [self.improved(model.with_path(source, path), STEPS[0]) for path in paths]
            kept = [model] if source in model.paths or not is_needed else []
            model = min([*kept, *trials], key=self.penalised)
        return self.improved(model, STEPS[1])


@dataclass(frozen=True)
class SensorFit(PathSearch):
    """With the sensor's own model of its load.

    Attributes:
        others: The lagged changes of the other sensors' loads, shape (terms, rows).
    """

    others: Array

    @classmethod
    def beside(cls, log: Changes, sensor: int, loads: Array) -> Self:
        """Given the changes of every sensor's load."""
        others = np.delete(loads, sensor, 0)
        lagged = [shifted(load, lag + 1) for load in others for lag in range(LOAD_LAGS)]
        return cls(log, sensor, np.reshape(lagged, (-1, len(log.signals))))

    def whitened(self, model: SensorModel, changes: Array) -> Array:
        moving, own, _ = model.polynomials(self.log.radius)
        return lfilter(own, moving, self.log.centred(changes)) * self.log.counted

    def errors(self, model: SensorModel) -> Array:
        moving, own, weights = model.polynomials(self.log.radius)
        left = self.log.centred(self.unexplained(model))
        driven = np.convolve(left, own)[: len(left)] + weights.ravel() @ self.others
        return lfilter([1.0], moving, driven) * self.log.counted

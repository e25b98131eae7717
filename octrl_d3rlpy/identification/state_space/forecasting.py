"""Free runs of a state-space model from filtered states, and the error by which models compete."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Array, Index, Mask
from ...observers.kalman import Belief, KalmanFilter
from ...runtime.anchors import Anchors
from ...runtime.state_space import FAR, StateSpace
from .signals import Signals

# The most logged rows that a model keeps to start a filter from: a budget.
_ANCHORS = 300
# The most rows from which forecasts start: a budget.
_ORIGINS = 240
# Rows that a filter reads to settle before a forecast starts; half of a stretch that is too short.
_WARM_UP = 8
# The most rows before its segment that a filter reads: a budget.
_HISTORY = 64
# The most forecast rows in one filter's segment. Segments run side by side, so this bounds time.
_SEGMENT = 320
#: Forecast error, in standard deviations of a signal, under which models are all as good.
RESOLUTION = 1e-3


def anchors_of(signals: Signals, dead_time: int, states: Array, known: Mask) -> Anchors:
    rows = np.flatnonzero(known)[:: known.sum() // _ANCHORS + 1]
    table = np.hstack([signals.outputs, signals.delayed(dead_time), signals.disturbances])
    return Anchors(table[rows], states[rows], np.atleast_2d(np.cov(states[known].T)))


def filtered(
    model: StateSpace, noise: Array, anchors: Anchors, y: Array, u: Array, d: Array
) -> Iterator[Array]:
    """Yields the state that follows each row, given time-first batches with delayed actions."""
    kalman = KalmanFilter.without_loads(model, noise, u.shape[-1])
    belief = anchors.belief(y[0], u[0], d[0])
    for readings, drive, disturbances in zip(y, model.drive(u), d, strict=True):
        belief = kalman.predict(kalman.correct(belief, readings, disturbances), drive, disturbances)
        belief = Belief(belief.mean.clip(-FAR, FAR), belief.covariance.clip(-FAR, FAR))
        yield belief.mean


@np.errstate(all="ignore")
def free_run(model: StateSpace, x: Array, u: Array, d: Array) -> Array:
    """The outputs from states ``x`` on, under time-first batches of delayed actions."""
    return model.output(model.unroll(x, model.drive(u), d, None))


class Layout(NamedTuple):
    """Where forecasts start, and what they are of.

    Attributes:
        read: The rows that the filters read, shape (steps, filters).
        origins: The step and the filter after which each forecast starts, shape (2, origins).
        ahead: The rows that it predicts, shape (leads, origins).
        counted: Which of those lie within its stretch.
    """

    read: Index
    origins: Index
    ahead: Index
    counted: Mask


@dataclass(frozen=True)
class HeldOutForecasts:
    """Forecasts of some rows, each from the readings before its origin alone.

    Attributes:
        signals: The log.
        rows: The ones to forecast.
        lead: The most rows ahead.
    """

    signals: Signals
    rows: Mask
    lead: int

    @cached_property
    def layout(self) -> Layout:
        index, valid = self.signals.segments(self.rows, _SEGMENT)
        firsts = index[0] - np.minimum(self.signals.age[index[0]], _HISTORY)
        read = np.minimum(firsts + np.arange(len(index) + _HISTORY)[:, None], index[-1])
        warm = valid & (index - firsts >= np.minimum(_WARM_UP, (index[-1] - firsts + 1) // 2))
        steps, runs = (part[:: warm.sum() // _ORIGINS + 1] for part in np.nonzero(warm))
        heads = index[steps, runs]
        breaks = np.flatnonzero(np.append(self.signals.starts | ~self.rows, True))
        lasts = breaks[np.searchsorted(breaks, heads, "right")] - 1
        ahead = heads + np.arange(min((lasts - heads).max() + 1, self.lead))[:, None]
        origins = np.stack([heads - firsts[runs] - 1, runs])
        return Layout(read, origins, np.minimum(ahead, lasts), ahead <= lasts)

    @np.errstate(all="ignore")
    def forecasts(self, model: StateSpace, noise: Array, anchors: Anchors) -> Array:
        """Shape (leads, origins, p)."""
        (read, origins, ahead, _), s = self.layout, self.signals
        u, read = s.delayed(model.dead_time), read[: origins[0].max() + 1]
        steps = filtered(model, noise, anchors, s.outputs[read], u[read], s.disturbances[read])
        try:
            states = np.array(list(steps))[*origins]
        except np.linalg.LinAlgError:  # The filter of a diverging model.
            return np.full((*ahead.shape, len(noise)), np.inf)
        return free_run(model, states, u[ahead], s.disturbances[ahead])

    def errors(self, forecasts: Array) -> Array:
        """The RMS error of each sensor over leads 1, 2, 3 to 4, 5 to 8, ...; shape (bands, p)."""
        _, _, ahead, counted = self.layout
        misses = np.nan_to_num(forecasts - self.signals.outputs[ahead], nan=FAR).clip(-FAR, FAR)
        edges = np.append(0, 2 ** np.arange(int(np.log2(max(len(ahead) * 2 / 3, 1))) + 1))
        squares = np.add.reduceat(
            (misses**2 * counted[..., None]).sum(1), edges[edges < len(ahead)]
        )
        counts = np.add.reduceat(counted.sum(1), edges[edges < len(ahead)])
        return np.sqrt(squares / counts.clip(1)[:, None])[counts > 0]

    @cached_property
    def unchanged(self) -> Array:
        """The `errors` of predicting no change."""
        ahead = self.layout.ahead
        return self.errors(
            np.broadcast_to(
                self.signals.outputs[ahead[0] - 1], (*ahead.shape, self.signals.outputs.shape[1])
            )
        )


def score(errors: Array) -> float:
    """The mean log of held-out errors, in which each band counts by the root of its leads."""
    weights = 2 ** (np.arange(len(errors)) / 2)
    return float(np.average(np.log(errors + RESOLUTION).mean(1), weights=weights))

"""Whether the plant's gain, or a load on its input, differs from one part of the log to another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Array, Index, with_one
from .log import NarxLog
from .model import Narx

# Parts into which the log is cut, each with its own gain and load. A new run also starts a period.
_PERIODS = 8
# The fewest rows from which a period's gain and load are estimated.
_LEAST_ROWS = 25
# Share of the squared errors, beyond chance, that drift must explain to matter.
_EXPLAINED = 0.15
# Standard deviation of the gain, as a share of it, above which drift is large enough to matter.
_LEAST_GAIN = 0.08
# Standard deviation of the load, in half-ranges of the action, above which it is large enough too.
_LEAST_LOAD = 0.04
# Prior standard deviation of a period's gain and load, in those units. It holds near zero what a
# period cannot determine.
_PRIOR = 0.3
# Rounds of backfitting between the drift and the model's own weights: a budget.
_BACKFITS = 12
# Correlation, over the periods, from which the gain follows a disturbance. By chance, eight periods
# reach it once in 60 logs.
_FOLLOWS = 0.8


class Drift(NamedTuple):
    """What to add in each row to a log's gains and loads, and the share of error it explains."""

    gains: Array
    loads: Array
    explained: float

    @property
    def matters(self) -> bool:
        large = self.gains.std() > _LEAST_GAIN or self.loads.std(0).max() > _LEAST_LOAD
        return bool(large and self.explained > _EXPLAINED)


def find_drift(narx: Narx, rows: Index) -> Drift:
    """One step of Gauss-Newton in each period, on one model's errors in these rows."""
    log, channels = narx.channels.log, narx.channels
    length = max(len(log) // _PERIODS, 2 * _LEAST_ROWS)
    period = ((log.age % length == 0) & ((log.age == 0) | (log.left > length / 2))).cumsum()

    def predicted(drives: Array) -> Array:
        read = channels(log.x, drives)
        return np.sum([read[rows - lag] @ taps for lag, taps in enumerate(narx.taps[0])], 0)

    usual, m = predicted(log.drives), log.u.shape[1]
    errors = log.changes[rows] - usual - narx.constants
    sizes = errors.std(0) + 1e-6 * log.changes.std(0) + 1e-300
    nudges = [log.u, *np.eye(m)]
    slopes = np.stack([predicted(log.drives + 0.1 * n) - usual for n in nudges], 2) / 0.1
    errors, slopes = errors / sizes, slopes / sizes[:, None]
    count = np.bincount(period[rows], minlength=period[-1] + 1)
    slopes[count[period[rows]] < _LEAST_ROWS] = 0

    def summed(targets: Array) -> Array:
        sums = np.zeros((len(count), 1 + m, targets.shape[2]))
        np.add.at(sums, period[rows], slopes.swapaxes(1, 2) @ targets)
        return sums

    # The fit has bent its own weights towards the drift, so they are let go again: backfitting.
    own = np.linalg.qr(with_one(np.hstack([log.x, log.drives])[rows]))[0]
    gram, cross = summed(slopes) + np.eye(1 + m) / _PRIOR**2, summed(errors[..., None])
    found = np.linalg.solve(gram, cross)
    for _ in range(_BACKFITS):
        absorbed = own @ (own.T @ (slopes @ found[period[rows]])[..., 0])
        found = np.linalg.solve(gram, cross + summed(absorbed[..., None]))
    chance = 2 * (1 + m) * (count >= _LEAST_ROWS).sum()
    explained = ((found * cross).sum() - chance) / len(rows)
    each = found[period, :, 0] - found[period[rows], :, 0].mean(0)
    return Drift(each[:, :1], each[:, 1:], float(explained))


def cause_of_gain(log: NarxLog, disturbances: Sequence[int]) -> int | None:
    """The column among these whose mean in each period the drifting gain follows, if any."""
    gains = log.gains[:, 0]
    heads = np.flatnonzero(np.diff(gains, prepend=np.inf))
    if gains.std() <= _LEAST_GAIN or len(heads) < _PERIODS / 2 or not disturbances:
        return None
    means = np.add.reduceat(log.x[:, list(disturbances)], heads)
    means /= np.diff(heads, append=len(gains))[:, None]
    means, gains = means - means.mean(0), gains[heads] - gains[heads].mean()
    ties = np.abs(gains @ means) / (np.linalg.norm(means, axis=0) * np.linalg.norm(gains) + 1e-300)
    return disturbances[int(ties.argmax())] if ties.max() > _FOLLOWS else None

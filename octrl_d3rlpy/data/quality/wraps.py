"""Counters that wrap: a reading leaves one end of its range, and goes on from the other."""

from collections.abc import Iterator

import numpy as np

from ...signals.columns import Columns
from ..rows import Array, Mask, Steps

#: The periods of the counters that hardware has: of 8, 16, 24 and 32 bits.
COUNTERS = (2.0**8, 2.0**16, 2.0**24, 2.0**32)
# Share of its range that a step across the wrap covers at least. Other steps cover under the rest.
_ACROSS = 0.7
# The fewest steps from which a wrap is recognised.
_MIN_STEPS = 20
# Factor on a column's large changes of speed within which its motion counts as unbroken.
_SMOOTH = 4
# Share of the wraps at which it must be.
_MOST = 0.8
# Radians from a turn within which a range is that of an angle, which has a test of its own.
_NEAR_A_TURN = 1.0


def find_wraps(steps: Steps, columns: Columns, sound: Mask) -> Iterator[tuple[int, Mask, float]]:
    """Each sensor that wraps, with the ``sound`` steps on which it does, and its period."""
    rows = np.flatnonzero(sound & ~steps.terminals)
    sensors = [i for i in columns.sensors if i not in columns.angles]
    for i in sensors if len(rows) >= _MIN_STEPS else ():
        values, changes = steps.states[rows, i], steps.changes[rows, i]
        if not (period := wrap_period(values, changes)) or abs(period - 2 * np.pi) < _NEAR_A_TURN:
            continue
        across = np.abs(changes) > period / 2
        # A reset or an impact shows in the other sensors too.
        kinks = np.abs(np.diff(steps.changes[rows][:, [j for j in sensors if j != i]], axis=0))
        kinked = (kinks > _SMOOTH * np.quantile(kinks, 0.9, axis=0)) & steps.follows[rows[1:], None]
        shared = (np.vstack([kinked, kinked[-1:]]) | np.vstack([kinked[:1], kinked]))[across]
        if period in COUNTERS or not (shared.mean(0) > 1 / 2).any():
            yield i, np.isin(np.arange(len(sound)), rows[across]), period


def wrap_period(values: Array, changes: Array) -> float | None:
    """The period with which readings wrap, given the change that follows each; None if they do not.

    It is exact for one of the `COUNTERS`, and else an estimate.
    """
    if len(values) < _MIN_STEPS:
        return None
    low, high = (end(np.append(values, values + changes)) for end in (np.min, np.max))
    shares = np.abs(changes) / ((high - low) or 1)
    across, small = shares > _ACROSS, shares < 1 - _ACROSS
    if not across.any() or small.mean() < _ACROSS or (~across & ~small).sum() > across.sum() / 2:
        return None
    speeds = np.interp(np.flatnonzero(across), np.flatnonzero(small), changes[small])
    periods = np.abs(changes[across] - speeds)
    tick = shares[small & (changes != 0)].min(initial=1) * (high - low)
    slack = _SMOOTH * np.quantile(np.abs(np.diff(changes[small])), 0.9) + tick
    fitting = [p for p in COUNTERS if (low >= 0 and high < p) or -p / 2 <= low <= high < p / 2]
    is_counter = (
        bool(fitting) and not (values % 1).any() and np.median(periods) > fitting[0] - slack
    )
    period = fitting[0] if is_counter else float(np.median(periods))
    if np.mean(np.abs(periods - period) <= slack) < _MOST or period < high - low - slack:
        return None
    if is_counter:  # Unlike a switch between its two ends, it travels.
        path = np.cumsum(changes - period * np.round(changes / period))
        return period if np.ptp(path) > _SMOOTH * slack else None
    goes_on = np.mean(speeds * changes[across] < 0) >= _MOST
    is_swept = np.histogram(values, _SMOOTH, (low, high))[0].all()
    return period if goes_on and is_swept and _SMOOTH * slack < period else None

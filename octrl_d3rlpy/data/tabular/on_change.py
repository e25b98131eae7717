"""Sensors that are logged only when they change, so that a silence is no gap."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..findings import Findings
from ..rows import MAX_ROWS
from .signals import Signal, Stretch

# The fewest changes by one step of the resolution, for each repeat, that show logging on change. A
# sensor that is logged by the clock repeats about half as often as it takes such a step.
_SMALLEST_STEPS = 10
# Intervals from which a pause is a silence; a shorter one is jitter.
_SILENCE = 1.25


def with_silences_held(
    stretches: Sequence[Stretch], sensors: Sequence[str], max_gap: float | None, findings: Findings
) -> list[Stretch]:
    """Repeats the readings of such sensors at their own pace, and marks their files."""
    origins = {s.origin for s in stretches if s.on_change}
    for stretch in stretches:
        if any(
            _never_repeats(stretch.signals[name]) for name in sensors if name in stretch.signals
        ):
            origins.add(stretch.origin)
    held = []
    for stretch in stretches:
        signals = dict(stretch.signals)
        for name in signals.keys() & set(sensors) if stretch.origin in origins else ():
            signals[name] = _held(signals[name], max_gap or np.inf)
            if added := len(signals[name]) - len(stretch.signals[name]):
                what = f"{name!r} is logged on change, so it is held through {added:,} readings"
                findings.enter(stretch.origin, what)
        held.append(replace(stretch, signals=signals, on_change=stretch.origin in origins))
    return held


def _never_repeats(signal: Signal) -> bool:
    changes = np.abs(np.diff(signal.values))
    smallest = (changes > 0) & (changes < 1.5 * changes[changes > 0].min(initial=np.inf))
    # A ramp takes nothing but its smallest step.
    return not smallest.all() and smallest.sum() >= _SMALLEST_STEPS * (1 + (changes == 0).sum())


def _held(signal: Signal, max_gap: float) -> Signal:
    """Fills each silence, unless the sensor was unavailable or comes back with a leap."""
    if len(signal.gaps) < 2:
        return signal
    pace = float(np.quantile(signal.gaps, 0.25, method="lower"))
    gaps, changes = np.diff(signal.times), np.abs(np.diff(signal.values))
    is_answering = np.diff(np.searchsorted(signal.lapses, signal.times)) == 0
    is_quiet = changes <= 2 * changes[gaps <= 2 * np.median(signal.gaps)].max()
    counts = np.ceil(gaps / pace + 1 - _SILENCE).clip(1)
    counts = np.append(np.where(is_answering & is_quiet & (gaps <= max_gap), counts, 1), 1)
    if counts.sum() > MAX_ROWS:
        return signal
    rows = np.repeat(np.arange(len(signal)), counts.astype(int))
    times = signal.times[rows] + pace * (np.arange(len(rows)) - np.searchsorted(rows, rows))
    return Signal(times, signal.values[rows], signal.lines[rows], signal.lapses)

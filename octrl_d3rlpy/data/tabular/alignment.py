"""Signals on their own clocks, brought onto one sensor's: sensors interpolated, commands held."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings, warn
from ..rows import MAX_ROWS, Array, wrap
from .signals import Signal, Stretch

# Share of an interval within which a reading takes a row's time: both were written in the same pass
# of the logger's loop.
_SAME_PASS = 0.1
# The longest gap, in a signal's own intervals, that is no silence: it spans one lost reading. A
# sensor is interpolated within it, and an action logged by the clock is reported beyond it.
_SILENCE = 2.5
_NONE = Signal(np.empty(0), np.empty(0), np.empty(0, int))


class Between(Enum):
    """What a signal does between its readings."""

    SENSOR = auto()  # It moves in a line, or is unknown after a silence.
    ANGLE = auto()  # Likewise, the short way round.
    DISTURBANCE = auto()  # It moves in a line, or holds through a silence.
    SETPOINT = auto()  # It holds.
    ACTION = auto()  # It holds, and a row has its mean until the next row.
    FLAG = auto()  # It marks the last row that is not later.


@dataclass(frozen=True)
class Alignment:
    """How to join the signals.

    Attributes:
        kinds: Of every signal, by name.
        sensors: Those whose clock the rows may follow.
        time: The name for the column of seconds.
    """

    kinds: Mapping[str, Between]
    sensors: Sequence[str]
    time: str
    dt: float | None
    max_gap: float | None

    def frames(
        self, stretches: Sequence[Stretch], findings: Findings
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yields the origin and the table of each stretch of the leading sensor."""
        lead = self.lead(stretches)
        leads = [s for s in stretches if len(s.signals.get(lead, _NONE)) > 1]
        partners = {name: _partners(name, leads, stretches) for name in self.kinds}
        for name, signals in partners.items():
            self._require_overlap(name, lead, signals, partners[lead])
        spans = np.array([stretch.signals[lead].times[[0, -1]] for stretch in leads])
        for stretch in stretches:
            for name, signal in stretch.signals.items():
                outside = (signal.times < spans.min()) | (signal.times > spans.max())
                what = f"Readings of {name!r} before or after those of {lead!r}, on rows"
                findings.omit(stretch.origin, what, signal.lines[outside].tolist())
        for i, stretch in enumerate(leads):
            rows = self._rows(own := stretch.signals[lead], lead, stretch.origin, findings)
            columns = {self.time: rows.times} | ({lead: own.values} if rows is own else {})
            for name in [name for name in self.kinds if name not in columns]:
                columns[name] = self._at(rows, name, partners[name][i], stretch, findings)
            yield stretch.origin, pd.DataFrame(columns, rows.lines)[[self.time, *self.kinds]]

    def _rows(self, lead: Signal, name: str, origin: str, findings: Findings) -> Signal:
        """The sensor's own, unless they are too far apart to show the actions at every ``dt``."""
        if self.dt is None or not len(lead.gaps) or np.quantile(lead.gaps, 0.9) < 1.5 * self.dt:
            return lead
        count = int(np.ptp(lead.times) / self.dt + 1e-6) + 1
        if count > MAX_ROWS:
            return lead  # The clock refuses it.
        findings.add(
            f"The sensor {name!r} is read less often than dt={self.dt:g}, so some steps are "
            "interpolated and not measured.",
            np.diff(lead.times) > 1.5 * self.dt,
            lambda row: f"{origin}, row {lead.lines[row + 1]}",
        )
        times = lead.times[0] + self.dt * np.arange(count)
        return Signal(times, times, lead.lines[np.searchsorted(lead.times, times, "right") - 1])

    def lead(self, stretches: Sequence[Stretch]) -> str:
        """The slowest sensor, or the slowest that is read within ``dt``."""
        intervals = {}
        for name in self.sensors:
            gaps = np.concatenate(
                [s.signals.get(name, _NONE).gaps for s in stretches] or [_NONE.gaps]
            )
            intervals[name] = float(np.median(gaps)) if len(gaps) else np.inf
        fastest = min(intervals.values())
        if fastest == np.inf:
            raise ValueError(f"The sensor {self.sensors[0]!r} never has two readings in one run.")
        most = np.inf if self.dt is None else 1.05 * max(self.dt, fastest)
        slowest = max(interval for interval in intervals.values() if interval < most)
        lead = next(name for name in intervals if 0.95 * slowest <= intervals[name] <= slowest)
        if self.dt is None and slowest > 2.1 * fastest:
            warn(
                f"The rows follow the slowest sensor, {lead!r}, which is read every {slowest:.4g} "
                f"s; another is read every {fastest:.4g} s. For faster rows set dt. If it is a "
                "set-point or a disturbance, name it as one."
            )
        return lead

    def _require_overlap(
        self, name: str, lead: str, signals: Sequence[Signal], rows: Sequence[Signal]
    ) -> None:
        if self.kinds[name] is Between.FLAG:
            return
        pairs = [(s.times, r.times) for s, r in zip(signals, rows, strict=True) if len(s)]
        if not pairs:
            raise ValueError(f"The column {name!r} has no reading in any run of {lead!r}.")
        # A set-point may have been given long before; an action that was teaches nothing.
        lasts = self.kinds[name] in (Between.SETPOINT, Between.DISTURBANCE)
        if not any(s[0] <= r[-1] and (lasts or len(s) == 1 or s[-1] >= r[0]) for s, r in pairs):
            s, r = pairs[0]
            raise ValueError(
                f"{name!r} was logged from {s[0]:.12g} to {s[-1]:.12g} s, and {lead!r} from "
                f"{r[0]:.12g} to {r[-1]:.12g} s, so they cannot be joined on time. Give both "
                "clocks the same zero, unit and time zone."
            )

    def _at(
        self, rows: Signal, name: str, signal: Signal, stretch: Stretch, findings: Findings
    ) -> Array:
        grid, kind = rows.times, self.kinds[name]
        signal = _around(signal, rows)
        if not len(signal):
            return np.full(len(grid), np.nan)
        times, values = _snapped(signal, rows), signal.values
        if kind is Between.FLAG:
            at = np.searchsorted(grid, times[times < grid[-1] + rows.interval], "right") - 1
            return np.isin(np.arange(len(grid)), at).astype(float)
        last = np.searchsorted(times, grid, "right") - 1
        held = np.where(last >= 0, values[last], np.nan)
        lapses = np.searchsorted(signal.lapses, [signal.times[last], grid], "right")
        is_known = lapses[0] == lapses[1]
        if kind in (Between.SETPOINT, Between.ACTION):
            if signal.is_periodic and kind is Between.ACTION and not stretch.on_change:
                findings.add(
                    f"The action {name!r} is logged by the clock, but falls silent; its last value "
                    "was held. If the logger failed there, cut those rows out.",
                    (last >= 0) & (grid - times[last] > _SILENCE * signal.interval),
                    lambda row: f"{stretch.origin}, row {rows.lines[row]}",
                )
            held = _averaged(held, last, times, values, grid) if kind is Between.ACTION else held
            return np.where(is_known, held, np.nan)
        following = np.minimum(last + 1, len(times) - 1)
        span, change = times[following] - times[last], values[following] - held
        change = wrap(change) if kind is Between.ANGLE else change
        usual = np.quantile(signal.gaps, 0.9, method="lower") if len(signal.gaps) else 0.0
        bridged = (span > 0) & (span <= max(_SILENCE * usual, self.max_gap or 0))
        between = held + change * (grid - times[last]) / np.where(bridged, span, 1)
        is_at_rest = stretch.on_change & (grid > times[-1])
        is_known &= (grid == times[last]) | (kind is Between.DISTURBANCE) | is_at_rest
        return np.where(bridged, between, np.where(is_known, held, np.nan))


def _partners(name: str, leads: Sequence[Stretch], stretches: Sequence[Stretch]) -> list[Signal]:
    """For each stretch of the leading sensor, the readings of ``name`` that belong with it."""
    owners = [s for s in stretches if name in s.signals]
    by_label = all(s.label is not None for s in (*leads, *owners))
    groups: dict[Any, tuple[list[int], list[Signal]]] = defaultdict(lambda: ([], []))
    for i, stretch in enumerate(leads):
        if name not in stretch.signals:
            groups[by_label and stretch.label][0].append(i)
    for stretch in owners:
        if len(stretch.signals[name]):
            groups[by_label and stretch.label][1].append(stretch.signals[name])
    found = [stretch.signals.get(name, _NONE) for stretch in leads]
    for waiting, signals in groups.values():
        ordered = sorted(signals, key=lambda signal: signal.times[0])
        if all(a.times[-1] < b.times[0] for a, b in pairwise(ordered)):
            signals = [Signal.concatenate([_NONE, *ordered])] * len(waiting)
        elif waiting and len(signals) != len(waiting):
            raise ValueError(
                f"{name!r} has {len(signals)} runs whose times overlap, starting in "
                f"{owners[0].origin}, and the sensor has {len(waiting)}, so it is not clear which "
                "belong together. Give each run's files, or name the episode column."
            )
        for i, signal in zip(waiting, signals, strict=False):
            found[i] = signal
    return found


def _around(signal: Signal, rows: Signal) -> Signal:
    """The readings during the rows, and a few on either side."""
    first, last = np.searchsorted(signal.times, rows.times[[0, -1]])
    kept = slice(max(first - 10, 0), last + 10)
    return Signal(signal.times[kept], signal.values[kept], signal.lines[kept], signal.lapses)


def _snapped(signal: Signal, rows: Signal) -> Array:
    nearest = rows.times[np.searchsorted(rows.times[:-1] + np.diff(rows.times) / 2, signal.times)]
    reach = _SAME_PASS * min(signal.interval, rows.interval)
    return np.where(np.abs(signal.times - nearest) <= reach, nearest, signal.times)


def _averaged(held: Array, last: np.ndarray, times: Array, values: Array, grid: Array) -> Array:
    area = np.append(0, np.cumsum(values[:-1] * np.diff(times)))[last] + held * (grid - times[last])
    changes = np.append(0, np.cumsum(np.diff(values) != 0))
    final = np.searchsorted(times, grid[1:]) - 1
    rows = np.flatnonzero(
        (last[:-1] >= 0) & (changes[final] > changes[last[:-1]]) & (np.diff(grid) > 0)
    )
    means = held.copy()
    means[rows] = np.diff(area)[rows] / np.diff(grid)[rows]
    return means

"""Stretches in which the log does not show the plant at work: shutdowns and frozen sensors.

Each is a hold, of a reading or of the actions, that is unlike the rest of its own log. Honest
signals hold too: at rest, at a stop, between the levels of a coarse sensor, and in a step test.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Index
from ...signals.columns import Columns
from ..findings import Findings
from ..places import Route, listed
from ..rows import Array, Mask, Steps
from .wraps import find_wraps

# The fewest changes of a sensor, or rows at work, that show what is usual.
_MIN_ROWS = 50
# The fewest steps for which a frozen sensor holds. A shorter fault is left to the outlier test.
_FROZEN_ROWS = 10
# The fewest steps of a shutdown.
_SHUTDOWN_ROWS = 30
# Factor by which a hold or a step must exceed the usual ones to be unlike them.
_UNLIKE = 3
# The most times that a fault recurs. What happens more often is a habit of the plant.
_RECURRENCES = 5
# Readings before a hold, or rows before a shutdown, that show what was going on.
_BEFORE = 20
# Share of its steps that reverse the one before, from which a sensor is noisy. White noise has 2/3.
_REVERSALS = 1 / 3
# Share of a move, or of an action's range, under which an action counts as still.
_STILL = 0.1
# Share of its range within which an action counts as off: a measured one is never quite zero.
_OFF = 0.01
# Distance from its working range, in widths of that range, at which a sensor shows a shutdown.
_FAR = 0.5


class Span(NamedTuple):
    """The steps from ``first`` up to ``end``, which is not one of them."""

    first: int
    end: int


def bad_steps(steps: Steps, columns: Columns, route: Route, findings: Findings) -> Mask:
    """Marks and names the steps of shutdowns, of frozen sensors and across a counter's wrap."""
    bad = np.zeros(len(steps.states), dtype=bool)
    if len(bad) < _MIN_ROWS:
        return bad

    def leave_out(spans: list[Span], fault: str) -> None:
        # A sensor that reads zero through a shutdown is no second fault.
        if new := [(a, b) for a, b in spans if bad[a:b].mean() < 1 / 2]:
            findings.note(fault.replace("{spans}", listed([route.span(*span) for span in new])))
        for first, end in spans:  # With the steps into the stretch and out of it.
            bad[first - steps.follows[first] : end + steps.leads[end - 1]] = True

    leave_out(
        list(_shutdowns(steps, columns)),
        "The plant looks shut down, with every action off and a sensor far from its working "
        "range, at {spans}. Those rows were left out.",
    )
    for i in columns.sensors:
        leave_out(
            list(_Holds(steps, i).frozen()),
            f"The sensor {columns.state[i]!r} is frozen at {{spans}}. Those rows were left out.",
        )
    for i, across, period in find_wraps(steps, columns, ~bad):
        rows = listed([route.span(row + 1, row + 1) for row in np.flatnonzero(across).tolist()])
        findings.note(
            f"The sensor {columns.state[i]!r} wraps round by about {period:.5g}, as a counter or "
            f"an angle does, at {rows}. Those steps were left out. If the plant or the reward "
            "depends on the whole count, unwrap it; declare an angle with angle, in radians."
        )
        bad |= across
    return bad


def _spans(marked: Mask, steps: Steps) -> tuple[Index, Index]:
    """The first and the end of each unbroken row of marked steps."""
    joined = np.append(False, marked[:-1]) & marked & steps.follows
    return np.flatnonzero(marked & ~joined), np.flatnonzero(marked & ~np.roll(joined, -1)) + 1


def _shutdowns(steps: Steps, columns: Columns) -> Iterator[Span]:
    """Long rests of all the actions, which no controller chose, and which end far from the work."""
    actions, sensors = steps.actions, list(columns.sensors)
    low, near = actions.min(0), _OFF * np.ptp(actions, axis=0)
    power = np.abs(actions - np.maximum(low, 0))
    off = (power <= near).all(1)
    firsts, ends = _spans(off, steps)
    if off.all() or not (ends - firsts >= _SHUTDOWN_ROWS).any():
        return
    level = np.cumsum(np.append(True, np.diff(actions, axis=0).any(1)) | ~steps.follows)
    usual_hold = np.median(np.bincount(level)[level][~off])
    long = ends - firsts >= max(_SHUTDOWN_ROWS, _UNLIKE * usual_hold)
    spans = list(map(Span, firsts[long].tolist(), ends[long].tolist()))
    working = np.ones_like(off)
    for first, end in spans:  # The plant takes a while to come back.
        working[first : end + (end - first) // 2] = False
    if working.sum() < max(_MIN_ROWS, (ends - firsts)[long].sum() / 2):
        return
    readings, wishes = steps.states[:, sensors], steps.states[:, list(columns.setpoints)]
    bottom, top = np.quantile(readings[working], [0.05, 0.95], axis=0)
    usual_power = np.median(power[working], axis=0)

    def distance(values: Array) -> Array:
        return np.maximum(bottom - values, values - top) * (top > bottom)

    for first, end in spans:
        late = distance(np.median(readings[end - (end - first) // 4 : end], axis=0))
        if not (far := late > _FAR * (top - bottom)).any():
            continue
        if steps.follows[first]:
            # A controller saturates because a set-point stepped or a sensor has left already.
            before = slice(max(first - _BEFORE // 2, 0), first + 1)
            is_asked = (np.ptp(wishes[before], axis=0) > 0) & (wishes[first] != 0)
            was_working = (power[before].max(0) > usual_power / 2).any()
            had_left = distance(readings[before.start]) > late / _UNLIKE
            if was_working and not is_asked.any() and not had_left[far].all():
                yield Span(first, end)
        elif (np.abs(steps.changes[end - 1 : end + 1, sensors]) > late)[:, far].any():
            yield Span(first, end)  # Unlike the rest before a test, it ends as the sensors wake.


class _Holds:
    """One sensor as a sequence of readings, each of which lasts some rows."""

    def __init__(self, steps: Steps, column: int) -> None:
        self.steps, self.values = steps, steps.states[:, column]
        self.changes = steps.changes[:, column]
        self.firsts, self.ends = _spans((self.changes == 0) & ~steps.terminals, steps)
        self.moves = np.flatnonzero(self.changes)

    def frozen(self) -> Iterator[Span]:
        lengths = self.ends - self.firsts
        if len(self.moves) < _MIN_ROWS or lengths.max(initial=0) < _FROZEN_ROWS:
            return
        # A slow sensor repeats each reading for the same number of rows.
        self.pace = float(np.median(np.diff(self.moves)))
        long = lengths >= max(_FROZEN_ROWS, _UNLIKE * self.pace)
        held = self.values[self.firsts]
        _, which, counts = np.unique(held[long], return_inverse=True, return_counts=True)
        ranked = np.sort(np.append(lengths + 1, self.pace))
        gaps = (ranked[1:] >= _UNLIKE * ranked[:-1]) & (ranked[1:] > _FROZEN_ROWS)
        rare = lengths + 1 >= (ranked[1:][gaps][0] if gaps.any() else np.inf)
        sizes = np.abs(self.changes[self.moves])
        self.tick, self.usual, self.large = np.quantile(sizes, [0, 0.5, 0.98])
        live = self.values[self.moves]
        live = live[~np.isin(live, held[long])] if long.sum() <= _RECURRENCES else live
        self.low, self.high = np.quantile(live if len(live) else held, [0.01, 0.99])
        for i in np.flatnonzero(long)[counts[which] <= _RECURRENCES]:
            span = Span(int(self.firsts[i]), int(self.ends[i]))
            if self._is_frozen(span, rare[i], rare.sum() <= _RECURRENCES):
                yield span

    def _is_frozen(self, span: Span, is_rare: bool, are_few: bool) -> bool:
        """``is_rare``: a gap in length parts it from the usual holds; ``are_few`` such holds."""
        steps, value = self.steps, self.values[span.first]
        at = np.searchsorted(self.moves, span.first)
        earlier = self.moves[max(at - _BEFORE, 0) : at] if steps.follows[span.first] else []
        before = self.changes[earlier]
        was_live = len(before) > 0 and span.first - earlier[0] <= _UNLIKE * self.pace * len(before)
        is_at_stop = value == 0 or not self.low < value < self.high
        actions = steps.actions[span.first - steps.follows[span.first] : span.end]

        # Its noise stopped, which no plant can do; but with no action, some plants stand still.
        if is_rare and was_live and not is_at_stop and actions[1:].any():
            reversals = (before[1:] * before[:-1] < 0).sum() / _BEFORE
            if reversals >= _REVERSALS and np.median(np.abs(before)) > 1.5 * self.tick:
                return True

        # A plant at rest starts and stops when an action does, perhaps a dead time later.
        within = np.ptp(actions[: 3 * len(actions) // 4], axis=0)
        around = np.ptp(steps.actions[max(span.first - _FROZEN_ROWS, 0) : span.end + 1], axis=0)
        if (within < _STILL * around).any():
            return False
        if max(self.low - value, value - self.high) > _UNLIKE * self.large:
            return is_rare  # It failed to a value that the plant never comes near.
        if within.any() and steps.leads[span.end - 1]:
            leap, *after = np.abs(self.changes[span.end : span.end + 3])
            if leap > _UNLIKE * max([self.large, *after]):
                return True  # It caught up with a plant that had moved on.
        is_sudden = was_live and np.abs(before[-2:]).max() > self.usual / _UNLIKE
        is_driven = (within > _STILL * steps.action_ranges).any()
        is_whole_run = not (steps.follows[span.first] or steps.leads[span.end - 1])
        return is_rare and are_few and is_driven and not is_at_stop and (is_sudden or is_whole_run)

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
# Rows of dead time that are allowed for where a sensor often holds so long.
_DEAD_TIME = 60
# Share of its second differences that change sign, from which a sensor is noisy. For white noise
# it is 0.73, and for a smooth signal nearly none.
_REVERSALS = 0.4
# Usual step, in its smallest steps, above which that noise is more than a coarse sensor's flicker.
_TICKS = 1.5
# Share of its readings that may lie beyond a sensor's stop, as spikes do.
_EDGE = 0.002
# Share of a move, or of an action's range, under which an action counts as still.
_STILL = 0.1
# Share of its range within which an action counts as off: a measured one is never quite zero.
_OFF = 0.01
# Share of its range by which resampling may change an action that was held.
_ROUNDING = 1e-9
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
        "The plant looks shut down, with every action off and a sensor far from where it works, "
        "at {spans}. Those rows were left out.",
    )
    for i in columns.sensors:
        leave_out(
            list(_frozen(steps, i)),
            f"The sensor {columns.state[i]!r} is frozen at {{spans}}. Those rows were left out.",
        )
    for i, across, period in find_wraps(steps, columns, ~bad):
        rows = listed([route.span(row, row + 1) for row in np.flatnonzero(across).tolist()])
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
    moved = (np.abs(np.diff(actions, axis=0)) > _ROUNDING * steps.action_ranges).any(1)
    level = np.cumsum(np.append(True, moved) | ~steps.follows)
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
    least, most = wishes[working].min(0), wishes[working].max(0)
    usual_power = np.median(power[working], axis=0)

    def distance(values: Array) -> Array:
        return np.maximum(bottom - values, values - top) * (top > bottom)

    for first, end in spans:
        tail = readings[end - (end - first) // 4 : end]
        late = distance(np.median(tail, axis=0))
        # A plant that is left to swing is still at work.
        is_calm = np.ptp(tail, axis=0) < late
        far = (late > _FAR * (top - bottom)) & is_calm
        is_flat = np.ptp(readings[first:end], axis=0) == 0
        # Between the ends of its range, a controller has no reason to hold exactly zero.
        is_released = (low < -near).all() and not np.median(np.abs(actions[first:end]), 0).any()
        if (
            is_released
            and len(spans) <= _RECURRENCES
            and _strays(steps, columns, working, first, end)
        ):
            yield Span(first, end)
        elif not far.any():
            continue
        elif steps.follows[first]:
            # A controller saturates because a set-point is out of reach, or a sensor has left.
            before = slice(max(first - _BEFORE // 2, 0), first + 1)
            wish = wishes[first + 1]
            is_asked = (np.maximum(least - wish, wish - most) > _FAR * (most - least)) & (wish != 0)
            was_working = (power[before].max(0) > usual_power / 2).any()
            had_left = distance(readings[before.start]) > late / _UNLIKE
            had_left |= is_flat & (readings[first] != 0)  # It failed, and the controller answered.
            if was_working and not is_asked.any() and not had_left[far].all():
                yield Span(first, end)
        elif steps.leads[end - 1]:
            # Unlike the rest before a test, it ends with a leap, as the sensors wake.
            leap, after = np.abs(steps.changes[end - 1 : end + 1, sensors])
            if (far & is_flat & (leap > np.maximum(_UNLIKE * after, _STILL * late))).any():
                yield Span(first, end)


def _strays(steps: Steps, columns: Columns, working: Mask, first: int, end: int) -> bool:
    """Whether a sensor that follows a set-point at work is far from it in these steps."""
    for wish in steps.states[:, list(columns.setpoints)].T:
        errors = np.abs(steps.states[:, list(columns.sensors)].T - wish)
        usual = np.median(errors[:, working], axis=1)
        own = np.median(errors[usual.argmin(), first:end])
        if own > max(_UNLIKE * usual.min(), _STILL * wish.std()):
            return True
    return False


def _frozen(steps: Steps, column: int) -> Iterator[Span]:
    """The long holds of one reading that its sensor's other holds and steps do not excuse."""
    values, changes = steps.states[:, column], steps.changes[:, column]
    firsts, ends = _spans((changes == 0) & ~steps.terminals, steps)
    lengths, moves = ends - firsts, np.flatnonzero(changes)
    if len(moves) < _MIN_ROWS or lengths.max(initial=0) < _FROZEN_ROWS:
        return
    pace, held = float(np.median(np.diff(moves))), values[firsts]
    long = lengths >= max(_FROZEN_ROWS, _UNLIKE * pace)
    ranked = np.sort(np.append(lengths + 1, pace))
    gaps = (ranked[1:] >= _UNLIKE * ranked[:-1]) & (ranked[1:] > _FROZEN_ROWS)
    rare = lengths + 1 >= ranked[1:][gaps].min(initial=np.inf)
    live = values[np.setdiff1d(moves, ends[long])]
    sensor = _Sensor(
        steps,
        values,
        changes,
        moves,
        pace,
        *np.quantile(np.abs(changes[moves]), [0, 0.5, 0.98]),
        *np.quantile(live if len(live) else values, [_EDGE, 1 - _EDGE]),
    )
    _, which, counts = np.unique(held[long], return_inverse=True, return_counts=True)
    for i in np.flatnonzero(long)[counts[which] <= _RECURRENCES]:
        span = Span(int(firsts[i]), int(ends[i]))
        if sensor.is_frozen(span, rare[i], rare.sum() <= _RECURRENCES):
            yield span


class _Sensor(NamedTuple):
    """What is usual for one sensor.

    Attributes:
        moves: The steps in which its reading changes.
        pace: The usual rows from one to the next; more than 1 for a slow sensor.
        tick: The smallest such change; then a ``usual`` one, and a ``large`` one.
        low: With ``high``, the range in which it moves.
    """

    steps: Steps
    values: Array
    changes: Array
    moves: Index
    pace: float
    tick: float
    usual: float
    large: float
    low: float
    high: float

    def is_frozen(self, span: Span, is_rare: bool, are_few: bool) -> bool:
        """Judges a hold, given whether it is far longer than the usual ones, and few others are."""
        steps, value = self.steps, self.values[span.first]
        at = np.searchsorted(self.moves, span.first)
        earlier = self.moves[max(at - _BEFORE * steps.follows[span.first], 0) : at]
        before = self.changes[earlier]
        was_live = len(before) > 0 and span.first - earlier[0] <= _UNLIKE * self.pace * len(before)
        is_at_stop = value == 0 or not self.low < value < self.high
        actions = steps.actions[span.first - steps.follows[span.first] : span.end]

        # Its noise stopped, which no plant can do; but with no action, some plants stand still.
        if is_rare and was_live and not is_at_stop and actions[1 : len(actions) // 2].any():
            bends, sizes = np.diff(before), np.abs(before)
            is_noisy = (bends[1:] * bends[:-1] < 0).sum() >= _REVERSALS * _BEFORE
            is_fine = (
                is_noisy and min(np.median(sizes), np.median(np.abs(bends))) > _TICKS * self.tick
            )
            if is_fine and sizes[-3:].max() > _STILL * sizes.mean():
                return True

        # A plant at rest starts and stops when an action does, perhaps a dead time later.
        early = 3 * len(actions) // 4 if is_rare else len(actions) - _DEAD_TIME
        within = np.ptp(actions[: max(early, 1)], axis=0)
        around = np.ptp(steps.actions[max(span.first - _FROZEN_ROWS, 0) : span.end + 1], axis=0)
        commands = around * (within < _STILL * around)
        edges = np.abs(self.changes[max(span.first - 1, 0) : span.end + 1]).max()
        is_beyond = min(max(self.low - value, value - self.high), edges) > _UNLIKE * self.large
        if is_rare and is_beyond and not (commands > _FAR * steps.action_ranges).any():
            return True  # It failed to a value that the plant never comes near.
        if commands.any():
            return False
        if within.any() and steps.leads[span.end - 1]:
            leap, *after = np.abs(self.changes[span.end : span.end + 3])
            if leap > _UNLIKE * max([self.large, *after]):
                return True  # It caught up with a plant that had moved on.
        is_sudden = was_live and np.abs(before[-2:]).max() > self.usual / _UNLIKE
        is_driven = (
            np.ptp(actions[_FROZEN_ROWS // 2 :], axis=0) > _STILL * steps.action_ranges
        ).any()
        is_whole_run = not (steps.follows[span.first] or steps.leads[span.end - 1])
        return is_rare and are_few and is_driven and not is_at_stop and (is_sudden or is_whole_run)

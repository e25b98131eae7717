"""From logged rows to rows one control interval apart.

Time is counted in integer ticks from the start of each unbroken stretch of rows. The arithmetic is
then exact, so a log gives the same rows whether it is read whole or in pieces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...numerics.guards import LARGEST
from ...signals.columns import Columns
from ..findings import Findings, warn
from ..places import Places
from ..rows import MAX_ROWS, Array, Mask, Rows, wrap
from .layout import Layout, Table

Ticks = NDArray[np.int64]

#: Ticks in a control interval: a multiple of every usual ratio of logging to control rate.
STEP = 720_720 * 100
# Clock jitter that is ignored: a ratio of two intervals within this of a whole number is whole.
_JITTER = 0.01
# The fewest steps in which a coarse clock is recognised.
_MIN_ROUNDED = 19
# The fewest even distances between a coarse clock's odd steps. Fewer may be lost rows, by chance.
_MIN_CARRIES = 4

NO_STEPS = (
    "No episode has two rows a control interval apart, so there is no change of state to learn "
    "from. Check dt, max_gap, missing cells, and the episode, terminal and timeout columns."
)


@dataclass(frozen=True)
class Clock:
    """The control interval and the longest pause inside an episode; None if rows have no time."""

    dt: float | None = None
    max_gap: float | None = None

    @classmethod
    def choose(
        cls, tables: Sequence[tuple[str, Table]], dt: float | None, max_gap: float | None
    ) -> Self:
        """Fills in what the user left open from the slowest of the named tables."""
        rates = [rate for origin, table in tables if (rate := _intervals(table, origin))]
        if not rates:
            return cls(dt or 1.0, max_gap or np.inf)
        usual, longest = map(max, zip(*rates, strict=True))
        if dt is not None and dt < 0.75 * usual:
            warn(
                f"dt={dt:g} is shorter than the {usual:g} s between logged rows, so the steps are "
                "interpolated and not measured. Check the unit of time, or raise dt."
            )
        dt = dt or usual
        return cls(dt, max_gap or 1.5 * max(dt, longest))

    def ticks(self, table: Table) -> tuple[Mask, Ticks]:
        """Returns which rows start a stretch, and the ticks from the row before (0 if they do)."""
        joined = table.joined()
        if self.dt is None or self.max_gap is None:
            return np.append(True, ~joined), np.append(0, joined * STEP)
        gaps = np.diff(table.times)
        joined &= (gaps >= 0) & (gaps <= self.max_gap)
        steps = np.where(joined, gaps, 0.0) / self.dt
        if steps.sum() > MAX_ROWS:
            raise ValueError(
                f"dt={self.dt:g} would make {steps.sum():.3g} rows, and the limit is {MAX_ROWS:,}. "
                "Raise dt, and check the unit of the time column (time_unit)."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.maximum(steps, 1 / steps)
            whole = np.round(ratio)
            near = np.abs(ratio - whole) <= _JITTER
        steps = np.where(near, np.where(steps < 1, 1 / whole, whole), steps)
        return np.append(True, ~joined), np.append(0, np.round(steps * STEP).astype(np.int64))

    def inspect(self, table: Table, origin: str, findings: Findings) -> None:
        """Records where the time column pauses, stands still or runs backwards."""
        if self.max_gap is None:
            return
        gaps, joined = np.diff(table.times), table.joined()
        for fault, rows in (
            (f"Episodes were split at gaps over max_gap={self.max_gap:g} s.", gaps > self.max_gap),
            ("Time runs backwards; a new episode was started there.", gaps < 0),
            ("A time stamp repeats; the first state and the last action were used.", gaps == 0),
        ):
            findings.add(fault, rows & joined, lambda i: f"{origin}, row {table.lines[i + 1]}")


@dataclass(frozen=True)
class Edge:
    """What later rows need to know about a table in order to continue it.

    Attributes:
        first: Its first row.
        tail: The rows of its last stretch that cover the last control interval.
        elapsed: The ticks in that stretch.
        unbroken: Whether that stretch is the whole table.
    """

    first: Table
    tail: Table
    elapsed: int
    unbroken: bool

    @classmethod
    def of(cls, table: Table, clock: Clock) -> Self:
        starts, ticks = clock.ticks(table)
        start = int(np.flatnonzero(starts)[-1])
        elapsed = np.cumsum(ticks[start:])
        skipped = max(int(np.searchsorted(elapsed, elapsed[-1] - STEP, "right")) - 1, 0)
        # Index arrays copy, where slices would keep the whole table alive.
        first, tail = table[np.arange(1)], table[np.arange(start + skipped, len(table))]
        return cls(first, tail, int(elapsed[-1]), start == 0)

    def then(self, later: "Edge", clock: Clock) -> "Edge":
        """Returns the edge of this table followed by another."""
        starts, ticks = clock.ticks(Table.concatenate([self.tail[-1:], later.first]))
        if starts[1] or not later.unbroken:
            return Edge(self.first, later.tail, later.elapsed, False)
        tail = later.tail
        if later.elapsed < STEP:
            tail = Edge.of(Table.concatenate([self.tail, tail]), clock).tail
        return Edge(self.first, tail, self.elapsed + int(ticks[1]) + later.elapsed, self.unbroken)


def resample(
    table: Table,
    layout: Layout,
    clock: Clock,
    origin: str,
    before: Edge | None = None,
    finals: Array | None = None,
    stamps: pd.Series | None = None,
) -> Rows:
    """Interpolates the states, averages the actions over each interval and computes the rewards.

    Args:
        table: At least one row.
        layout: Its columns.
        clock: Its timing.
        origin: What to call it in messages.
        before: The edge of the rows that precede it. The result then starts with the last row that
            those gave, so that the transition across the seam appears exactly once.
        finals: The state in which each terminal row arrived, if the log holds that.
        stamps: The time column as it was written, for `Places`.
    """
    if before is not None:
        table = Table.concatenate([before.tail, table])
    starts, ticks = clock.ticks(table)
    stretch = np.cumsum(starts) - 1
    firsts = np.flatnonzero(starts)
    lasts = np.append(firsts[1:], len(table)) - 1
    times = np.cumsum(ticks)
    zeros = times[firsts]
    if before is not None:
        zeros[0] = times[len(before.tail) - 1] - before.elapsed % STEP
    # Lay the stretches on one axis, each from a multiple of STEP, so that one grid serves all.
    counts = (times[lasts] - zeros) // STEP + 1
    heads = np.cumsum(counts) - counts
    times += (heads * STEP - zeros)[stretch]
    grid = np.arange(counts.sum()) * STEP
    if np.array_equal(times, grid):
        states, held, lines = table.states, table.held.copy(), table.lines
    else:
        states = _interpolate(table.states, times, grid, layout.columns)
        held = _average(table.held, times, grid)
        lines = table.lines[np.searchsorted(times, grid, "right") - 1]

    m, tails, ended = len(layout.columns.action), heads + counts - 1, table.terminals[lasts]
    held[tails[ended], m:] = table.held[lasts[ended], m:]  # A final bonus is not averaged away.
    # No transition uses the action of a last row, so it may be missing.
    unknown = tails[np.isnan(held[tails]).any(axis=1)]
    held[unknown] = held[unknown - 1]
    terminals, opens = np.zeros((2, len(grid)), dtype=bool)
    terminals[tails[ended]] = True
    opens[heads] = True
    arrivals = np.full_like(states[tails], np.nan)
    arrivals[ended] = np.nan if finals is None else finals
    rewards = layout.run_rewards(states, held, tails, arrivals)
    if before is not None:
        opens[0] = before.elapsed < STEP
        ended[0] &= lasts[0] >= len(before.tail)  # Else that terminal row was already given.
    kept = np.repeat((counts > 1) | ended, counts)
    rows = Rows(states, held[:, :m], rewards, terminals, opens, Places(origin, lines, stamps))
    if (wrong := kept & ~(np.abs(rows.rewards) <= LARGEST)).any():
        raise ValueError(
            f"The reward is {rows.rewards[wrong][0]:g} at {origin}, row {lines[wrong][0]}. Look in "
            "its formula for a division by zero, or a root or logarithm of a negative number; "
            f"or rescale it, if it is just beyond {LARGEST:.0e}."
        )
    return rows if kept.all() else rows[kept]


def straightened(table: Table, origin: str = "", findings: Findings | None = None) -> Table:
    """Restores even times that a coarse clock rounded, as it does 1.05 s to whole seconds.

    Its steps have two lengths, and the rarer comes at even distances, as lost rows do not.
    """
    gaps = np.diff(table.times)
    unbroken = table.joined() | table.lost[:-1] | table.lost[1:]  # Excluded rows keep their times.
    if unbroken.sum() < _MIN_ROUNDED or not np.isfinite(gaps).all():
        return table
    usual = np.quantile(gaps[unbroken], 0.5, method="lower")
    others = gaps[unbroken & (gaps >= 0) & (np.abs(gaps - usual) > _JITTER * usual)]
    if usual < 0 or not len(others):
        return table
    tick = np.quantile(others, 0.5, method="lower") - usual
    is_usual, is_carry = (np.abs(gaps - usual - k * tick) <= 0.15 * abs(tick) for k in (0, 1))
    on_ticks = unbroken & (is_usual | is_carry)
    carries = np.flatnonzero(on_ticks & is_carry)
    distances = np.diff(carries)[np.diff(np.cumsum(~on_ticks)[carries]) == 0]
    if len(distances) < _MIN_CARRIES or on_ticks.sum() < 0.95 * unbroken.sum():
        return table
    least, most = np.quantile(distances, [0.05, 0.95], method="nearest")
    ends = 2 * ((~on_ticks).sum() + 1)
    if most - least > max(2, least / 4) or on_ticks.sum() - distances.sum() > ends * most:
        return table
    dt, repeats = usual + tick / distances.mean(), on_ticks & (gaps == 0)
    what = f"The clock seems to count in steps of {abs(tick):.4g} s, so rows are taken to be"
    what, findings = f"{what} {dt:.4g} s apart", findings or Findings()
    if repeats.any():
        if (table.states[1:] == table.states[:-1])[repeats].all():
            return table  # Those rows were written twice.
        findings.note(f"{what} in {origin}. If they are not, leave out time and give dt.")
    else:
        findings.enter(origin, what)
    return replace(table, times=np.cumsum(np.append(table.times[0], np.where(on_ticks, dt, gaps))))


def _interpolate(states: Array, times: Ticks, grid: Ticks, columns: Columns) -> Array:
    after = np.searchsorted(times, grid)
    before = after - (times[after] > grid)
    share = (grid - times[before]) / np.maximum(times[after] - times[before], 1)
    change = states[after] - states[before]
    change[:, columns.angles] = wrap(change[:, columns.angles])
    # A set-point holds until its next value.
    change[:, columns.setpoints] = 0
    return states[before] + share[:, None] * change


def _average(held: Array, times: Ticks, grid: Ticks) -> Array:
    knots = np.sort(np.concatenate([times[times > 0], grid]), kind="stable")
    shares = np.diff(knots, append=grid[-1] + STEP) / STEP
    values = held[np.searchsorted(times, knots, "right") - 1]
    return np.add.reduceat(shares[:, None] * values, np.searchsorted(knots, grid))


def _intervals(table: Table, origin: str) -> tuple[float, float] | None:
    """Returns the usual time between rows, and the longest that is still normal."""
    joined = table.joined()
    gaps = np.diff(table.times)
    moved = (table.states[1:] != table.states[:-1]).any(axis=1)
    for rows, problem in (
        (gaps < 0, "runs backwards. Sort the rows by time, or name the episode column"),
        ((gaps == 0) & moved, "stands still, so it is too coarse. Leave it out and give dt"),
    ):
        if (rows := rows & joined).sum() > max(joined.sum() / 3, 1):
            raise ValueError(
                f"In {origin}, at row {table.lines[rows.argmax() + 1]} and in over a third of all "
                f"steps, the time column {problem}."
            )
    gaps = gaps[joined & (gaps > 0)]
    if not len(gaps):
        return None
    median = np.quantile(gaps, 0.5, method="lower")
    regular = np.abs(gaps / median - 1) <= _JITTER
    usual = float(f"{gaps[regular].mean():.5g}")
    # In a steady log a double interval is a dropped row, whose action is unknown.
    return usual, usual if regular.mean() > 0.5 else float(np.quantile(gaps, 0.9))

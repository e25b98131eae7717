"""When staged actions are to switch, and the edits by which a search improves on that.

Switching times are kept to the row, while a planner's blocks take the mean level within each. So
the search is over a few times and not over every row: Egerstedt, Wardi and Axelsson,
"Transition-time optimization for switched-mode dynamical systems" (2006), with pulses inserted and
removed as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array, Index
from .horizon import Horizon
from .levels import Held, Levels

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: The most switches of one action in a plan: a budget.
SWITCHES = 6
#: The parts into which a segment is divided, to say where a pulse lies in it.
PARTS = 16
# The first switches, which may move by any power of `_STRIDE`. The rest move by the first two.
_EARLY = 2
# The factor between one size of shift and the next.
_STRIDE = 3
# The first and the last part of a pulse in any segment: all of it, three tails and its middle.
_PULSES = ((0, 16), (4, 16), (8, 16), (13, 16), (6, 10))
# The last part of those that start now, which only the present segment has.
_PROMPT = (0, 1, 2, 4, 8)


class Schedule(NamedTuple):
    """Switches in the order of time, along the last axis.

    One that is unused stands at the horizon's end, and repeats the level before it. If all are
    used, the last two segments go on in turn to that end, and a plan takes their mean.

    Attributes:
        times: The rows from now at which they are made.
        levels: The numbers of the levels to which they lead.
    """

    times: Index
    levels: Index


class Edit(NamedTuple):
    """A change of one action's schedule. Segment 0 runs up to switch 1, and k from switch k on.

    Attributes:
        action: Its number among the staged ones.
        first: The first switch that is shifted, or the segment in which a pulse is put.
        last: The last switch that is shifted.
        shift: In rows.
        begin: Of the pulse, in `PARTS` of the segment.
        end: Likewise; but it lasts a row at least.
        turn: Levels by which the pulse lies higher, counting on from the lowest after the highest.
        kept: The switches that are kept to begin with. With none the search can start afresh.
    """

    action: int
    first: int = 0
    last: int = 0
    shift: int = 0
    begin: int = 0
    end: int = 0
    turn: int = 0
    kept: int = SWITCHES


@dataclass(frozen=True)
class Scheduler:
    """Makes schedules that keep the dwell, and says what each gives a planner.

    Attributes:
        values: `Levels.table`, in the planner's units.
        prices: Of each switch, from a level to a level, in reward scales; prohibitive if it is
            too large a move. Shape (staged, most levels, most levels).
    """

    levels: Levels
    horizon: Horizon
    values: Array
    prices: Array

    @property
    def rows(self) -> int:
        return int(self.horizon.times[-1])

    @cached_property
    def edits(self) -> Index:
        """A row for each `Edit`. The first changes nothing."""
        return np.array([Edit(0), *(e for j in range(len(self.values)) for e in self._edits(j))])

    def _edits(self, action: int) -> Iterator[Edit]:
        count = int(self.levels.counts[action])
        sizes = [size for power in range(8) if (size := _STRIDE**power) <= max(self.rows // 2, 1)]
        for first in range(1, SWITCHES + 1):
            lasts = sorted({first, min(first + 1, SWITCHES), SWITCHES})
            for last, size, sign in product(
                lasts, sizes[: None if first <= _EARLY else 2], (-1, 1)
            ):
                yield Edit(action, first, last, sign * size)
        for segment in range(SWITCHES):
            turns = range(1, count) if segment < _EARLY else sorted({1, count - 1})
            pulses = _PULSES + tuple((0, end) for end in _PROMPT if not segment)
            for (begin, end), turn in product(pulses, turns):
                yield Edit(action, segment, 0, 0, begin, end, turn)
            yield Edit(action, kept=segment)
        for end, turn in product((*_PROMPT, PARTS), range(1, count)):
            yield Edit(action, end=end, turn=turn, kept=0)

    @cached_property
    def candidates(self) -> Index:
        """Pairs of `edits`: each with the empty one; then two actions that switch now together."""
        action, first, _, _, begin, end, turn, _ = self.edits.T
        is_next = (turn == 1) | (turn == self.levels.counts[action] - 1)
        prompt = np.flatnonzero((first == 0) & (begin == 0) & (end == PARTS) & is_next)
        swaps = [(a, b) for a, b in combinations(prompt, 2) if action[a] != action[b]]
        return np.array([*((edit, 0) for edit in range(len(action))), *swaps])

    def holding(self, held: Held) -> Schedule:
        """With no switch; shape (batch, staged, SWITCHES)."""
        levels = held.level[..., None].repeat(SWITCHES, -1)
        return Schedule(np.full(levels.shape, self.rows), levels)

    def following(self, schedule: Schedule, held: Held) -> Schedule:
        """That of the row before, a row on, from the levels that the plants really have."""
        times, levels = schedule
        times = np.dstack([times, times[..., -1] + times[..., -2] - times[..., -3]])
        levels = np.dstack([levels, levels[..., -2]])
        return self._repaired(times - (times < self.rows), levels, held, self.levels.dwells)

    def edited(self, schedule: Schedule, held: Held) -> Schedule:
        """The action that each edit changes, afterwards; shape (batch, edits, SWITCHES)."""
        action, first, _, _, begin, end, turn, kept = self.edits.T
        sources, shifts = self._layout
        # Each segment's start and level; and after them the horizon's end.
        ends = np.broadcast_to([0, self.rows], (*held.level.shape, 2))
        starts = np.concatenate([ends[..., :1], schedule.times, ends[..., 1:]], -1)
        levels = np.concatenate([held.level[..., None], schedule.levels], -1)
        start, stop = (
            starts[:, action, first],
            starts[:, action, np.where(first < kept, first + 1, -1)],
        )
        times, levels = starts[:, action[:, None], sources], levels[:, action[:, None], sources]
        times = np.where(
            (times < self.rows) & (sources <= kept[:, None]), times + shifts, self.rows
        )
        pulses, slots = np.flatnonzero(turn), first[turn > 0]
        on = start + (stop - start) * begin // PARTS
        off = np.minimum(np.maximum(start + (stop - start) * end // PARTS, on + 1), stop)
        times[:, pulses, slots], times[:, pulses, slots + 1] = on[:, pulses], off[:, pulses]
        turned = levels[:, pulses, slots] + turn[pulses]
        levels[:, pulses, slots] = turned % self.levels.counts[action[pulses]]
        own = Held(held.level[:, action], held.wait[:, action])
        return self._repaired(times, levels, own, self.levels.dwells[action])

    @cached_property
    def _layout(self) -> tuple[Index, Index]:
        """For each switch after an edit, the segment that it copies, and its shift.

        A pulse is two more switches, so any other edit repeats its last segment twice.
        """
        _, first, last, shift, _, _, turn, _ = self.edits.T[..., None]
        slots, split = np.arange(1, SWITCHES + 3), np.where(turn > 0, first, SWITCHES)
        sources = np.where(slots <= split, slots, np.maximum(slots - 2, split))
        return sources, shift * ((first <= sources) & (sources <= last))

    def _repaired(self, times: Index, levels: Index, held: Held, dwells: Index) -> Schedule:
        """Drops the switches that are undone at once or change nothing, and delays early ones."""
        rows, base, count = self.rows, self.values.shape[1], times.shape[-1]
        times = np.maximum.accumulate(times.clip(0, rows), -1)
        kept = np.diff(times, append=rows) > 0
        # The level in force, by a running maximum in which the switch's number is the high digit.
        marks = np.where(kept, base * np.arange(1, count + 1) + levels, held.level[..., None])
        kept &= np.diff(np.maximum.accumulate(marks, -1) % base, prepend=held.level[..., None]) != 0
        before = kept.cumsum(-1) - 1
        waited = before * dwells[:, None]
        slack = np.where(kept, times - waited, 0)
        times = np.maximum(np.maximum.accumulate(slack, -1), held.wait[..., None]) + waited
        kept &= (times < rows) & (before < SWITCHES)
        slots = (SWITCHES * np.arange(held.level.size).reshape(*held.level.shape, 1) + before)[kept]
        found = self.holding(held)
        np.put(found.times, slots, times[kept])
        np.put(found.levels, slots, base * (before[kept] + 1) + levels[kept])
        return Schedule(found.times, np.maximum.accumulate(found.levels, -1) % base)

    @cached_property
    def _by_time(self) -> tuple[Index, Array, Array]:
        """Of a switch at each time: its block, the share of that which follows it, its discount."""
        horizon, times = self.horizon, np.arange(self.rows + 1)
        blocks = np.searchsorted(horizon.times[1:-1], times, "right")
        shares = (horizon.times[blocks + 1] - times) / np.array(horizon.lengths)[blocks]
        return blocks, shares, horizon.gamma**times

    def outcome(self, schedule: Schedule, level: Index, action: Index) -> tuple[Array, Array]:
        """Each block's mean action, shape (..., blocks), and the discounted price of the switches.

        Args:
            schedule: Shape (..., SWITCHES).
            level: From which it starts, shape (...).
            action: Whose it is, along the last axis of ``level``.
        """
        blocks, shares, discounts = (part[schedule.times] for part in self._by_time)
        path, own = np.concatenate([level[..., None], schedule.levels], -1), action[:, None]
        values, width = self.values[own, path], len(self.horizon) + 1
        prices = self.prices[own, path[..., :-1], path[..., 1:]]
        price, gamma = np.einsum("...k,...k", prices, discounts), self.horizon.gamma
        if (is_full := schedule.times[..., -1] < self.rows).any():
            lengths = np.diff(schedule.times[is_full, -3:])
            period, left = (
                lengths.sum(-1),
                (discounts[is_full, -1] - gamma**self.rows) / (1 - gamma),
            )
            values[is_full, -1] = (values[is_full, -3:-1] * lengths).sum(-1) / period
            price[is_full] += prices[is_full, -2:].sum(-1) * left / period
        moves = np.diff(values)
        cells = (np.arange(level.size).reshape(*level.shape, 1) * width + blocks).ravel()
        changes = np.bincount(cells, (moves * shares).ravel(), level.size * width)
        changes += np.bincount(cells + 1, (moves * (1 - shares)).ravel(), level.size * width)
        means = values[..., :1] + changes.reshape(*level.shape, width)[..., :-1].cumsum(-1)
        return means, price

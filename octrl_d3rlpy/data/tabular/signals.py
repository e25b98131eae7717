"""A column's readings on its own clock, cut into the runs that its sheet holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..findings import Findings
from ..rows import Array
from . import cells
from .layout import NO_NUMBERS, Layout
from .sheets import Sheet


@dataclass(frozen=True)
class Signal:
    """Readings in the order of their times, in seconds, each with the row that it came from.

    Attributes:
        lapses: The times at which it was logged as unavailable.
    """

    times: Array
    values: Array
    lines: NDArray
    lapses: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        arrays = ((p.times, p.values, p.lines, p.lapses) for p in parts)
        return cls(*map(np.concatenate, zip(*arrays, strict=True)))

    @cached_property
    def gaps(self) -> Array:
        gaps = np.diff(self.times)
        return gaps[gaps > 0]

    @cached_property
    def interval(self) -> float:
        """The usual time between readings; infinite for a single one."""
        return float(np.median(self.gaps)) if len(self.gaps) else np.inf

    @cached_property
    def is_periodic(self) -> bool:
        """Whether it was logged by the clock, as far as its times show."""
        return len(self.gaps) >= 10 and bool(
            np.mean(abs(self.gaps / self.interval - 1) < 0.2) > 0.9
        )


@dataclass(frozen=True)
class Stretch:
    """Rows of one sheet that share an episode label, and in which time does not start again."""

    origin: str
    label: Any
    signals: Mapping[str, Signal]
    on_change: bool = False


def stretches_of(
    sheet: Sheet, layout: Layout, names: Mapping[str, str], flags: Sequence[str], findings: Findings
) -> list[Stretch]:
    """Reads some columns of a sheet.

    Args:
        sheet: It has the layout's time column.
        layout: Gives the columns of times and episodes.
        names: Each column of numbers to read, and what to call its signal.
        flags: Columns whose true cells become readings of 1.
        findings: Where to record skipped rows.
    """
    origin, size = sheet.origin, len(sheet.frame)
    values, remark = np.empty((size, 0)), np.zeros(size, bool)
    if names:
        values, _, remark = cells.readings(list(map(sheet.column, names)), origin, sheet.decimal)
    findings.add(NO_NUMBERS, remark, sheet.place)
    raised = [cells.flags(sheet.column(flag).mask(remark), origin) for flag in flags]
    values = np.column_stack([values, *(np.where(rows, 1.0, np.nan) for rows in raised)])
    offline = np.zeros(values.shape, bool)
    for i, cell in enumerate(map(sheet.column, names)):
        if cell.dtype.kind == "O":
            offline[:, i] = cells.tidy(cell).str.lower().isin(cells.OFFLINE)
    kept = ~np.isnan(values).all(axis=1) | offline.any(axis=1)
    times = sheet.column(str(layout.time)).mask(~kept)
    times = layout.seconds(times, origin, sheet.decimal)
    labels, unplaced = np.full(size, None), np.isnan(times)
    if layout.episode is not None and sheet.has(layout.episode):
        labels, unlabelled = cells.labels(sheet.column(layout.episode).mask(remark))
        unplaced |= unlabelled
    findings.add(
        "Readings without a time or an episode were left out.", kept & unplaced, sheet.place
    )

    rows, lines, found = np.flatnonzero(kept & ~unplaced), sheet.frame.index.to_numpy(), []
    for group in pd.Series(rows).groupby(pd.factorize(labels[rows])[0]).indices.values():
        for run in _runs(rows[group], times, values):
            run = run[np.argsort(times[run], kind="stable")]
            signals = {}
            for i, name in enumerate([*names.values(), *flags]):
                own, lapses = run[~np.isnan(values[run, i])], times[run[offline[run, i]]]
                signals[name] = Signal(times[own], values[own, i], lines[own], lapses)
            found.append(Stretch(origin, labels[run[0]], signals, sheet.on_change))
    return found


def _runs(rows: NDArray, times: Array, values: Array) -> list[NDArray]:
    """Cuts where the fullest column's time runs backwards; the others may be interleaved anyhow."""
    there = ~np.isnan(values[rows])
    fullest = there[:, there.sum(axis=0).argmax()]
    steps = np.diff(times[rows[fullest]])
    if (steps < 0).sum() > 9 * (steps > 0).sum():  # Newest first.
        rows, fullest = rows[::-1], fullest[::-1]
    at, drops = np.flatnonzero(fullest), np.diff(times[rows])
    back = np.flatnonzero(np.diff(times[rows[at]]) < 0)
    if len(back) > max(len(at) / 3, 1):
        return [rows]  # Shuffled, as a database returns them.
    cuts = [at[i] + 1 + int(drops[at[i] : at[i + 1]].argmin()) for i in back]
    return [rows[a:b] for a, b in pairwise([0, *cuts, len(rows)])]

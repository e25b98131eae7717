"""From the sheets of all the files to the tables of their runs.

A sheet with every column is a run of its own. Sheets with some of them are joined on time.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ...signals.formula import Formula
from ...signals.names import absent, locate, matches, same_names, split_names, split_unit
from ..findings import Findings, warn
from ..rows import Array, Mask
from . import cells, time_units, tuples
from .alignment import Alignment, Between
from .exclusion import Exclusion, held
from .layout import Layout, Table, name_columns, positive
from .long_tables import is_history, split_by_tag
from .on_change import with_silences_held
from .resampling import straightened
from .sheets import Sheet
from .signals import stretches_of
from .time_units import TimeUnit


class Run(NamedTuple):
    """A table as it was logged.

    Attributes:
        finals: The states in which its terminal rows arrived, if the log holds those.
        stamps: Its time column as it was written.
        excluded: How many of its rows the user left out.
    """

    origin: str
    table: Table
    layout: Layout
    finals: Array | None = None
    stamps: pd.Series | None = None
    excluded: int = 0


class Timed(NamedTuple):
    """A sheet, and the layout with the name and the unit of its own time column."""

    sheet: Sheet
    layout: Layout

    @property
    def stamps(self) -> pd.Series | None:
        return None if self.layout.time is None else self.sheet.column(self.layout.time)

    def seconds(self, rows: Mask) -> Array:
        sheet, stamps = self.sheet, self.sheet.column(str(self.layout.time))
        has_digit = cells.tidy(stamps).str.contains(r"\d") if stamps.dtype.kind == "O" else rows
        stamps = stamps.where(rows & has_digit)
        return self.layout.seconds(stamps, sheet.origin, sheet.decimal)


@dataclass(frozen=True)
class Request:
    """What the user asked to be read; see `read_log` for the fields."""

    roles: Layout
    reward: str | None = None
    next_state: tuple[str, ...] = ()
    time_unit: TimeUnit | None = None
    max_gap: float | None = None
    exclude: Exclusion | None = None

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Validates the keywords of `read_log` that concern columns and time."""
        get = options.get
        names = ("state", "action", "angle", "dt", "measured", "setpoint", "disturbance")
        columns = name_columns(*map(get, names))
        return cls(
            Layout(columns, get("time"), get("episode"), get("terminal"), get("timeout")),
            get("reward"),
            split_names(get("next_state")),
            TimeUnit.stated(get("time_unit")),
            positive(get("max_gap"), "max_gap"),
            None if get("exclude") is None else Exclusion(options["exclude"]),
        )

    def __post_init__(self) -> None:
        columns, count = self.roles.columns, len(self.next_state)
        if self.time_unit and self.roles.time is None:
            raise ValueError("time_unit is the unit of the time column. Name that with time.")
        if count and self.roles.time is not None:
            raise ValueError("Give time or next_state, not both. With next_state, set dt.")
        if count not in (0, len(columns.sensors), len(columns.state)):
            raise ValueError(
                f"next_state names {count} columns. Name one for each of "
                f"{', '.join(columns.state[i] for i in columns.sensors)}, in that order."
            )

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of the columns that say when and where a reading was taken."""
        names = (self.roles.time, *split_names(self.roles.time), self.roles.episode)
        return tuple(name for name in names if name is not None)

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(name for name in (self.roles.terminal, self.roles.timeout) if name is not None)

    @cached_property
    def mentioned(self) -> tuple[str, ...]:
        """The names in the reward, if it can be read as a formula."""
        with suppress(ValueError):
            return Formula(self.reward, None).names if self.reward is not None else ()
        return ()

    @property
    def signals(self) -> tuple[str, ...]:
        """Every name that may be needed, apart from the keys."""
        reward = (self.reward,) if isinstance(self.reward, str) else ()
        named = (*self.roles.numeric, *self.flags, *self.next_state, *self.mentioned, *reward)
        tested = self.exclude.names if self.exclude else ()
        return (*named, *(name for name in tested if not matches(name, self.keys)))

    def select(self, sheet: Sheet) -> list[Sheet]:
        """Splits a long table, and keeps the columns that may be needed."""
        parts = sheet.by_clock(self.roles.time)
        if len(parts) == 1 and (is_history(sheet) or not all(map(sheet.has, self.roles.numeric))):
            episode = [name for name in [self.roles.episode] if name and not sheet.has(name)]
            parts = split_by_tag(sheet, [*self.signals, *episode], self.keys)
            parts = [part.answering_to(self.signals, self.keys) for part in parts]
        for part in parts:  # Two columns of one name are reported with their places.
            for name in filter(part.has, self.roles.wanted):
                part.column(name)
        return [part.only([*self.signals, *self.keys]) for part in parts]

    def is_useful(self, sheet: Sheet) -> bool:
        return any(map(sheet.has, self.signals)) or self._is_label(sheet)

    def _is_label(self, sheet: Sheet) -> bool:
        """Whether a sheet is the tag of a long table that names the episodes."""
        episode = self.roles.episode
        return bool(episode and sheet.has(episode) and matches(episode, [sheet.name]))

    def with_units(self, sheets: Sequence[Sheet]) -> tuple[Self, list[Timed]]:
        """Finds each sheet's time column and unit, and has ``dt`` and ``max_gap`` in seconds."""
        time, request = self.roles.time, self
        if time is None:
            return self, [Timed(sheet, self.roles) for sheet in sheets]
        for name in () if any(sheet.has(time) for sheet in sheets) else split_names(time):
            if not any(sheet.has(name) for sheet in sheets):
                raise absent_from(name, sheets)
        timed = [sheet.with_time(time) for sheet in sheets]
        columns = [(s.column(str(name)), s.origin, s.decimal) for s, name in timed]
        kinds = [time_units.kind_of(*column) for column in columns]
        units: dict[tuple, TimeUnit] = {}
        # A short file says little, so the longest of each kind decides.
        for i in sorted(range(len(sheets)), key=lambda i: -len(sheets[i].frame)):
            if kinds[i] in units:
                continue
            unit = TimeUnit.of(*columns[i], self.roles.columns.dt, self.time_unit)
            if unit.doubt:
                warn(unit.doubt)
            if not (units or self.time_unit):
                dt = unit.in_seconds(self.roles.columns.dt, "dt", columns[i][0])
                roles = replace(self.roles, columns=replace(self.roles.columns, dt=dt))
                max_gap = unit.in_seconds(self.max_gap, "max_gap", columns[i][0])
                request = replace(self, roles=roles, max_gap=max_gap)
            units[kinds[i]] = unit
        return request, [
            Timed(
                sheet,
                replace(request.roles, time=name, per_second=u.per_second, time_layout=u.layout),
            )
            for (sheet, name), u in zip(timed, map(units.__getitem__, kinds), strict=True)
        ]

    def runs(self, sheets: Sequence[Timed], findings: Findings) -> Iterator[Run]:
        needed = self._needed([timed.sheet for timed in sheets])
        parts = [timed for timed in sheets if not all(map(timed.sheet.has, needed))]
        _warn_of_units(needed, [timed.sheet for timed in sheets])
        # A table may serve only to say which rows to leave out, or where episodes start.
        if self.exclude or any(self._is_label(timed.sheet) for timed in parts):
            parts = [timed for timed in parts if any(map(timed.sheet.has, needed))]
            if not any(any(map(timed.sheet.has, needed)) for timed in sheets):
                raise absent_from(next(iter(needed)), [timed.sheet for timed in sheets])
        for name in needed if parts else ():
            if not any(part.sheet.has(name) for part in parts):
                raise absent_from(name, [part.sheet for part in parts])
        if parts and self.roles.time is None:
            first = parts[0].sheet
            raise ValueError(
                f"There is no column {next(n for n in needed if not first.has(n))!r} in "
                f"{first.origin}. To join it with the other signals, name the time column."
            )
        for timed in sheets:
            if not all(map(timed.sheet.has, needed)):
                continue
            sparse = [name for name in needed if self._has_own_clock(timed.sheet, name)]
            if sparse and self.roles.time is not None:
                yield from self._aligned([timed], needed, sheets, findings)
            else:
                yield self._whole(timed, sparse, sheets, findings)
        if parts:
            yield from self._aligned(parts, needed, sheets, findings)

    def excluded(self, timed: Timed, sheets: Sequence[Timed] = ()) -> Mask:
        """The rows of a sheet to leave out. A column that it lacks is joined from the others."""
        sheet = timed.sheet

        def column(name: str) -> pd.Series:
            if sheet.has(name):
                return held(sheet.column(name))
            owners = [other for other in sheets if other.sheet.has(name)]
            if timed.stamps is not None and not owners and matches(name, ["time"]):
                return timed.stamps
            # Another run's column says nothing of this one.
            if timed.stamps is None or all(
                all(map(other.sheet.has, self.roles.numeric)) for other in owners
            ):
                raise absent_from(name, [sheet] if owners else [sheet, *(s.sheet for s in sheets)])
            return _joined(name, owners, timed.seconds(np.ones(len(sheet.frame), bool)))

        if self.exclude is None:
            return np.zeros(len(sheet.frame), dtype=bool)
        return self.exclude(column, sheet.origin, sheet.decimal)

    def _needed(self, sheets: Sequence[Sheet]) -> dict[str, Between]:
        """The name and the kind of every signal."""
        columns = self.roles.columns
        kinds = dict.fromkeys(columns.state, Between.SENSOR)
        for kind in (Between.DISTURBANCE, Between.ANGLE, Between.SETPOINT):
            kinds |= {columns.state[i]: kind for i in getattr(columns, f"{kind.name.lower()}s")}
        kinds |= dict.fromkeys(columns.action, Between.ACTION)
        kinds |= dict.fromkeys(self.flags, Between.FLAG)
        if isinstance(self.reward, str) and any(sheet.has(self.reward) for sheet in sheets):
            kinds.setdefault(self.reward, Between.SENSOR)
        else:
            for name in self.mentioned:
                if name not in self.keys and any(sheet.has(name) for sheet in sheets):
                    kinds.setdefault(name, Between.SETPOINT)
        return kinds

    def _has_own_clock(self, sheet: Sheet, name: str) -> bool:
        """Whether a column is empty by design, and not because readings were lost."""
        columns = self.roles.columns
        if name in self.flags or (name == self.reward and name not in self.roles.numeric):
            return False
        column = sheet.column(name)
        rows = np.flatnonzero(cells.filled(column))
        if len(rows) in (0, len(column)) or len(column) < 4:
            return False
        skips = np.diff(rows) > 1
        is_sensor = name in (columns.state[i] for i in columns.sensors)
        if is_sensor:
            # Either interleaved, or in a block of rows that the actions leave empty.
            acting = cells.filled(sheet.column(columns.action[0]))[rows]
            return len(rows) > 2 and (skips.mean() > 0.75 or acting.mean() < 0.1)
        is_rare = len(rows) == 1 or (len(rows) < len(column) / 20 and skips.any())
        if is_rare or (len(rows) < len(column) / 2 and skips.mean() > 0.5):
            return True
        values = column.to_numpy()[rows]
        if skips.sum() < max(0.1 * len(rows), 3) or (values[1:] == values[:-1]).any():
            return False
        warn(
            f"{name!r} in {sheet.origin} looks logged on change, so it is held through empty cells."
        )
        return True

    def _whole(
        self, timed: Timed, sparse: Sequence[str], sheets: Sequence[Timed], findings: Findings
    ) -> Run:
        sheet, columns = timed.sheet, self.roles.columns
        layout = timed.layout.with_reward(self.reward, sheet.header, sheet.origin)
        for name in layout.wanted:
            locate(name, sheet.header, sheet.origin)
        frame = sheet.frame
        if layout.time is not None:
            sheet.warn_of_other_clocks(layout.numeric, layout.time)
        for name in set(sparse) - {columns.state[i] for i in columns.sensors}:
            column, frame = sheet.column(name), frame.copy()
            frame[column.name] = column.where(cells.filled(column)).ffill()
        excluded = self.excluded(timed, sheets)
        table = layout.parse(frame, sheet.origin, findings, sheet.decimal, excluded)
        if self.next_state and len(table):
            arrivals, named = table.states.copy(), list(map(sheet.column, self.next_state))
            arrivals[:, : len(named)] = cells.readings(named, sheet.origin, sheet.decimal)[0]
            unknown = np.isnan(arrivals).any(axis=1) & ~table.lost & ~table.terminals
            findings.add("Rows without a next state were left out.", unknown, sheet.place)
            runs = tuples.chained(table, arrivals)
            finals = arrivals[pd.Index(table.lines).get_indexer(runs.lines[runs.terminals])]
            return Run(sheet.origin, runs, layout, finals, None, int(excluded.sum()))
        if len(table):
            table = straightened(_ordered(table), sheet.origin, findings)
            if layout.time is None:
                tuples.require_order(table, columns, sheet.header, sheet.origin)
        return Run(sheet.origin, table, layout, None, timed.stamps, int(excluded.sum()))

    def _aligned(
        self,
        parts: Sequence[Timed],
        needed: dict[str, Between],
        every: Sequence[Timed],
        findings: Findings,
    ) -> Iterator[Run]:
        sheets, kinds, label_of = [part.sheet for part in parts], {}, {}
        names: list[dict[str, str]] = [{} for _ in parts]
        for name, kind in needed.items():
            owners = _owners(name, sheets, needed)
            label = label_of[name] = str(sheets[owners[0]].column(name).name)
            if label not in kinds:
                kinds[label] = kind
                for i in owners:
                    names[i][name] = label
        stretches = []
        for (sheet, layout), own in zip(parts, names, strict=True):
            flags = [own.pop(flag) for flag in self.flags if flag in own]
            if own or flags:
                stretches += stretches_of(sheet, layout, own, flags, findings)
        episode, labels = self.roles.episode, [t for t in every if self._is_label(t.sheet)]
        if episode is None or any(sheet.has(episode) for sheet in sheets):
            episode = None
        elif not labels:
            raise absent_from(episode, sheets)
        columns, time = self.roles.columns, str(parts[0].layout.time)
        layout = replace(self.roles, time=time, episode=episode)
        layout = layout.with_reward(self.reward, [time, *kinds], "the joined signals")
        sensors = [label_of[columns.state[i]] for i in columns.sensors]
        stretches = with_silences_held(stretches, sensors, self.max_gap, findings)
        alignment = Alignment(kinds, sensors, time, columns.dt, self.max_gap)
        lead = alignment.lead(stretches)
        leaders = {
            part.sheet.origin: (part, self.excluded(part, every))
            for part, own in zip(parts, names, strict=True)
            if lead in own.values()
        }
        for origin, frame in alignment.frames(stretches, findings):
            leader, marked = leaders[origin]
            excluded = marked[leader.sheet.frame.index.get_indexer(frame.index)]
            if episode is not None:
                frame[episode] = _joined(episode, labels, frame[time].to_numpy()).to_numpy()
            table = layout.parse(frame, origin, findings, None, excluded)
            yield Run(origin, table, layout, None, leader.stamps, int(excluded.sum()))


def _joined(name: str, owners: Sequence[Timed], times: Array) -> pd.Series:
    """The latest cell of a column of other sheets at each of the times; empty before its first."""
    parts = []
    for owner in owners:
        column = owner.sheet.column(name)
        own = owner.seconds(cells.filled(column))
        parts.append(column.set_axis(own)[np.isfinite(own)].sort_index(kind="stable"))
    parts = sorted(filter(len, parts), key=lambda part: part.index[0])
    if not parts or not (column := pd.concat(parts)).index.is_monotonic_increasing:
        raise ValueError(
            f"{name!r} is empty, or is in several tables whose times overlap, so it cannot be "
            "joined on time. Put it in the table of each run."
        )
    latest = np.searchsorted(column.index, times, "right") - 1
    return column.iloc[latest].reset_index(drop=True).where(latest >= 0)


def _warn_of_units(names: Collection[str], sheets: Sequence[Sheet]) -> None:
    for name in names:
        units = {split_unit(str(s.column(name).name))[1]: s.origin for s in sheets if s.has(name)}
        if len(stated := [f"{unit} in {origin}" for unit, origin in units.items() if unit]) > 1:
            warn(f"The unit of {name!r} is {' but '.join(stated[:2])}. Convert one of them.")


def _owners(name: str, sheets: Sequence[Sheet], needed: Collection[str]) -> list[int]:
    """The sheets that hold a signal. Several must be runs of one kind, with the same columns."""
    found = [i for i, sheet in enumerate(sheets) if same_names(name, sheet.header)]
    found = found or [i for i, sheet in enumerate(sheets) if sheet.has(name)]
    first = sheets[found[0]]
    for other in (sheets[i] for i in found):
        if any(first.has(signal) != other.has(signal) for signal in needed):
            raise ValueError(
                f"{name!r} is in both {first.origin} and {other.origin}, whose other columns "
                f"differ. Say which is meant, as in '{first.name}.{name}'."
            )
    return found


def absent_from(name: str, sheets: Sequence[Sheet]) -> ValueError:
    origins = list(dict.fromkeys(sheet.origin for sheet in sheets))
    labels = dict.fromkeys(label for sheet in sheets for label in (*sheet.header, *sheet.tags))
    more = ", ..." if len(origins) > 3 else ""
    return absent(name, list(labels), " or ".join(origins[:3]) + more)


def _ordered(table: Table) -> Table:
    """Groups the rows of interleaved episodes, and turns round a log that is newest first."""
    if (table.episodes[1:] != table.episodes[:-1]).sum() > len(table) / 2:
        table = table[np.argsort(pd.factorize(table.episodes)[0], kind="stable")]
    gaps = np.diff(table.times)[table.episodes[1:] == table.episodes[:-1]]
    gaps = gaps[~np.isnan(gaps)]
    return table[np.arange(len(table))[::-1]] if (gaps < 0).sum() > 0.9 * len(gaps) else table

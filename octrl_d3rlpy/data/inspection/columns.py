"""The trace of each column of numbers, and an account of the columns and cells that have none."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ...signals.names import matches, split_unit
from ..findings import Findings
from ..rows import Array
from ..tabular import cells
from ..tabular.runs import absent_from
from ..tabular.sheets import Sheet
from ..tabular.time_units import TimeUnit
from .traces import Trace


def told_apart(
    logs: Sequence[Sequence[Sheet]], keys: Sequence[str], named: Sequence[str]
) -> list[list[Sheet]]:
    """Puts each table's name before the labels that it shares with a table of another kind.

    Runs of one kind have most of their names in common, or as many numbered columns. The labels
    that the user ``named`` stay as they are.
    """

    def signals(sheet: Sheet) -> frozenset[str]:
        return frozenset(sheet.header) - {
            sheet.header[i] for k in keys for i in matches(k, sheet.header)
        }

    shared: set[str] = set()
    for one, other in combinations({signals(sheet) for log in logs for sheet in log}, 2):
        if all(map(str.isdecimal, one | other)):
            shared |= one | other
        elif len(one & other) < len(one | other) / 2 and not (one < other or other < one):
            shared |= one & other
    shared -= {label for label in shared if any(matches(name, [label]) for name in named)}

    def renamed(sheet: Sheet) -> Sheet:
        labels = {label: f"{sheet.name}.{label}" for label in shared if sheet.name}
        order = tuple(labels.get(label, label) for label in sheet.order)
        return replace(sheet, frame=sheet.frame.rename(columns=labels), order=order)

    return [[renamed(sheet) if shared else sheet for sheet in log] for log in logs]


def traces_of(
    sheets: Sequence[Sheet], keys: Sequence[str], options: Mapping[str, Any], findings: Findings
) -> tuple[list[Trace], TimeUnit | None]:
    """Returns the traces, and the unit of the longest table's time column."""
    parts: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
    units, ends = dict[str, str](), dict[str, float]()
    omitted: dict[tuple[str, str], list[str]] = defaultdict(list)
    time, unit = options.get("time"), None
    if timed := [sheet for sheet in sheets if sheet.time_parts(time)]:
        longest, name = max(timed, key=lambda sheet: len(sheet.frame)).with_time(time)
        clock = longest.column(str(name)), longest.origin, longest.decimal
        unit = TimeUnit.of(*clock, options.get("dt"), TimeUnit.stated(options.get("time_unit")))
    elif time is not None:
        raise absent_from(time, sheets)
    for sheet in sheets:
        times, frame = np.arange(len(sheet.frame), dtype=float), sheet.frame
        if unit and not sheet.time_parts(time):
            omitted[sheet.origin, "Columns without a time"] += sheet.header
            continue
        if unit:
            dated, name = sheet.with_time(time)
            column = without_words(dated.column(str(name)))
            times = cells.seconds(column, sheet.origin, sheet.decimal, unit.per_second, unit.layout)
        skipped = {i for key in keys for i in matches(key, sheet.header)}
        is_twin = frame.columns.duplicated(keep=False)
        for i, (key, column) in enumerate(frame.items()):
            if i in skipped:
                continue
            label = str(key)
            if is_twin[i] or not sheet.is_numeric(i):
                kind = "that share a name" if is_twin[i] and label.strip() else _kind(column)
                omitted[sheet.origin, f"Columns {kind}"].append(label.strip() or str(i + 1))
                continue
            values, text = cells.numbers(column, sheet.origin, sheet.decimal)
            unread = frame.index[(text | np.isinf(values)) & np.isfinite(times)].tolist()
            findings.omit(sheet.origin, f"Cells of {label!r} that are no numbers, on rows", unread)
            if not (there := np.isfinite(values + times)).any():
                omitted[sheet.origin, "Columns without a time"].append(label)
                continue
            own, values = _end_to_end(times[there], values[there])
            own += max(ends.get(label, -np.inf) - own[0], 0)
            ends[label] = own[-1]
            parts[label].append((own, values))
            below = column.iloc[0] if isinstance(column.iloc[0], str) and text[0] else ""
            # EnergyPlus writes how often it reports after the unit.
            name, last = split_unit(label)
            units.setdefault(label, split_unit(name)[1] or last or below.strip(" ()[]")[:12])
    for (origin, things), labels in omitted.items():
        findings.omit(origin, things, labels)
    if not parts:
        reasons = "".join(f" {entry}." for entry in findings.account if entry.startswith("Col"))
        raise ValueError(f"There is no column of numbers in {sheets[0].origin}.{reasons}")
    joined = {
        label: list(map(np.concatenate, zip(*own, strict=True))) for label, own in parts.items()
    }
    most = max(len(times) for times, _ in joined.values())
    return [Trace(label, units[label], t, v, most) for label, (t, v) in joined.items()], unit


def _kind(column: pd.Series) -> str:
    """What a column holds in place of numbers."""
    if not len(own := column[cells.filled(column)]):
        return "that are empty"
    if str(own.iloc[-1]).startswith("="):
        return f"in which a cell {cells.UNCALCULATED[:-1]}"
    return "of text or of times"


def without_words(stamps: pd.Series) -> pd.Series:
    """Empties the cells of units and remarks."""
    if stamps.dtype.kind != "O":
        return stamps
    is_stamp = cells.tidy(stamps).str.contains(r"^[-+.]?\d|\d:\d|\d{4}$").to_numpy(bool)
    return stamps.where(is_stamp) if is_stamp.any() else stamps


def _end_to_end(times: Array, values: Array) -> tuple[Array, Array]:
    steps = np.diff(times)
    if (steps < 0).sum() > len(steps) / 3:
        order = np.argsort(times, kind="stable")
        return times[order], values[order]
    return times - np.append(0, np.cumsum(np.minimum(steps, 0))), values

"""From files and DataFrames to rows one control interval apart. None of it needs torch."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...files import PathLike
from ...signals.columns import Columns
from ...signals.formula import Formula
from ...signals.names import split_names
from ..findings import Findings, warn
from ..places import Places
from ..rows import Rows
from ..tabular.counters import unwrapped
from ..tabular.layout import numbered
from ..tabular.long_tables import split_by_tag
from ..tabular.quality_codes import without_bad_readings
from ..tabular.resampling import NO_STEPS, Clock, resample
from ..tabular.runs import Request, absent_from
from ..tabular.sheets import Sheet
from ..tabular.summaries import without_summaries
from ..tabular.vectors import components
from .formats import SheetReader, too_many_rows
from .sources import LOG_SUFFIXES, find_files

Log: TypeAlias = PathLike | pd.DataFrame


class Reading(NamedTuple):
    """The rows of each table and their meaning.

    Attributes:
        formula: The reward, if it is a formula of these columns alone.
        gaps: How many pauses split a run.
        excluded: How many logged rows the user left out.
    """

    runs: list[Rows]
    columns: Columns
    formula: Formula | None
    gaps: int
    excluded: int = 0


def expand(source: Log | Iterable[Log]) -> list[Path | pd.DataFrame]:
    """Returns the files and DataFrames that a source stands for."""
    single = isinstance(source, str | os.PathLike | pd.DataFrame)
    logs: list[Path | pd.DataFrame] = []
    for item in source if not single and isinstance(source, Iterable) else [source]:
        if isinstance(item, pd.DataFrame):
            logs.append(item)
        elif isinstance(item, str | os.PathLike):
            logs += find_files(item, LOG_SUFFIXES)
        else:
            raise ValueError(
                f"read_log takes paths and pandas DataFrames, not {type(source).__name__} "
                f"({type(item).__name__}). For a Dask DataFrame use open_shards."
            )
    if not logs:
        raise ValueError("The list of logs is empty.")
    return logs


def read_sheets(
    logs: Sequence[Path | pd.DataFrame], reader: SheetReader, findings: Findings
) -> Iterator[list[Sheet]]:
    """Yields the tables of each log, without their closing summaries and bad readings."""
    for number, log in enumerate(logs):
        index = None
        if isinstance(log, Path):
            sheets = reader(log, findings)
        else:
            origin = "the DataFrame" if len(logs) == 1 else f"DataFrame {number}"
            sheets, index = [Sheet(numbered(log), origin, "", reader.decimal)], log.index
        sheets = [
            replace(s, frame=without_summaries(s.frame, s.origin, findings, index)) for s in sheets
        ]
        yield [without_bad_readings(sheet, findings) for sheet in sheets]


def completed(options: Mapping[str, Any], sheets: Sequence[Sheet]) -> dict[str, Any]:
    """Keywords of ``read_log`` with what a log implies: vectors' columns, time and episodes."""
    header, options = [label for sheet in sheets for label in sheet.header], dict(options)
    for role in ("state", "measured", "action", "setpoint", "disturbance", "next_state", "angle"):
        names = split_names(options.get(role))
        if (spread := tuple(c for name in names for c in components(name, header))) != names:
            options[role] = spread
    # Without a time column, dt states the interval.
    is_spaced = options.get("dt") is not None or options.get("next_state")
    for key, name in sheets[0].implied.items() if sheets else ():
        if options.get(key) is None and not (key == "time" and is_spaced):
            options[key] = name
    return options


def read_rows(
    logs: Iterable[Sequence[Sheet]], request: Request, findings: Findings, max_rows: int
) -> Reading:
    """Joins and resamples the tables of each log, and warns of the findings."""
    request, sheets = request.with_units(_useful(logs, request, max_rows))
    runs, left = [], 0
    for run in request.runs(sheets, findings):
        left += run.excluded
        if len(run.table):
            runs.append(run)
        elif len(sheets) > 1 and not run.excluded:
            warn(f"There is no usable row in {run.origin}.")
    del sheets

    clock, columns = Clock(), request.roles.columns
    if request.roles.time is not None:
        clock = Clock.choose([(run.origin, run.table) for run in runs], columns.dt, request.max_gap)
    resampled, count, gaps = [], 0, 0
    for origin, table, layout, finals, stamps, _ in runs:
        if not request.next_state:
            table = unwrapped(table, layout, Places(origin, table.lines, stamps), findings)
        clock.inspect(table, origin, findings)
        gaps += int((table.joined() & (np.diff(table.times) > (clock.max_gap or np.inf))).sum())
        layout.inspect_labels(table, origin, findings, whole=True)
        layout.inspect_angles(table, origin, findings)
        resampled.append(resample(table, layout, clock, origin, finals=finals, stamps=stamps))
        if (count := count + len(resampled[-1])) > max_rows:
            raise too_many_rows(origin, max_rows)
    findings.warn()
    if all(rows.starts.all() for rows in resampled):
        raise request.exclude.leaves_nothing() if request.exclude and left else ValueError(NO_STEPS)
    if request.exclude and not left:
        warn(f"exclude={request.exclude.text!r} is true in no row, so nothing was left out.")
    runs[0].layout.warn_of_unseen_columns()
    columns = replace(columns, dt=clock.dt or columns.dt)
    return Reading(resampled, columns, runs[0].layout.own_formula, gaps, left)


def _useful(logs: Iterable[Sequence[Sheet]], request: Request, max_rows: int) -> list[Sheet]:
    """The tables that hold a signal. A file with none is a mistake, unless others are joined."""
    useful: list[Sheet] = []
    idle: list[list[Sheet]] = []
    count = 0
    for sheets in logs:
        own = [part for sheet in sheets for part in request.select(sheet)]
        if not (kept := list(filter(request.is_useful, own))):
            tags = [tag for sheet in sheets for tag in split_by_tag(sheet, None, request.keys)]
            idle.append([replace(sheet, frame=sheet.frame[:0]) for sheet in tags])
        if (count := count + sum(len(sheet.frame) for sheet in kept)) > max_rows:
            raise too_many_rows(kept[0].origin, max_rows)
        useful += kept
    if idle and all(all(map(sheet.has, request.roles.numeric)) for sheet in useful):
        raise absent_from(request.roles.numeric[0], idle[0])
    for name in request.roles.numeric if idle else ():
        if not any(sheet.has(name) for sheet in useful):
            raise absent_from(name, [*useful, *chain(*idle)])
    if idle:
        warn(
            f"{len(idle)} of the files hold none of the named columns, such as {idle[0][0].origin}."
        )
    return useful

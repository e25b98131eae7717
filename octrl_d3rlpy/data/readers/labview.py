"""LabVIEW's measurement files (.lvm), whose headers give the units and may give the times."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from ...signals.names import split_unit
from ..findings import Findings
from ..rows import Array
from ..tabular import cells
from . import limits
from .delimited import Lines, read_table
from .headers import Header, is_datum

#: How such a file starts.
SIGNATURE = "LabVIEW Measurement"
#: The name of its column of times.
TIME = "X_Value"

# A segment's header: the cells after each key, the first of which is for the first channel.
Settings = dict[str, list[str]]


def read_labview(lines: Lines, origin: str, rows: int, findings: Findings) -> list[pd.DataFrame]:
    """Returns a table for each clock that some of the channels share."""
    lines = iter(lines)
    separator = "," if next(lines)[1].startswith(f"{SIGNATURE},") else "\t"
    segments: dict[int, Settings] = {}
    body = _rows(lines, separator, segments)
    first = next(body, None)
    settings = next(iter(segments.values()), {})
    if first is None or TIME not in settings:
        raise ValueError(
            f"{origin} has no rows below a line that starts with {TIME}. Save it again."
        )
    names = [TIME, *settings[TIME]]
    limits.require_count(len(names), limits.MAX_COLUMNS, "columns", origin)
    findings.enter(origin, "The header, but for the channels' units and times")
    decimal = settings.get("Decimal_Separator", [cells.decimal_mark(first[1].split(separator))])[0]
    header = Header(0, separator, names)
    frame = read_table(chain([first], body), header, decimal, rows, origin, findings)
    for line, other in segments.items():
        if other[TIME] != settings[TIME]:
            raise ValueError(f"{origin} has other channels from row {line} on. Save those apart.")

    tables: list[tuple[Array, list[pd.Series]]] = []
    stated = np.full(len(frame), np.nan)
    for i, (name, column) in enumerate(frame.items()):
        if name == TIME:
            stated = cells.seconds(column, origin, decimal)
            continue
        if name == "Comment" and tables:
            tables[0][1].append(column)
            continue
        times = stated
        if np.isnan(stated).all():
            times = _spaced(segments, i, frame.index.to_numpy(), origin, decimal)
        if (unit := _setting(settings, "Y_Unit_Label", i)) and not split_unit(str(name))[1]:
            column = column.rename(f"{name} ({unit})")
        if not (same := [own for t, own in tables if np.array_equal(t, times, equal_nan=True)]):
            tables.append((times, []))
        (same[0] if same else tables[-1][1]).append(column)
    dimension = _setting(settings, "X_Dimension", 1).lower() or "time"
    label = f"{TIME} ({'s' if dimension == 'time' else dimension})"
    return [pd.concat([pd.Series(t, frame.index, name=label), *own], axis=1) for t, own in tables]


def _rows(lines: Lines, separator: str, segments: dict[int, Settings]) -> Iterator[tuple[int, str]]:
    """Yields the rows, and notes the settings of each segment under the line where it starts."""
    settings: Settings = {}
    is_new = is_special = False
    for number, line in lines:
        key = line.partition(separator)[0].strip()
        if key in ("***Start_Special***", "***End_Special***") or is_special:
            is_special = key != "***End_Special***"
        elif key and not is_datum(key) and (is_new or not segments or key in ("Channels", "Notes")):
            settings[key] = line.rstrip("\n").split(separator)[1:] or [""]
            is_new = True
        elif line.strip("\n " + separator) and TIME in settings:
            if is_new:
                segments[number], is_new = dict(settings), False
            yield number, line


def _setting(settings: Settings, key: str, column: int) -> str:
    own: Sequence[str] = settings.get(key, ())
    return own[column - 1].strip() if 0 < column <= len(own) else ""


def _spaced(
    segments: dict[int, Settings], column: int, lines: np.ndarray, origin: str, decimal: str | None
) -> Array:
    """A channel's times from X0 and Delta_X. If X0 stands still, each segment has its own date."""

    def stated(*keys: str) -> Array:
        text = [" ".join(_setting(own, key, column) for key in keys) for own in segments.values()]
        return cells.seconds(pd.Series(text, list(segments), name=keys[-1]), origin, decimal)

    starts, steps = np.nan_to_num(stated("X0")), stated("Delta_X")
    if len(starts) > 1 and not np.ptp(starts):
        dates = stated("Date", "Time")
        starts += dates - dates[0]
    segment = np.searchsorted(list(segments), lines, "right") - 1
    within = np.arange(len(lines)) - np.searchsorted(segment, segment)
    return starts[segment] + steps[segment] * within

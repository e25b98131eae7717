"""Tables from lines of ``key:value`` or ``key=value``, as a device prints them, and from JSON."""

import re
import sys
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from ...signals.names import simplify, split_unit
from ..findings import Findings
from ..tabular import cells
from . import limits
from .pairs import BASE_UNITS, DECODER, PREFIXES, RECEIVED, JsonObject, Pair, flattened, split_line

_TIMES = ("t", "time", "timestamp", "millis", "micros", "ms")
# A key is a setting or a message if it has under this share of the commonest key's readings.
_RARE = 0.1
# The most sections that tell a key's signals apart. More of them count something, as steps do.
_MAX_SECTIONS = 64
# The most lines from which serial output is told from a table: a budget.
_SAMPLE = 200


class _Readings:
    """The values of one key, with the line, the place in the file and the section of each."""

    def __init__(self) -> None:
        self.lines, self.places = array("q"), array("q")
        self.values: list[str] = []
        self.units: list[str] = []
        self.sections: list[str] = []

    def frame(self) -> pd.DataFrame:
        own = {"value": self.values, "unit": self.units, "section": self.sections}
        columns = {name: np.array(column, object) for name, column in own.items()}
        return pd.DataFrame(
            columns | {"line": np.array(self.lines), "place": np.array(self.places)}
        )


def pairs(line: str) -> dict[str, str]:
    """The values of a line by their keys."""
    return {pair.key: pair.value for pair in split_line(line)[0]}


def is_serial(lines: Sequence[str]) -> bool:
    """Whether more of the values follow keys that recur than stand alone, as in a table."""
    votes, seen = 0, set[str]()
    for line in lines[:: len(lines) // _SAMPLE + 1]:
        found, loose = split_line(line := RECEIVED.sub("", line))
        # A table may have pairs in one of its cells.
        is_row = loose > 1 and re.search(r"[,;|\t]", line)
        votes += -loose if is_row or not found else sum(pair.key in seen for pair in found)
        seen.update(pair.key for pair in found)
    return votes > 0


def read_serial(
    lines: Iterable[str], origin: str, rows: int, findings: Findings | None = None
) -> pd.DataFrame:
    """Returns a row for each pass of the device's loop, indexed by the line on which it starts."""
    findings, skipped, loose = findings or Findings(), list[int](), list[int]()

    def records() -> Iterable[tuple[int, list[Pair]]]:
        for number, line in enumerate(lines, start=1):
            found, others = split_line(line)
            if found:
                loose.extend([number] * bool(others))
                yield number, found
            elif line.strip():
                skipped.append(number)

    frame = _table(records(), origin, rows, findings, False)
    findings.omit(origin, "Lines without a key and a value", skipped)
    findings.omit(origin, "Numbers without a key, on lines", loose)
    return frame


def read_json(text: str, origin: str, rows: int, findings: Findings) -> pd.DataFrame | None:
    """Reads a list of objects, or an object of columns. None if the text is no JSON document."""
    try:
        document, end = DECODER.raw_decode(text := text.strip())
    except (ValueError, RecursionError) as error:
        if re.match(r"[\[{]\s*\n|\[\s*\{|\[{50}", text):
            raise ValueError(f"{origin} is damaged JSON ({error}). Save it again.") from None
        return None
    if end < len(text):
        return None

    def is_list(value: Any, kinds: Any) -> bool:
        return type(value) is list and len(value) > 1 and all(type(v) in kinds for v in value)

    members = document if isinstance(document, JsonObject) else [("", document)]
    tables = [(key, value) for key, value in members if is_list(value, [JsonObject])]
    columns = [(key, v) for key, v in members if key and is_list(v, [str, bool, type(None)])]
    if len(tables) == 1:
        used, records = tables, tables[0][1]
    elif len(columns) > 1 and not tables:
        keys, values = zip(*columns, strict=True)
        used, records = (
            columns,
            (JsonObject(zip(keys, r, strict=True)) for r in zip_longest(*values)),
        )
    else:
        raise ValueError(
            f"{origin} is JSON of a shape that is not read. Save each run as a list of objects, as "
            'in [{"t": 0, "y": 1.5}, ...], as an object of columns, or as CSV.'
        )
    taken = {key for key, _ in used}
    findings.omit(origin, "Members that are no table", [k for k, _ in members if k not in taken])
    with limits.reading(origin, "a JSON table"):
        found = ((number, list(flattened(r))) for number, r in enumerate(records, start=1))
        return _table(found, origin, rows, findings, True)


def _table(
    records: Iterable[tuple[int, list[Pair]]],
    origin: str,
    rows: int,
    findings: Findings,
    whole: bool,
) -> pd.DataFrame:
    """Makes rows of numbered lines. If they are ``whole``, each is a row of its own."""
    keys: dict[str, _Readings] = defaultdict(_Readings)
    timed, counts, place = list[int](), Counter[tuple[str, str]](), 0
    for number, found in records:
        first = next((pair.key for pair in found if pair.key != "received"), "")
        if whole or _names_time(first):
            timed.append(number)
        for key, value, unit, section in found:
            own, place = keys[key], place + 1
            own.lines.append(number)
            own.places.append(place)
            own.values.append(value)
            own.units.append(sys.intern(unit))
            own.sections.append(sys.intern(section))
        limits.require_count(len(keys), limits.MAX_COLUMNS, "columns", origin)
        limits.require_count(place, limits.MAX_CELLS, "values or more", origin)
        if found:
            counts[last := (found[-1].section, found[-1].key)] += 1
            if counts[last] > rows:
                break
    signals = [signal for key, own in keys.items() for signal in _signals(key, own.frame())]
    if not signals:
        return pd.DataFrame()
    # Settings go last, and the signals keep the order in which they are printed.
    least = _RARE * max(len(own) for _, own in signals)
    signals.sort(key=lambda signal: (len(signal[1]) < least, signal[1].place.iloc[0]))
    usual = [
        own.line.to_numpy() for name, own in signals if len(own) >= least and name != "received"
    ]
    starts = np.array(_starts(usual, timed))
    limits.require_table(len(starts), len(signals), origin)
    columns, replaced = [], []
    for name, own in signals:
        own = own.set_axis(starts[np.maximum(np.searchsorted(starts, own.line, "right") - 1, 0)])
        again = own.index.duplicated("first" if name == "received" else "last")
        replaced += [name] * bool(again.any() and name != "received")
        columns.append(_column(name, own[~again]).reindex(starts))
    findings.omit(origin, "Values that a later one replaced within a row", replaced)
    return pd.concat(columns, axis=1)[:rows]


def _signals(key: str, readings: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Tells apart the signals that share a key: by their sections, or else by their order.

    The sections of signals take turns. Those that name a mode come in blocks.
    """
    runs = [(section, len(list(run))) for section, run in groupby(readings.section)]
    every, alone = Counter(s for s, _ in runs), Counter(s for s, length in runs if length == 1)
    is_repeated = readings.line.duplicated().any()
    takes_turns = any(count > max(2, every[s] / 2) for s, count in alone.items())
    is_clock = key == "received" or (_names_time(key) and not is_repeated)
    parts = [(key, readings)]
    if 1 < len(every) <= _MAX_SECTIONS and (takes_turns or is_repeated) and not is_clock:
        parts = [(f"{s}.{key}" if s else key, own) for s, own in readings.groupby("section")]
    found = []
    for name, own in parts:
        repeats = own.line.duplicated(keep=False)
        order = (own.groupby("line").cumcount() + 1).where(repeats, 0)
        limits.require_count(order.max(), limits.MAX_COLUMNS, "columns", f"The key {name!r}")
        found += [(f"{name}_{i}" if i else name, part) for i, part in own.groupby(order)]
    return found


def _starts(signals: Sequence[np.ndarray], timed: Sequence[int]) -> list[int]:
    """The lines on which rows start: those that repeat a signal, or that start with the time."""
    lines = np.unique(np.concatenate([*signals, np.array(timed, int)]))
    previous = np.zeros(len(lines), int)
    for own in signals:
        np.maximum.at(previous, np.searchsorted(lines, own[1:]), own[:-1])
    previous[np.searchsorted(lines, timed)] = lines[-1]
    starts = lines[:1].tolist()
    for line, before in zip(lines[1:].tolist(), previous[1:].tolist(), strict=True):
        if before >= starts[-1]:
            starts.append(line)
    # What a device prints as it starts is no pass of its own.
    is_opening = len(starts) > 2 and not any(len(s) > 1 and s[0] < starts[1] for s in signals)
    return starts[1:] if is_opening else starts


def _column(name: str, readings: pd.DataFrame) -> pd.Series:
    """A signal's cells in one unit. A value in an unrelated unit stays text, and is refused."""
    values, units = readings.value.astype("string"), readings.unit
    is_number = values.str.match(r"[-+\u2212]?\.?\d").to_numpy(bool)
    if is_number.mean() > 0.5:  # A word in place of a reading, such as ovf, is a missing one.
        values = values.where(is_number | values.str.lower().isin(cells.OFFLINE))
    counts = units[is_number].value_counts()
    unit = counts.index[0] if len(counts) else ""
    if len(counts) > 1:
        powers = {u: (0, u) for u in BASE_UNITS}
        powers |= {p + u: (power, u) for p, power in PREFIXES.items() for u in BASE_UNITS}
        unit = powers.get(unit, (0, unit))[1]
        endings = {u: f"e{power}" for u, (power, base) in powers.items() if base == unit} | {
            unit: ""
        }
        values += units.map(lambda u: endings.get(u, f" {u or '(no unit)'}")).where(is_number, "")
    return values.rename(f"{name} ({unit})" if unit else name)


def _names_time(key: str) -> bool:
    return simplify(split_unit(key)[0]) in _TIMES

"""Lines of ``key:value`` or ``key=value``, as a microcontroller prints them, and JSON lines."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from ...signals.names import simplify, split_unit
from . import limits
from .headers import is_datum

_VALUE = (
    r"\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z|[-+][\d:]+)?|\d+:\d\d:[\d.]+"
    r"|[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|(?:on|off|true|false|yes|no|nan|null)\b"
)
_UNIT = r"(?: ?[(\[][^()\[\]]{1,20}[)\]])?"
_KEY = rf"[^\W\d][\w.]{{0,80}}(?: \d\d?(?!:\d\d\b(?!\.)))?{_UNIT}"
_PAIR = rf"""(?<![\w.:-])({_KEY})["']? *[:=]\s*["']?({_VALUE})(?![.:]?\d)"""
_SUFFIX = re.compile(r" ?([mun]?s|min)\b(?!\s*[:=])")
_ANY = re.compile(_PAIR, re.IGNORECASE)
# Alone between separators, a key may have several words.
_WORDS = re.compile(r"""[\s{>"']*((?:[^\W\d]\w{0,40} ){1,3})""")
_SEPARATOR = re.compile(r"[,;|]|(?<![:=])\t")
_COMMA = re.compile(r"([:=]\s*[-+]?\d+),(\d+)(?![\w.]*\s*[:=])")
#: What the Arduino IDE puts before each line.
RECEIVED = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")
_TIMES = ("t", "time", "timestamp", "millis", "micros", "ms")
# The most characters of a line that are searched for pairs: a budget.
_LONGEST_LINE = 2**16


def pairs(line: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for field in _SEPARATOR.split(_COMMA.sub(r"\1.\2", line[:_LONGEST_LINE])):
        own = list(_ANY.finditer(field))
        words = _WORDS.fullmatch(field[: own[0].start()]) if len(own) == 1 else None
        for pair in own:
            key, unit = (words[1] if words else "") + pair[1], _SUFFIX.match(field, pair.end())
            found[f"{key} ({unit[1]})" if unit else key] = pair[2]
    return found


def is_serial(lines: Sequence[str]) -> bool:
    """Whether more of the last lines are keys with values than rows of a table."""
    votes = 0
    for line in lines[-200:]:
        line = _COMMA.sub(r"\1.\2", RECEIVED.sub("", line[:1000]))
        rest = _ANY.sub("", line)
        is_row = any(map(is_datum, _SEPARATOR.split(rest))) or sum(map(is_datum, rest.split())) > 1
        if is_row:
            votes -= 1
        elif rest != line:
            votes += 1
    return votes > 0


def read_serial(lines: Iterable[str], origin: str, rows: int) -> pd.DataFrame:
    """Returns a row for each pass of the device's loop, indexed by the line on which it starts.

    A pass ends before a line that repeats one of its keys, or that starts with the time. Lines
    without a pair are skipped.
    """
    columns: dict[str, dict[int, str]] = defaultdict(dict)
    starts: list[int] = []
    seen: set[str] = set()
    for number, line in enumerate(lines, start=1):
        if not (found := pairs(line)):
            continue
        if (
            not starts
            or not seen.isdisjoint(found)
            or simplify(split_unit(next(iter(found)))[0]) in _TIMES
        ):
            if len(starts) == rows:
                break
            starts.append(number)
            seen.clear()
            if received := RECEIVED.match(line):
                columns["received"][number] = received[1]
        seen.update(found)
        for key, value in found.items():
            columns[key][starts[-1]] = value
        limits.require_table(len(starts), len(columns), origin)
    # What a device prints as it starts is no pass of its own.
    if len(starts) > 1 and not any(starts[0] in c and starts[1] in c for c in columns.values()):
        opening = starts.pop(0)
        for cells in columns.values():
            if opening in cells:
                cells[starts[0]] = cells.pop(opening)
    series = {key: pd.Series(cells, dtype="string") for key, cells in columns.items()}
    return pd.DataFrame(series, starts)

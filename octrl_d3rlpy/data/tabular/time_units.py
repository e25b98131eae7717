"""The unit of a time column of plain numbers: stated, named in the header, or told by its size."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ...signals.names import split_unit
from ..findings import warn
from ..rows import Array
from . import cells

# Each unit's name, how many of it make a second, and its other spellings.
_UNITS = {
    "ns": ("nanoseconds", 1e9, "nsec nsecs nanos nanosec nanosecond"),
    "us": ("microseconds", 1e6, "\u03bcs usec usecs \u03bcsec micros microsec microsecond"),
    "ms": ("milliseconds", 1e3, "msec msecs millis millisec millisecond msek"),
    "s": ("seconds", 1.0, "sec secs second sek sekunden"),
    "min": ("minutes", 1 / 60, "mins minute minuten"),
    "h": ("hours", 1 / 3600, "hr hrs hour stunden"),
    "d": ("days", 1 / 86_400, "day datenum"),
}
_SPELLINGS = {
    word: unit
    for unit, (name, _, others) in _UNITS.items()
    for word in (unit, name, *others.split())
}
# Seconds since 1970 between which a number may be a date: about the years 2000 to 2060.
_EPOCH = (9.4e8, 2.85e9)
# Day numbers that may be dates, in a spreadsheet and in MATLAB: about the years 1990 to 2060.
_DAYS = ((32_800, 58_500), (726_800, 752_500))
# Rows at the start of a column from which its unit is judged: a budget.
_ROWS = 10_000


@dataclass(frozen=True)
class TimeUnit:
    """A unit, and how it is known.

    Attributes:
        symbol: Such as ``ms``; empty for timestamps and durations, which need none.
        evidence: Completes "in milliseconds, ...".
        doubt: The warning that a guess needs.
    """

    symbol: str = ""
    evidence: str = ""
    doubt: str = ""

    @property
    def name(self) -> str:
        return _UNITS[self.symbol or "s"][0]

    @property
    def per_second(self) -> float:
        return _UNITS[self.symbol or "s"][1]

    @classmethod
    def stated(cls, unit: object) -> Self | None:
        """Validates a user's ``time_unit``."""
        if unit is None:
            return None
        if (symbol := _SPELLINGS.get(str(unit).strip().casefold())) is None:
            raise ValueError(f"time_unit must be one of {', '.join(_UNITS)}, not {unit!r}.")
        return cls(symbol, "as stated")

    @classmethod
    def of(cls, column: pd.Series, origin: str, decimal: str | None, dt: float | None) -> Self:
        """Finds the unit of a column whose name is its header.

        A ``dt`` that suits the rows, read as seconds, leaves no doubt that they are.
        """
        stamps = _plain_numbers(column, origin, decimal)
        if stamps is None:
            return cls(doubt=_doubt_of_hours(column, origin))
        size, step = float(np.median(np.abs(stamps))), _interval(stamps)
        named = unit_in(str(column.name)) or _unit_below(column)
        if named and size / _UNITS[named][1] < 1e11:  # No clock has run for 3000 years.
            return cls(named, "as its header says")
        for symbol in ("s", "ms", "us", "ns"):
            seconds, apart = size / _UNITS[symbol][1], step / _UNITS[symbol][1]
            # A fast clock that started at zero passes through the same sizes.
            if _EPOCH[0] < seconds < _EPOCH[1] and (apart < 900 or _is_round(apart)):
                if not named and (apart < 100 or _is_round(apart)):
                    return cls(symbol, "since 1970")
                break
        else:
            symbol = _guess(size, step)
            is_odd = split_unit(str(column.name))[1] or _is_counter(stamps, step)
            if symbol == "s" and (not is_odd or (dt or 0) >= 0.75 * step):
                return cls("s", "by default")
        name, per_second, _ = _UNITS[symbol]
        return cls(
            symbol,
            "at a guess",
            f"The unit of {column.name!r} in {origin} is in doubt. It is read as {name}, so rows "
            f"are {step / per_second:.4g} s apart. State it with time_unit (--time-unit), as "
            f"{', '.join(_UNITS)}.",
        )

    def in_seconds(self, value: float | None, name: str, column: pd.Series) -> float | None:
        """A user's interval, converted if it makes sense only in the column's own unit."""
        if value is None or self.per_second == 1:
            return value
        stamps = _plain_numbers(column, "", ".")
        step = 0.0 if stamps is None else _interval(stamps)
        is_own = 0.75 * step <= value and (
            self.per_second > 1 or value < 0.75 * step / self.per_second
        )
        if not (step and is_own):
            return value
        warn(
            f"{name}={value:g} is taken to be in {self.name}, like the column {column.name!r}: "
            f"{value / self.per_second:g} s. State time_unit to have {name} read as seconds."
        )
        return value / self.per_second


def unit_in(label: str) -> str | None:
    """The unit in a header such as ``time [min]``, ``t_ms``, ``TimeUS`` or ``millis``."""
    if re.search(r"[(\[]\s*[\d.]", label):  # A multiple, such as (10 ms).
        return None
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[A-Z])", " ", label)
    words = re.findall(r"[^\W\d_]+", spaced.casefold())
    # A lone letter is a unit only at the end of a longer name.
    found = [w for i, w in enumerate(words) if len(w) > 1 or 0 < i == len(words) - 1]
    return next((_SPELLINGS[word] for word in reversed(found) if word in _SPELLINGS), None)


def kind_of(column: pd.Series, origin: str, decimal: str | None) -> tuple:
    """Equal for the time columns of several files that should be read in one unit."""
    stamps = _plain_numbers(column, origin, decimal)
    if stamps is None:
        return ()
    size = float(np.median(np.abs(stamps)))
    named = unit_in(str(column.name)) or _unit_below(column)
    return named, round(np.log10(size) / 3) if size > 1e11 else 0


def _unit_below(column: pd.Series) -> str | None:
    """The unit in a row of units."""
    words = (cell.strip(" ()[]").casefold() for cell in column.iloc[:3] if isinstance(cell, str))
    return next((_SPELLINGS[word] for word in words if word in _SPELLINGS), None)


def _plain_numbers(column: pd.Series, origin: str, decimal: str | None) -> Array | None:
    if column.dtype.kind in "mM":
        return None
    values, other = cells.numbers(column.iloc[:_ROWS], origin, decimal)
    values = values[np.isfinite(values)]
    return values if len(values) > other.sum() else None


def _interval(stamps: Array) -> float:
    """The usual step. Rows that are interleaved, just after one another, count as one."""
    gaps = np.diff(stamps)
    is_shuffled = min((gaps < 0).sum(), (gaps > 0).sum()) > len(gaps) / 4
    gaps = np.abs(np.diff(np.sort(stamps)) if is_shuffled else gaps)
    gaps = gaps[gaps > 0]
    return float(np.quantile(gaps, 0.75, method="lower")) if len(gaps) else 0.0


def _is_counter(stamps: Array, step: float) -> bool:
    """Whether whole numbers may as well be a device's milliseconds."""
    if step < 5 or _is_round(step) or np.mean(stamps % 1 == 0) < 0.9:
        return False
    # A device has been running for a while, and does not keep time exactly.
    return step > 20 or stamps.min() > step or np.mean(stamps % step == 0) < 0.99


def _doubt_of_hours(column: pd.Series, origin: str) -> str:
    """A stopwatch and a clock are written alike."""
    label, first = (
        str(column.name),
        cells.tidy(column.iloc[:5]) if column.dtype.kind == "O" else None,
    )
    if (
        first is None
        or re.search("[hm]:[ms]", label.lower())
        or not first.str.fullmatch(r"0?0:0\d").any()
    ):
        return ""
    return (
        f"The times in {label!r} of {origin} are read as hours and minutes. If they are minutes "
        "and seconds, put (mm:ss) in the header."
    )


def _is_round(seconds: float) -> bool:
    """Whether people log at this interval: 15 s, a minute, an hour, a day and the like."""
    quarters = round(seconds / 15)
    is_whole = quarters > 0 and abs(seconds - 15 * quarters) < 0.5
    return is_whole and (5760 % quarters == 0 or quarters == 7 * 5760)


def _guess(size: float, step: float) -> str:
    if step and any(low < size < high for low, high in _DAYS):
        seconds = step * 86_400
        is_decimal = abs(float(f"{step:.2g}") / step - 1) < 1e-3
        in_an_hour = 3600 / seconds
        if step < 1e-4 or (
            not is_decimal and abs(in_an_hour - round(in_an_hour)) < 0.01 < in_an_hour
        ):
            return "d"
    if step < 900 or _is_round(step):
        return "s"
    return "ms" if step < 2500 else "us" if step < 2.5e6 else "ns"

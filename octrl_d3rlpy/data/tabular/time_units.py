"""The unit or the layout of a time column: stated, named in the header, or told by its values."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from ...signals.names import split_unit
from ..findings import warn
from ..rows import Array
from . import cells, stamps
from .stamps import SPELLINGS, UNITS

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
        layout: Of stamps that could be read in more than one way; one of `stamps.LAYOUTS`.
    """

    symbol: str = ""
    evidence: str = ""
    doubt: str = ""
    layout: str = ""

    @property
    def name(self) -> str:
        return UNITS[self.symbol or "s"][0]

    @property
    def per_second(self) -> float:
        return UNITS[self.symbol or "s"][1]

    @classmethod
    def stated(cls, unit: object) -> Self | None:
        """Validates a user's ``time_unit``."""
        if unit is None:
            return None
        if (word := str(unit).strip().casefold()) in stamps.LAYOUTS:
            return cls("", "as stated", layout=word)
        if word not in SPELLINGS:
            raise ValueError(
                f"time_unit must be one of {', '.join(UNITS)}, or a layout out of "
                f"{', '.join(stamps.LAYOUTS)}; not {unit!r}."
            )
        return cls(SPELLINGS[word], "as stated")

    @classmethod
    def of(
        cls,
        column: pd.Series,
        origin: str,
        decimal: str | None,
        dt: float | None,
        stated: Self | None = None,
    ) -> Self:
        """Finds the unit or the layout of a column whose name is its header.

        A ``dt`` that suits the rows, read as seconds, leaves no doubt that they are. What the user
        ``stated`` holds if the column can have it.
        """
        label, numbers = str(column.name), _plain_numbers(column, origin, decimal)
        if stated and stated.layout:
            if numbers is not None and stated.layout not in stamps.PACKED:
                raise ValueError(
                    f"{label!r} in {origin} holds plain numbers, not {stated.layout}. Set "
                    f"time_unit to one of {', '.join(UNITS)}."
                )
            return stated
        if numbers is None:
            return cls._of_text(column, origin, stated) if column.dtype.kind == "O" else cls()
        if (layout := stamps.layout_in(label)) in stamps.PACKED and not stated:
            return cls("", "as its header says", layout=layout)
        if (layout := _packed_layout(column, numbers)).startswith("yyyymmddhhmm"):
            return cls("", "by their digits", layout=layout)
        if layout and not (stated or unit_in(label)):
            return cls._guessed(layout, column, origin, "to s if they count seconds")
        return stated or cls._of_numbers(column, numbers, origin, dt)

    @classmethod
    def _guessed(cls, layout: str, column: pd.Series, origin: str, other: str) -> Self:
        doubt = (
            f"The times in {column.name!r} of {origin} are read as {layout}, at a guess. Set "
            f"time_unit (--time-unit) to {layout} if that is right, or {other}."
        )
        return cls("", "at a guess", doubt, layout)

    @classmethod
    def _of_text(cls, column: pd.Series, origin: str, stated: Self | None) -> Self:
        label = str(column.name)
        if layout := stamps.layout_in(label):
            return cls("", "as its header says", layout=layout)
        text = cells.tidy(column)
        seconds, layout, doubtful = stamps.read(text.where(text.str.contains(r"\d"), ""))
        if layout != "hh:mm":
            return cls() if doubtful.any() else cls("", "by their digits", layout=layout)
        # A stopwatch and a clock are written alike, but only a clock starts again at 24.
        unit = stated.symbol if stated else unit_in(label)
        if unit in ("s", "h"):
            evidence = "as stated" if stated else "as its header says"
            return cls("", evidence, layout="mm:ss" if unit == "s" else layout)
        if ((seconds[:-1] // 3600 == 23) & (seconds[1:] < 3600)).any():
            return cls("", "by their digits", layout=layout)
        return cls._guessed(layout, column, origin, "to mm:ss if they are not hours and minutes")

    @classmethod
    def _of_numbers(cls, column: pd.Series, numbers: Array, origin: str, dt: float | None) -> Self:
        size, step = float(np.median(np.abs(numbers))), _interval(numbers)
        named = unit_in(str(column.name)) or _unit_below(column)
        if named and size / UNITS[named][1] < 1e11:  # No clock has run for 3000 years.
            return cls(named, "as its header says")
        for symbol in ("s", "ms", "us", "ns"):
            seconds, apart = size / UNITS[symbol][1], step / UNITS[symbol][1]
            # A fast clock that started at zero passes through the same sizes.
            if _EPOCH[0] < seconds < _EPOCH[1] and (apart < 900 or _is_round(apart)):
                if not named and (apart < 100 or _is_round(apart)):
                    return cls(symbol, "since 1970")
                break
        else:
            symbol = _guess(size, step)
            label = str(column.name)
            is_hinted = any(len(word) > 1 and word in SPELLINGS for word in _words(label))
            is_odd = is_hinted or split_unit(label)[1] or _is_counter(numbers, step)
            if symbol == "s" and (not is_odd or (dt or 0) >= 0.75 * step):
                return cls("s", "by default")
        name, per_second, _ = UNITS[symbol]
        return cls(
            symbol,
            "at a guess",
            f"The unit of {column.name!r} in {origin} is in doubt. It is read as {name}, so rows "
            f"are {step / per_second:.4g} s apart. State it with time_unit (--time-unit), as "
            f"{', '.join(UNITS)}.",
        )

    def in_seconds(self, value: float | None, name: str, column: pd.Series) -> float | None:
        """A user's interval, converted if it makes sense only in the column's own unit."""
        if value is None or self.per_second == 1:
            return value
        numbers = _plain_numbers(column, "", ".")
        step = 0.0 if numbers is None else _interval(numbers)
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
    """The unit in a header such as ``time [min]``, ``t_ms``, ``TimeUS`` or ``ms_of_day``."""
    if re.search(r"[(\[]\s*[\d.]", label):  # A multiple, such as (10 ms).
        return None
    units = _units_in(split_unit(label)[1], True) or _units_in(label, False)
    return units.pop() if len(units) == 1 else None


def _words(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[A-Z])", " ", label)
    return [word for word in re.findall(r"[^\W\d_]+", spaced.casefold()) if word != "the"]


def _units_in(text: str, is_bracketed: bool) -> set[str]:
    """The units that a text counts in, without the period that it counts within."""
    words, units = _words(text), set[str]()
    for i, (before, word) in enumerate(pairwise(["", *words])):
        is_period = before in ("of", "since", "per") or (before in ("in", "into") and units)
        # A lone letter is a unit only at the end of a longer name.
        is_word = len(word) > 1 or is_bracketed or 0 < i == len(words) - 1
        if word in SPELLINGS and is_word and not is_period:
            units.add(SPELLINGS[word])
    return units


def kind_of(column: pd.Series, origin: str, decimal: str | None) -> tuple:
    """Equal for the time columns of several files that should be read in one unit."""
    numbers = _plain_numbers(column, origin, decimal)
    if numbers is None:
        return ()
    size = float(np.median(np.abs(numbers)))
    named = unit_in(str(column.name)) or _unit_below(column)
    return named, round(np.log10(size) / 3) if size > 1e11 else 0


def _unit_below(column: pd.Series) -> str | None:
    """The unit in a row of units."""
    words = (cell.strip(" ()[]").casefold() for cell in column.iloc[:3] if isinstance(cell, str))
    return next((SPELLINGS[word] for word in words if word in SPELLINGS), None)


def _plain_numbers(column: pd.Series, origin: str, decimal: str | None) -> Array | None:
    if column.dtype.kind in "mM":
        return None
    values, other = cells.numbers(column.iloc[:_ROWS], origin, decimal)
    values = values[np.isfinite(values)]
    return values if len(values) > other.sum() else None


def _interval(numbers: Array) -> float:
    """The usual step. Rows that are interleaved, just after one another, count as one."""
    gaps = np.diff(numbers)
    is_shuffled = min((gaps < 0).sum(), (gaps > 0).sum()) > len(gaps) / 4
    gaps = np.abs(np.diff(np.sort(numbers)) if is_shuffled else gaps)
    gaps = gaps[gaps > 0]
    return float(np.quantile(gaps, 0.75, method="lower")) if len(gaps) else 0.0


def _is_counter(numbers: Array, step: float) -> bool:
    """Whether whole numbers may as well be a device's milliseconds."""
    if step < 5 or _is_round(step) or np.mean(numbers % 1 == 0) < 0.9:
        return False
    # A device has been running for a while, and does not keep time exactly.
    return step > 20 or numbers.min() > step or np.mean(numbers % step == 0) < 0.99


def _packed_layout(column: pd.Series, numbers: Array) -> str:
    """The layout of numbers such as 20240131120000 or 235959; empty if they just count.

    A counter is not long made of valid dates and times, nor is it more even when read as such.
    """
    uneven, text = _uneven_steps(numbers), None
    for layout in stamps.PACKED:
        is_dated = layout.startswith("y")
        is_plain = layout.startswith("yyyymmddhhmm")
        fits = (10 ** (len(layout) - 1) if is_dated else 0) <= numbers.min()
        if fits and numbers.max() < 10 ** len(layout) and (uneven or is_plain):
            text = cells.tidy(column.iloc[:_ROWS]) if text is None else text
            seconds = stamps.unpacked(text, layout)
            seconds = seconds[np.isfinite(seconds)]
            is_valid = len(seconds) == len(numbers) and (
                not is_dated or _EPOCH[0] / 2 < seconds[0] < _EPOCH[1]
            )
            if is_valid and (is_plain or _uneven_steps(seconds) < uneven):
                return layout
    return ""


def _uneven_steps(times: Array) -> int:
    steps = np.abs(np.diff(times))
    steps = steps[steps > 0]
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 0
    return int((np.abs(steps - usual) > usual / 2).sum())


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

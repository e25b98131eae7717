"""The rows that a user leaves out with a formula, such as ``mode != 1`` or ``mode == "manual"``."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from ...signals.formula import OPERATIONS, Formula
from ...signals.names import simplify
from ...signals.terms import Term
from ..rows import Array, Mask
from . import cells

_COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
# A name in backticks, which may hold quotes; or else a text in straight or curly quotes.
_QUOTED = r"""`[^`]+`|"([^"]*)"|'([^']*)'|[\u201c\u2018]([^\u201d\u2019]*)[\u201d\u2019]"""
# What stands for such a text in the formula, before its number.
_TEXT = "text#"
_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]* ?(Z|[+-][\d:]+)?)?"
_TIME_OF_DAY = r"\d+:\d\d(:\d\d(\.\d+)?)?"
_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-][\d:]+)$"
# Seconds (about three years) from which a time is a date, and no duration or time of day.
_DATED = 1e8


class Exclusion:
    """A `Formula` that may also compare a column with a text or a time in quotes.

    Attributes:
        text: As the user wrote it.
        names: The columns that it reads.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"exclude must be a formula such as 'mode != 1', not {text!r}.")
        self.text = text
        self._texts: dict[str, str] = {}
        with self._explained():
            try:
                formula = Formula(re.sub(_QUOTED, self._set_aside, text), None, "the log")
            except ValueError as error:
                raise ValueError(
                    "Write a condition such as mode != 1 or (100 < t < 200 and state == 'off'), "
                    "with == for equality, and with odd names in backticks."
                    + (f" {error}" if not self._texts and "neither" not in str(error) else "")
                ) from None
            if formula.uses_next:
                raise ValueError("It judges each row by itself, so it cannot hold next.")
            self._term = formula.term
            self.names = tuple(name for name in formula.names if name not in self._texts)
            if not self.names:
                raise ValueError("It names no column. Put a name with spaces in backticks.")

    def __call__(
        self, column: Callable[[str], pd.Series], origin: str, decimal: str | None
    ) -> Mask:
        """Marks the rows where it is true, or where a column of numbers has no value yet."""
        unknown: list[Mask] = []

        def value(term: Term) -> Array:
            if isinstance(term, str):
                if term in self._texts:
                    raise ValueError("A text in quotes can only be compared with a column.")
                values = _numbers(column(term), origin, decimal)
                unknown.append(np.isnan(values))
                return values
            if not isinstance(term, tuple):
                return np.asarray(term, np.float64)
            operation, *parts = term
            names = [part for part in parts if part in self.names]
            texts = [self._texts[part] for part in parts if part in self._texts]
            if operation in _COMPARISONS and names and texts:
                pair = _beside(column(names[0]), texts[0], operation, origin, decimal)
                arguments = list(pair if parts[0] in self.names else pair[::-1])
            else:
                arguments = list(map(value, parts))
            return np.asarray(OPERATIONS[operation](*arguments), np.float64)

        with self._explained(), np.errstate(all="ignore"):
            return np.any([value(self._term) != 0, *unknown], axis=0)

    def leaves_nothing(self) -> ValueError:
        return ValueError(
            f"exclude={self.text!r} leaves no two consecutive rows to learn from. The rows where "
            "it is true are the ones that are left out."
        )

    def _set_aside(self, found: re.Match[str]) -> str:
        if found.lastindex is None:
            return found[0]
        self._texts[name := f"{_TEXT}{len(self._texts)}"] = found[found.lastindex].strip()
        return f"`{name}`"

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"exclude={self.text!r} cannot be used. {error}") from None


def held(column: pd.Series) -> pd.Series:
    """Holds each value through the empty cells after it, unless the column only marks some rows."""
    filled = cells.filled(column)
    if filled.all():
        return column
    in_blocks = filled.mean() < 1 / 2 and (filled[1:] & filled[:-1]).sum() > filled.sum() / 2
    if in_blocks or column[filled].nunique() < 2:
        return column.astype(object).where(filled, "0")
    return column.where(filled).ffill()


def _numbers(column: pd.Series, origin: str, decimal: str | None) -> Array:
    if column.dtype.kind == "m":
        return cells.seconds(column, origin, decimal)
    values, text = cells.numbers(column, origin, decimal)
    # A row of units, or a repeated header, has no value.
    if text.sum() > np.isfinite(values).sum():
        cell = str(column.iloc[text.argmax()]).strip()
        raise ValueError(
            f"{column.name!r} in {origin} holds {cell!r}, which is not a number. Compare it with "
            "a text or a time in quotes, as in mode == 'manual' or time < '2024-01-31 12:00'."
        )
    return values


def _beside(
    column: pd.Series, text: str, operation: str, origin: str, decimal: str | None
) -> tuple[Array, Array]:
    """A column and a text as numbers that compare as they do."""
    is_date = re.fullmatch(_DATE, text)
    if is_date or re.fullmatch(_TIME_OF_DAY, text):
        if not re.search(_ZONE, text):  # Then it is on the log's own clock, in any zone.
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                column = column.dt.tz_localize(None)
            elif column.dtype.kind == "O":
                column = cells.tidy(column).str.replace(_ZONE, r"\1", regex=True)
        if column.dtype.kind == "O":
            column = column.where(cells.tidy(column).str.contains(r"\d"), "")
        times = cells.seconds(column, origin, decimal)
        is_dated = np.nanmax(times, initial=0) > _DATED
        if is_date and not is_dated:
            raise ValueError(f"{column.name!r} in {origin} has no dates to compare with {text!r}.")
        limit = cells.seconds(pd.Series([text], name=column.name), "exclude", None)
        return times % (24 * 3600) if is_dated and not is_date else times, limit
    if operation not in ("equal", "not_equal"):
        raise ValueError(f"{text!r} is not a time. Write it as '2024-01-31 12:00' or '12:00'.")
    if column.dtype.kind in "biuf":
        number = cells.numbers(pd.Series([text]), "exclude", ".")[0]
        if np.isnan(number[0]):
            raise ValueError(f"{column.name!r} in {origin} holds numbers, and {text!r} is none.")
        return _numbers(column, origin, decimal), number
    codes, words = pd.factorize(cells.tidy(column))
    same = np.array([simplify(word) == simplify(text) for word in words], np.float64)
    return same[codes], np.ones(1)

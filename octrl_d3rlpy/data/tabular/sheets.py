"""One table as a file holds it, before its columns have roles."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from ...signals.names import locate, matches, same_names, short_names, simplify, split_names
from ..findings import warn
from . import cells

# What historians call the column that holds a tag's readings.
VALUE_NAMES = ("value", "val", "state", "reading", "data")


@dataclass(frozen=True)
class Sheet:
    """A text file, a worksheet, the arrays of one length, or one tag of a long table.

    Attributes:
        frame: Indexed by the row numbers that messages give.
        origin: What to call it in messages.
        name: The file's stem, the worksheet's title or the tag.
        decimal: The decimal mark, if known.
        order: The labels of all its columns, if some are no longer in the frame.
        tags: The other tags of its long table, for messages.
        implied: The columns of times and episodes that its format has, by keyword of ``read_log``.
        on_change: Whether its format has a row only when a value changes.
    """

    frame: pd.DataFrame
    origin: str
    name: str = ""
    decimal: str | None = None
    order: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    implied: Mapping[str, str] = field(default_factory=dict)
    on_change: bool = False

    @property
    def header(self) -> list[str]:
        """The frame's labels, and then those that were left out."""
        return [*self.frame.columns, *(label for label in self.order if label not in self.frame)]

    def has(self, name: str) -> bool:
        return bool(matches(name, self.header))

    def column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, locate(name, self.header, self.origin)]

    def place(self, row: int) -> str:
        return f"{self.origin}, row {self.frame.index[row]}"

    def only(self, names: Sequence[str]) -> Self:
        """Frees the columns that none of the names can mean."""
        labels = list(self.frame.columns)
        kept = sorted({i for name in names for i in matches(name, labels)})
        return replace(self, frame=self.frame.iloc[:, kept], order=self.order or tuple(labels))

    def time_parts(self, time: str | None) -> list[str]:
        """The names in ``time``, as in ``"Date,Time"``, that this sheet has."""
        if time is None:
            return []
        return [time] if self.has(time) else list(filter(self.has, split_names(time)))

    def by_clock(self, time: str | None) -> list[Self]:
        """Splits a table in which each signal has its own time column to its left."""
        if len(parts := self.time_parts(time)) < 2:
            return [self]
        edges = sorted(locate(part, self.header, self.origin) for part in parts)
        edges.append(self.frame.shape[1])
        if min(np.diff(edges)) < 2 or any(cells.is_date(self.column(part)) for part in parts):
            return [self]
        return [replace(self, frame=self.frame.iloc[:, a:b], order=()) for a, b in pairwise(edges)]

    def warn_of_other_clocks(self, signals: Sequence[str], time: str) -> None:
        """A time column between two signals may well be the second one's own."""
        places = [i for name in signals for i in matches(name, self.order)]
        for label in self.order[min(places, default=0) + 1 : max(places, default=0)]:
            if re.search(r"(?<![a-z])time(?![a-z])", label.lower()) and not matches(time, [label]):
                warn(
                    f"{self.origin} has another time column, {label!r}, which was not used. If the "
                    "signals after it follow that clock, list both in time."
                )

    def with_time(self, time: str | None) -> tuple[Self, str | None]:
        """Returns the sheet with one column of times, and that column's name."""
        if len(parts := self.time_parts(time)) < 2:
            return self, parts[0] if parts else time
        if all(self.is_numeric(locate(part, self.header, self.origin)) for part in parts):
            raise ValueError(
                f"{' and '.join(map(repr, parts))} in {self.origin} are both numbers, and no date "
                "and time of day. Name one column, or add them up first."
            )
        # A workbook's dates come with a time of midnight.
        first, *rest = (cells.tidy(self.column(part)) for part in parts)
        first = first.str.replace(r"[T ]00:00:00$", "", regex=True)
        joined = first.str.cat(rest, sep=" ").mask((first == "") | (rest[-1] == ""), "")
        label = " + ".join(parts)
        return replace(self, frame=self.frame.assign(**{label: joined})), label

    def answering_to(self, names: Sequence[str], keys: Sequence[str]) -> Self:
        """Lets ``tank.level`` mean a column of tank.csv, and ``tank`` its only signal.

        ``keys`` name the columns that are no signals, such as the time.
        """
        labels = list(self.frame.columns)
        for name in names:
            if not self.name or matches(name, labels):
                continue
            for i in same_names(name, [f"{self.name}.{label}" for label in labels]):
                labels[i] = name
            if matches(name, [self.name]) and (value := self.value_column(keys)) is not None:
                labels[value] = self.name
        return replace(self, frame=self.frame.set_axis(labels, axis=1))

    def value_column(self, keys: Sequence[str]) -> int | None:
        """The position of the only signal, or of the column that is named like a value."""
        labels = list(self.frame.columns)
        taken = {i for key in keys for i in matches(key, labels)}
        free = [i for i, label in enumerate(labels) if i not in taken and label.strip()]
        for name in VALUE_NAMES:
            for i in free:
                if simplify(short_names(labels[i])[-1]) == name:
                    return i
        numeric = [i for i in free if self.is_numeric(i)]
        if valued := [i for i in numeric if "value" in labels[i].lower()]:
            return max(valued, key=lambda i: self.frame.iloc[:, i].count())
        return numeric[0] if len(numeric) == 1 else None

    def is_numeric(self, position: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        column = self.frame.iloc[:, position]
        if column.dtype.kind in "mM":
            return False
        column = column.dropna()
        values, other = cells.numbers(
            column.iloc[:: len(column) // 500 + 1], "", self.decimal or "."
        )
        return bool(np.isfinite(values).sum() > other.sum())

"""One table as a file holds it, before its columns have roles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ...signals.names import locate, matches, same_names, short_names, simplify, split_names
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
        left_out: The labels of the columns that are no longer in the frame.
        tags: The other tags of its long table, for messages.
    """

    frame: pd.DataFrame
    origin: str
    name: str = ""
    decimal: str | None = None
    left_out: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()

    @property
    def header(self) -> list[str]:
        return [*self.frame.columns, *self.left_out]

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
        others = tuple(label for i, label in enumerate(labels) if i not in kept)
        return replace(self, frame=self.frame.iloc[:, kept], left_out=self.left_out + others)

    def time_parts(self, time: str | None) -> list[str]:
        """The names in ``time``, as in ``"Date,Time"``, that this sheet has."""
        if time is None:
            return []
        return [time] if self.has(time) else list(filter(self.has, split_names(time)))

    def with_time(self, time: str | None) -> tuple[Self, str | None]:
        """Returns the sheet with one column of times, and that column's name."""
        if len(parts := self.time_parts(time)) < 2:
            return self, parts[0] if parts else time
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

"""Repairs made to the data, counted so that each kind gives one warning."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

# The most things that an entry of the account names, which keeps it to a line or two.
_NAMED = 8


class DataWarning(UserWarning):
    """The data had a fault that was repaired, or that makes the result less trustworthy.

    Examples:
        >>> warnings.simplefilter("error", DataWarning)  # Refuse a log that needs repair.
    """


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@dataclass
class Findings:
    """For each kind of fault, how many rows have it and where the first one is.

    A worker process cannot warn the user, so it returns one of these.

    Attributes:
        account: What was left out or adjusted as a matter of course, such as a title or a hidden
            worksheet, with the files in which it was. ``octrl inspect`` lists it.
    """

    seen: dict[str, tuple[int, str]] = field(default_factory=dict)
    account: dict[str, list[str]] = field(default_factory=dict)

    def add(self, fault: str, rows: NDArray[np.bool_], where: Callable[[int], str]) -> None:
        """Counts the marked ``rows``; ``where`` describes the place of one."""
        if rows.any():
            self.update(Findings({fault: (int(rows.sum()), where(int(rows.argmax())))}))

    def note(self, message: str) -> None:
        """Records a fault whose message names its own places."""
        self.seen[message] = (0, "")

    def enter(self, origin: str, entry: str) -> None:
        """Adds to the account."""
        if origin not in (origins := self.account.setdefault(entry, [])):
            origins.append(origin)

    def omit(self, origin: str, things: str, which: Sequence[object]) -> None:
        """Enters that some ``things`` were not read, if there are any, by name or by number."""
        if len(which):
            more = f", and {len(which) - _NAMED:,} more" if len(which) > _NAMED else ""
            self.enter(origin, f"{things}: {', '.join(map(repr, which[:_NAMED]))}{more}")

    def update(self, later: "Findings") -> None:
        for fault, (count, place) in later.seen.items():
            before, first = self.seen.get(fault, (0, place))
            self.seen[fault] = (before + count, first)

    def warn(self) -> None:
        for fault, (count, place) in self.seen.items():
            extent = "Found at" if count == 1 else f"Found {count:,} times, first at"
            warn(f"{fault} {extent} {place}." if count else fault)

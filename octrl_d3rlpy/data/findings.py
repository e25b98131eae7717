"""Repairs made to the data, counted so that each kind gives one warning."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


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
    """

    seen: dict[str, tuple[int, str]] = field(default_factory=dict)

    def add(self, fault: str, rows: NDArray[np.bool_], where: Callable[[int], str]) -> None:
        """Counts the marked ``rows``; ``where`` describes the place of one."""
        if rows.any():
            self.update(Findings({fault: (int(rows.sum()), where(int(rows.argmax())))}))

    def note(self, message: str) -> None:
        """Records a fault whose message names its own places."""
        self.seen[message] = (0, "")

    def update(self, later: "Findings") -> None:
        for fault, (count, place) in later.seen.items():
            before, first = self.seen.get(fault, (0, place))
            self.seen[fault] = (before + count, first)

    def warn(self) -> None:
        for fault, (count, place) in self.seen.items():
            extent = "Found at" if count == 1 else f"Found {count:,} times, first at"
            warn(f"{fault} {extent} {place}." if count else fault)

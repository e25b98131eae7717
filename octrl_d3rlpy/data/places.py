"""Where rows stand in the user's log, so that a message can name them as the log does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# The most spans that a message lists.
_LISTED = 8


@dataclass(frozen=True)
class Places:
    """The places of some rows of one table or episode.

    Attributes:
        origin: What to call it.
        lines: The number that each row has there.
        stamps: Its time column as it was written, indexed by those numbers; None if it has none.
    """

    origin: str
    lines: NDArray
    stamps: pd.Series | None = None

    def __getitem__(self, rows: NDArray | slice) -> Self:
        return replace(self, lines=self.lines[rows])

    def span(self, first: int, last: int) -> str:
        """Names the rows from ``first`` to ``last``, or the one row."""
        lines = list(dict.fromkeys(self.lines[[first, last]].tolist()))
        rows = f"{self.origin}, row{'s' * (len(lines) > 1)} {' to '.join(map(str, lines))}"
        if self.stamps is None:
            return rows
        cells = (self.stamps[line] for line in lines)
        times = (f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip() for cell in cells)
        return f"{str(self.stamps.name).strip()} {' to '.join(times)} ({rows})"


@dataclass(frozen=True)
class Route:
    """The places of a log's transitions.

    Attributes:
        counts: The transitions in each run.
        places: Those of a run's rows, given its number.
    """

    counts: Sequence[int] | NDArray
    places: Callable[[int], Places]

    @classmethod
    def numbered(cls, starts: NDArray, origin: str = "") -> Self:
        """By episode and row, given which transitions start an episode."""
        counts = np.diff(np.flatnonzero(starts[1:]) + 1, prepend=0, append=len(starts))
        return cls(counts, lambda i: Places(f"{origin}episode {i}", np.arange(counts[i] + 1)))

    @cached_property
    def _edges(self) -> NDArray:
        return np.append(0, np.cumsum(self.counts))

    def span(self, first: int, end: int) -> str:
        """Names the rows of one run's transitions from ``first`` up to ``end``."""
        run = int(np.searchsorted(self._edges, first, "right")) - 1
        places, head = self.places(run), int(self._edges[run])
        return places.span(first - head, min(end - head, len(places.lines) - 1))


def listed(spans: Sequence[str]) -> str:
    more = f"; and {len(spans) - _LISTED:,} more" if len(spans) > _LISTED else ""
    return "; ".join(spans[:_LISTED]) + more

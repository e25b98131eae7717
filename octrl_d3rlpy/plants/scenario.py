"""Where simulated runs begin, and which rows of the log they play again."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.stretches import ages, rows_left
from ..numerics.batches import Index

#: The most steps of a run, which bounds the time and the memory of an estimate.
MAX_HORIZON = 100_000
# Logged starts to take where there are no rows to play again: a budget.
_STARTS = 200


def require_horizon(horizon: int) -> None:
    if not 1 <= horizon <= MAX_HORIZON:
        raise ValueError(f"horizon must be between 1 and {MAX_HORIZON} steps, not {horizon}.")


@dataclass(frozen=True)
class Scenario:
    """A batch of runs.

    Attributes:
        starts: Their first states, as the logged data hold them; shape (runs, d).
        horizon: Their steps.
        heads: The logged row at which each takes over from the logging policy. It meets the log's
            set-points and disturbances for ``horizon`` rows from there. If None, those hold still.
        applied: The action that each plant has had until now, if that is known; shape (runs, m).
    """

    starts: Tensor
    horizon: int = 1
    heads: Index | None = None
    applied: Tensor | None = None

    @classmethod
    def taking_over(cls, data: LoggedData, period: int, horizon: int) -> Self:
        """At the start of each logged run, and again every ``period`` rows."""
        rows = data.summary.stretches
        if rows and not data.behaviour.terminals:
            age, left = ages(rows).cpu().numpy(), rows_left(rows).cpu().numpy() + 1
            heads = np.flatnonzero((age % period == 0) & (2 * left >= period))
            if len(heads):  # The last of a run starts earlier, if it would overhang the end.
                heads -= (period - left[heads]).clip(0, age[heads])
                applied = rows.actions[heads - (age[heads] > 0)]
                return cls(rows.states[heads], horizon, heads, applied)
        return cls(data.behaviour.starts[:_STARTS], horizon)

    @classmethod
    def along_log(cls, data: LoggedData, horizon: int) -> Self:
        """End to end, as far as the log's runs are that long."""
        assert data.summary.stretches is not None
        longest = int(rows_left(data.summary.stretches).max()) + 1
        return cls.taking_over(data, min(horizon, longest), horizon)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, runs: Index | slice) -> Self:
        return replace(
            self,
            starts=self.starts[runs],
            heads=None if self.heads is None else self.heads[runs],
            applied=None if self.applied is None else self.applied[runs],
        )

    def repeated(self, times: int) -> Self:
        """Each run so many times in a row."""
        return self[np.arange(len(self)).repeat(times)]

    def thinned(self, most: int | None) -> Self:
        """Up to this many of the runs, spread evenly."""
        if most is None:
            return self
        return self[np.unique(((np.arange(most) + 0.5) / most * len(self)).astype(int))]

    def logged_rows(self, data: LoggedData) -> Index:
        """Shape (steps, runs), for as long as every run's stretch lasts."""
        assert self.heads is not None and data.summary.stretches is not None
        left = rows_left(data.summary.stretches).cpu().numpy()[self.heads]
        return self.heads + np.arange(min(left.min() + 1, self.horizon))[:, None]

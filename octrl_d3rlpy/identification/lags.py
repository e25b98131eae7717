"""How far back a log's past reaches, and its dead time: one search for every kind of model.

It uses a long ARX predictor, which is consistent under feedback.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..numerics.batches import Array, Index, with_one
from ..numerics.least_squares import residuals
from .state_space.signals import Signals

#: The longest dead time that is looked for by default, in rows: a budget.
MAX_DEAD_TIME = 200
#: Error, in a signal's standard deviations, that counts as none: it keeps a likelihood finite.
NOISE_FLOOR = 1e-6
#: The fewest rows for each coefficient of a regression, which would otherwise fit by chance.
ROWS_PER_TERM = 5
#: The most rows in a regression: a budget.
MAX_ROWS = 6000
# Ratio of successive lags at which blocks of the past end, so that a few reach a long way back.
_GROWTH = 1.4
# Deviance above the best within which dead times are not told apart: chance gives as much.
_DEVIANCE = 6.0
# Further slack, as a share of the deviance from best to worst, since errors are not independent.
_SLACK = 0.02


def reach_of(signals: Signals, memory: int | None) -> int:
    """The most rows of the past that are searched: few enough to leave most rows a whole past."""
    usual_stretch = 2 * int(np.median(signals.age)) + 2
    most = max(min(len(signals) // 10, usual_stretch // 4), 2)
    return min(most, max(MAX_DEAD_TIME, memory or 0))


def block_edges(reach: int, most: int) -> Index:
    """The lags at which blocks of the past end: 0, 1, 2, 3, 4, 6, 8, 11, ..."""
    edges = np.unique(np.round(_GROWTH ** np.arange(np.log(reach + 0.5) / np.log(_GROWTH))))
    return np.append(0, edges[: max(most, 1)]).astype(int)


def block_means(values: Array, rows: Index, edges: Index) -> Array:
    """The mean of each column over each block before each row, shape (rows, blocks * columns)."""
    sums = np.vstack([np.zeros_like(values[:1]), values.cumsum(0)])[rows[:, None] - edges]
    return (np.diff(sums, axis=1) / -np.diff(edges)[:, None]).reshape(len(rows), -1)


@dataclass(frozen=True)
class LagSearch:
    """Regressions of the outputs on the past.

    Attributes:
        signals: The log.
        reach: The most rows to look back, and the most dead time.
        memory: The user's own limit on the dead time, if any.
    """

    signals: Signals
    reach: int
    memory: int | None = None

    @classmethod
    def over(cls, signals: Signals, memory: int | None = None) -> Self:
        """As far back as the log allows."""
        return cls(signals, reach_of(signals, memory), memory)

    @cached_property
    def _edges(self) -> Index:
        s = self.signals
        width = s.outputs.shape[1] + s.actions.shape[1] + s.disturbances.shape[1]
        return block_edges(self.reach, len(s) // (2 * ROWS_PER_TERM * width))

    def _rows(self, dead_time: int) -> Index:
        return np.flatnonzero(self.signals.age >= self._edges[-1] + dead_time)

    @property
    def longest(self) -> int:
        """The most dead time that is looked for."""
        return self.reach if self.memory is None else min(self.reach, self.memory)

    def candidates(self, least_rows: int) -> tuple[int, int]:
        """`dead_times`; or none, unless more than so many rows have a whole past to tell by."""
        is_enough = (self.signals.age > 2 * self.reach).sum() > least_rows
        return self.dead_times() if is_enough else (0, 0)

    def dead_times(self) -> tuple[int, int]:
        """The shortest and longest delays of the actions under which ARX errs about the least."""
        s, longest = self.signals, self.longest
        rows = self._rows(longest)
        rows = rows[:: len(rows) // MAX_ROWS + 1]
        others = with_one(block_means(np.hstack([s.outputs, s.disturbances]), rows, self._edges))

        def unexplained(values: Array) -> Array:
            return values - basis @ (basis.T @ values)

        basis, strengths, _ = np.linalg.svd(others, full_matrices=False)
        basis = basis[:, strengths > 1e-9 * strengths[0]]
        targets = unexplained(s.outputs[rows])
        deviances: dict[int, float] = {}

        def best_of(delays: Index) -> tuple[int, int]:
            for delay in set(delays.tolist()) - deviances.keys():
                terms = unexplained(block_means(s.actions, rows - delay, self._edges))
                errors = residuals(terms, targets)
                deviances[delay] = len(rows) * np.log((errors**2).mean(0) + NOISE_FLOOR**2).sum()
            least = min(deviances.values())
            slack = _DEVIANCE + _SLACK * (max(deviances.values()) - least)
            close = [delay for delay, found in deviances.items() if found <= least + slack]
            return min(close), max(close)

        coarse = np.unique(np.geomspace(1, longest + 1, 24).round().astype(int) - 1)
        found = best_of(coarse)[1]
        return best_of(np.arange(found * 3 // 4, min(found * 4 // 3 + 1, longest) + 1))

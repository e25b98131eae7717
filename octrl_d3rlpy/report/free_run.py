"""The model's free run over a whole log, beside the readings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..data.rows import wrap
from ..identification.stretches import ages
from ..numerics.batches import Array
from ..pipeline.model import Model
from ..signals.transitions import Transitions

# Rows that a model with memory reads to find its state, before it runs free.
_WARM_UP = 30
# The largest share of a stretch that it reads so, which leaves most of a short one to predict.
_WARM_UP_SHARE = 0.25
# The fewest rows of a stretch. A shorter one is no test of a free run.
_MIN_STRETCH = 8
# Rows at which a long log is cut off: a budget, which bounds the report's time.
_MAX_ROWS = 50_000


@dataclass(frozen=True)
class FreeRun:
    """The stretches of a log, end to end.

    Attributes:
        names: Of the sensors.
        logged: Their readings, shape (rows, sensors).
        predicted: The same, with NaN while the model reads; an angle is in the reading's turn.
        stretches: Their number.
        warmup: The most rows that the model read in one.
    """

    names: list[str]
    logged: Array
    predicted: Array
    stretches: int
    warmup: int

    @classmethod
    def of(cls, model: Model, rows: Transitions | None) -> Self | None:
        """None if the log has no stretch that is long enough."""
        if rows is None:
            return None
        rows, columns = rows[:_MAX_ROWS], model.columns
        observations, actions = (
            columns.restore(rows.states).cpu().numpy(),
            rows.actions.cpu().numpy(),
        )
        stretches = np.split(np.arange(len(rows)), np.flatnonzero(ages(rows).cpu() == 0)[1:])
        if not (stretches := [index for index in stretches if len(index) >= _MIN_STRETCH]):
            return None
        predicted, warmups = np.full_like(observations, np.nan), []
        for index in stretches:
            warmups.append(
                read := int(min(_WARM_UP, _WARM_UP_SHARE * len(index))) if model.needs_past else 1
            )
            predicted[index[read:]] = model.simulate(observations[index], actions[index], read)
        angles, kept = list(columns.angles), np.concatenate(stretches)
        predicted[:, angles] = observations[:, angles] + wrap((predicted - observations)[:, angles])
        logged, predicted = (part[kept][:, columns.sensors] for part in (observations, predicted))
        return cls(
            [columns.state[i] for i in columns.sensors],
            logged,
            predicted,
            len(stretches),
            max(warmups),
        )

    @cached_property
    def errors(self) -> Array:
        """The RMS of each sensor's."""
        return np.sqrt(np.nanmean((self.predicted - self.logged) ** 2, axis=0))

    @property
    def shares(self) -> Array:
        """The errors over the readings' standard deviations; NaN for a constant one."""
        spreads = self.logged.std(0)
        return self.errors / np.where(spreads > 0, spreads, np.nan)

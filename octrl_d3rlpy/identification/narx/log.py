"""The log as the NARX models read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from ...numerics.batches import Array, Index, Mask
from ..logged_data import LoggedData
from ..state_space.signals import Signals
from ..stretches import ages, rows_left


@dataclass(frozen=True)
class NarxLog:
    """The rows that a fit keeps in logged order, normalised.

    Attributes:
        data: What the fit keeps of the log.
        x: The states, with zero for a set-point.
        u: The actions.
        changes: Of the driven columns, in each step.
        age: How many rows of its stretch precede each row.
        left: How many follow it.
        free: The steps that neither ended an episode nor met a hard stop.
        gains: What multiplies the actions in each row, shape (rows, 1).
        loads: What is then added to them.
    """

    data: LoggedData
    x: Array
    u: Array
    changes: Array
    age: Index
    left: Index
    free: Mask
    gains: Array
    loads: Array

    @classmethod
    def of(cls, data: LoggedData) -> Self:
        rows, normaliser = data.summary.stretches, data.normaliser
        assert rows is not None
        x, arrivals = normaliser.normalise(rows.states), normaliser.normalise(rows.next_states)
        changes = (arrivals - x)[:, normaliser.driven]
        free = ~rows.terminals & ~normaliser.at_hard_stop(arrivals)
        u = normaliser.normalise_actions(rows.actions).cpu().numpy()
        x[:, normaliser.setpoints] = 0
        return cls(
            data=data,
            x=x.cpu().numpy(),
            u=u,
            changes=changes.cpu().numpy(),
            age=ages(rows).cpu().numpy(),
            left=rows_left(rows).cpu().numpy(),
            free=free.cpu().numpy(),
            gains=np.ones((len(u), 1)),
            loads=np.zeros_like(u),
        )

    def __len__(self) -> int:
        return len(self.age)

    @cached_property
    def drives(self) -> Array:
        """The actions as they take effect."""
        return self.gains * self.u + self.loads

    @property
    def signals(self) -> Signals:
        normaliser = self.data.normaliser
        given = [i for i in normaliser.exogenous if i not in normaliser.setpoints]
        return Signals(self.x[:, normaliser.driven], self.drives, self.x[:, given], self.age == 0)

    def drifted(self, gains: Array | float, loads: Array | float) -> Self:
        """With this much more gain and load."""
        return replace(self, gains=self.gains + gains, loads=self.loads + loads)

    def tensor(self, values: Array) -> Tensor:
        return self.data.normaliser.centre.new_tensor(values)

"""Episodes laid end to end in flat arrays: the form that every reader produces."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.transitions import Transitions
from .columns import Columns

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Transform = Callable[[Array, Array, Array], tuple[Array, Array, Array]]

# d3rlpy predicts in float32, where the square of anything much larger is infinite.
LARGEST = 1e18
# The most rows held in memory at once; d3rlpy needs about 100 bytes for each, beyond the data.
MAX_ROWS = 10**7


def wrap(angles: Array) -> Array:
    """Brings angles into [-pi, pi)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Rows:
    """Logged rows. Action ``t`` and reward ``t`` belong to the step from row ``t`` to ``t + 1``.

    Attributes:
        states: Shape (n, d), in the user's columns.
        actions: Shape (n, m).
        rewards: Shape (n,).
        terminals: Shape (n,); the episode ended for good on this step.
        starts: Shape (n,); this row does not follow from the one before.
    """

    states: Array
    actions: Array
    rewards: Array
    terminals: Mask
    starts: Mask

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: NDArray | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    def transitions(self, columns: Columns) -> Transitions:
        """Pairs each row with the next of its episode, and embeds the angles.

        The last row of an episode is kept only if it is terminal, as in d3rlpy.
        """
        followed = np.append(~self.starts[1:], False)[: len(self)] & ~self.terminals
        kept = np.flatnonzero(followed | self.terminals)
        states = self.states
        if columns.angles:
            states = columns.embed(torch.tensor(states)).numpy()
        arrays = (
            states[kept],
            self.actions[kept],
            self.rewards[kept],
            states[kept + followed[kept]],
            self.terminals[kept],
            self.starts[kept],
        )
        return Transitions(*map(torch.from_numpy, arrays))


def transformed(rows: Rows, columns: Columns, transform: Transform | None) -> Rows:
    """Applies a transform such as `to_transitions` takes, and validates its result."""
    if transform is None:
        return rows
    arrays = transform(rows.states, rows.actions, rows.rewards[:, None])
    states, actions, rewards = (np.asarray(array, dtype=np.float64) for array in arrays)
    rows = replace(rows, states=states, actions=actions, rewards=rewards.reshape(-1))
    require_finite(
        rows, columns, "A scaler caused it, as min-max does to a constant column: remove it."
    )
    return rows


def require_finite(rows: Rows, columns: Columns, fix: str) -> None:
    """Refuses NaN, infinite and overflowing values, naming the array, episode, row and column."""
    for name, values, labels in (
        ("observations", rows.states, columns.state),
        ("actions", rows.actions, columns.action),
        ("rewards", rows.rewards[:, None], ()),
    ):
        usable = np.abs(values) <= LARGEST
        if usable.all():
            continue
        row, column = np.argwhere(~usable)[0]
        value = values[row, column]
        firsts = np.append(0, np.flatnonzero(rows.starts[1 : row + 1]) + 1)
        where = f"episode {len(firsts) - 1}, row {row - firsts[-1]}"
        if labels:
            where += f", column {column} ({labels[column]})"
        if np.isfinite(value):
            raise ValueError(
                f"{name} has {value:.3g} in {where}, and values beyond {LARGEST:.0e} overflow. "
                "Rescale the column, or remove the row if the value marks a missing reading."
            )
        raise ValueError(f"{name} has {'NaN' if np.isnan(value) else 'infinity'} in {where}. {fix}")

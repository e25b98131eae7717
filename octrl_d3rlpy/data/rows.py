"""Episodes laid end to end in flat arrays: the form that every reader produces."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from ..signals.columns import Columns

if TYPE_CHECKING:  # Logs are read without torch.
    from ..signals.transitions import Transitions

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

#: The most rows held at once: a budget of memory. d3rlpy adds about 100 bytes to each row's data.
MAX_ROWS = 10**7


def wrap(angles: Array) -> Array:
    """Brings angles into [-pi, pi)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def next_rows(states: Array, arrivals: Array, columns: Columns) -> dict[str, Array]:
    """Arrivals by column, as a formula reads them: an angle in the turn nearest to its last."""
    arrivals, angles = np.array(arrivals, np.float64), list(columns.angles)
    arrivals[:, angles] = states[:, angles] + wrap(arrivals[:, angles] - states[:, angles])
    return dict(zip(columns.state, arrivals.T, strict=True))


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

    def transitions(self, columns: Columns) -> "Transitions":
        """Pairs each row with the next of its episode, and embeds the angles.

        The last row of an episode is kept only if it is terminal, as in d3rlpy.
        """
        import torch

        from ..signals.transitions import Transitions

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

"""Episodes laid end to end in flat arrays: the form that every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from ..signals.columns import Columns
from .places import Places, Route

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


def _changes(states: Array, arrivals: Array, columns: Columns) -> Array:
    changes = arrivals - states
    changes[:, columns.angles] = wrap(changes[:, columns.angles])
    return changes


@dataclass(frozen=True)
class Steps:
    """Transitions in NumPy and in the user's own columns, for the checks that need their order.

    Attributes:
        states: Shape (n, d).
        changes: Of the states, in each step; zero in a terminal one.
        actions: Shape (n, m).
        terminals: Shape (n,).
        follows: Shape (n,); this step starts where the one before it ended.
    """

    states: Array
    changes: Array
    actions: Array
    terminals: Mask
    follows: Mask

    @classmethod
    def of(cls, transitions: "Transitions", columns: Columns) -> Self:
        states, arrivals = (
            columns.restore(part).cpu().numpy()
            for part in (transitions.states, transitions.next_states)
        )
        actions, terminals, leads = (
            part.cpu().numpy()
            for part in (transitions.actions, transitions.terminals, transitions.continues())
        )
        return cls(
            states, _changes(states, arrivals, columns), actions, terminals, np.roll(leads, 1)
        )

    @classmethod
    def of_rows(cls, tables: Sequence["Rows"], columns: Columns) -> Self:
        """The same steps as `Rows.transitions` gives, without torch."""
        parts = []
        for rows in tables:
            kept, arrived = rows.pairs()
            states = rows.states[kept]
            changes = _changes(states, rows.states[arrived], columns)
            own = states, changes, rows.actions[kept], rows.terminals[kept]
            parts.append((*own, ~rows.starts[kept]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def leads(self) -> Mask:
        """Whether the next step starts where each ends."""
        return np.append(self.follows[1:], False)

    @cached_property
    def action_ranges(self) -> Array:
        return np.ptp(self.actions, axis=0)

    def without(self, dropped: Mask) -> Self:
        """The other steps, in runs that break wherever one is missing."""
        parts: list[NDArray] = [self.states, self.changes, self.actions, self.terminals]
        parts.append(self.follows & ~np.roll(dropped, 1))
        return type(self)(*(part[~dropped] for part in parts))


@dataclass(frozen=True)
class Rows:
    """Logged rows. Action ``t`` and reward ``t`` belong to the step from row ``t`` to ``t + 1``.

    Attributes:
        states: Shape (n, d), in the user's columns.
        actions: Shape (n, m).
        rewards: Shape (n,).
        terminals: Shape (n,); the episode ended for good on this step.
        starts: Shape (n,); this row does not follow from the one before.
        places: Where the rows stand in their table, if they were read from one.
    """

    states: Array
    actions: Array
    rewards: Array
    terminals: Mask
    starts: Mask
    places: Places | None = None

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: NDArray | slice) -> Self:
        parts = {f.name: getattr(self, f.name) for f in fields(self)}
        return type(self)(**{name: part[rows] for name, part in parts.items() if part is not None})

    def pairs(self) -> tuple[NDArray, NDArray]:
        """The rows from which a transition starts, and those in which each arrives."""
        followed = np.append(~self.starts[1:], False)[: len(self)] & ~self.terminals
        kept = np.flatnonzero(followed | self.terminals)
        return kept, kept + followed[kept]

    def transitions(self, columns: Columns) -> "Transitions":
        """Pairs each row with the next of its episode, and embeds the angles.

        The last row of an episode is kept only if it is terminal, as in d3rlpy.
        """
        import torch

        from ..signals.transitions import Transitions

        kept, arrived = self.pairs()
        states = self.states
        if columns.angles:
            states = columns.embed(torch.tensor(states)).numpy()
        arrays = (
            states[kept],
            self.actions[kept],
            self.rewards[kept],
            states[arrived],
            self.terminals[kept],
            self.starts[kept],
        )
        return Transitions(*map(torch.from_numpy, arrays))


def route_of(tables: Sequence[Rows]) -> Route:
    """The places of the transitions of tables that were read."""
    runs = [
        (rows, np.flatnonzero(np.append(True, rows.starts[1:]))) for rows in tables if len(rows)
    ]
    ends = [np.append(heads[1:], len(rows)) for rows, heads in runs]
    counts = [
        end - heads - ~rows.terminals[end - 1]
        for (rows, heads), end in zip(runs, ends, strict=True)
    ]
    firsts = np.cumsum([0, *map(len, counts)])

    def places(run: int) -> Places:
        table = int(np.searchsorted(firsts, run, "right")) - 1
        (rows, heads), own = runs[table], run - firsts[table]
        whole = rows.places or Places("the log", np.arange(len(rows)))
        return whole[heads[own] : ends[table][own]]

    return Route(np.concatenate([np.empty(0, int), *counts]), places)

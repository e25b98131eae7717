"""Logged transitions, in memory or in shards that are visited one at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..records import record

T = TypeVar("T")


class Source(Protocol):
    """Transitions in shards. A fit only ever asks for a summary of each shard."""

    def reduce(
        self, summarise: Callable[["Transitions"], T], merge: Callable[[T, T], T], label: str
    ) -> T:
        """Summarises every shard and merges the summaries.

        Args:
            summarise: Picklable; never called on an empty shard.
            merge: Picklable, associative and commutative up to rounding.
            label: What to call this pass in the status line.
        """
        ...


@record("Transitions")
@dataclass(frozen=True)
class Transitions:
    """Rows of ``(s, a, r, s')`` in logged order; itself a `Source` of one shard.

    Attributes:
        states: Shape (n, d), float64.
        actions: Shape (n, m), float64; held from ``states`` until ``next_states``.
        rewards: Shape (n,), float64, per step.
        next_states: Shape (n, d). A terminal row has no successor and repeats its state.
        terminals: Shape (n,), bool; the episode ended for good on this step.
        starts: Shape (n,), bool; this row is the first of its episode.
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    next_states: Tensor
    terminals: Tensor
    starts: Tensor

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def continues(self) -> Tensor:
        """Whether the next row picks up where each row ends, shape (n,)."""
        joined = (self.next_states[:-1] == self.states[1:]).all(1)
        joined &= ~self.terminals[:-1] & ~self.starts[1:]
        return torch.cat([joined, joined.new_zeros(min(len(self), 1))])

    def subsample(self, count: int | None, seed: int) -> Self:
        """Draws ``count`` rows without replacement, keeping their order."""
        if count is None or count >= len(self):
            return self
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(seed))
        return self[order[:count].sort().values]

    def reduce(
        self, summarise: Callable[["Transitions"], T], merge: Callable[[T, T], T], label: str
    ) -> T:
        return summarise(self)


def fold(total: list[T], more: list[T], merge: Callable[[T, T], T]) -> list[T]:
    """Merges two summaries, each in a list that is empty if there is none."""
    return [merge(total[0], more[0])] if total and more else total or more

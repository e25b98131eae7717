"""A long horizon in a few blocks of rows, each of which holds one action (move blocking)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..numerics.batches import Array, Index, Mask
from ..records import record

# Blocks of one row at the start, so that the move that is made is no compromise with later ones.
# Only a fit uses it: a saved horizon holds its own lengths.
_SINGLES = 3


@record("Horizon")
@dataclass(frozen=True)
class Horizon:
    """Nodes are the ends of the blocks, and node 0 is the start.

    Attributes:
        lengths: Of the blocks, in rows.
        gamma: The discount a row.
    """

    lengths: tuple[int, ...]
    gamma: float

    @classmethod
    def of(cls, rows: int, blocks: int, gamma: float) -> Self:
        """About this many rows, in blocks that grow geometrically."""
        from scipy.optimize import brentq  # Only a fit needs it.

        powers = (np.arange(blocks) - _SINGLES + 1).clip(0)
        growth = brentq(lambda g: (g**powers).sum() - rows, 1, rows) if rows > blocks else 1.0
        return cls(tuple(np.round(growth**powers).astype(int).tolist()), gamma)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def times(self) -> Index:
        """Of the nodes, in rows."""
        return np.cumsum((0, *self.lengths))

    @cached_property
    def points(self) -> tuple[Index, Index, Array]:
        """The trapezoid rule over the rows' arrivals: each point's node, block and weight."""
        lengths, blocks = np.array(self.lengths), np.arange(len(self))
        nodes = np.append(blocks + 1, blocks)
        weights = np.append(lengths + 1, lengths - 1) / 2 * self.gamma ** self.times[nodes]
        return nodes[weights > 0], np.tile(blocks, 2)[weights > 0], weights[weights > 0]

    def means(self, rows: Array) -> Array:
        """Of each block's, given rows from the start on; shape (batch, blocks, columns)."""
        sums = np.add.reduceat(rows[:, : self.times[-1]], self.times[:-1], axis=1)
        return sums / np.array(self.lengths)[:, None]

    @cached_property
    def middles(self) -> Array:
        """Maps values at the nodes to those halfway between each block's first and last rows."""
        lengths, nodes = np.array(self.lengths)[:, None], np.eye(1 + len(self))
        return nodes[:-1] + np.diff(nodes, axis=0) * (lengths - 1) / (2 * lengths)

    @cached_property
    def spacings(self) -> Array:
        """The rows over which each move stands for a ramp: between the middles of two blocks."""
        return np.add(self.lengths, (1, *self.lengths[:-1])) / 2

    @cached_property
    def differences(self) -> Array:
        """Maps the blocks' actions to their moves, but for the action before the first."""
        return np.eye(len(self)) - np.eye(len(self), k=-1)

    @cached_property
    def move_weights(self) -> Array:
        return self.gamma ** self.times[:-1] / self.spacings

    @cached_property
    def shifts(self) -> tuple[Array, Array]:
        """Interpolate values at the nodes, and those of the blocks, one row later."""
        middles = self.times[:-1] + (np.array(self.lengths) - 1) / 2
        nodes, blocks = (
            np.column_stack([np.interp(at + 1, at, unit) for unit in np.eye(len(at))])
            for at in (self.times, middles)
        )
        return nodes, blocks

    def responses(self, a: Array) -> Array:
        """Of the states at the nodes to a push that lasts each block, if ``a`` is that of them all.

        Returns:
            Shape (1 + blocks, n, blocks, n).
        """
        (n, _), shape = a.shape, (1, len(self), *a.shape)
        step, pushes = np.broadcast_to(a, shape), np.broadcast_to(np.eye(n), shape)
        maps = self.condense(step, pushes, np.zeros(shape[:-1]), np.zeros((1, n)))
        return maps[0, ..., :-1].reshape(-1, n, len(self), n)

    def condense(self, a: Array, b: Array, c: Array, start: Array) -> Array:
        """The states at the nodes as an affine map of the actions.

        Args:
            a: With b and c, the step ``a x + b u + c`` in each block; shape (batch, blocks, n, n).
            b: Shape (batch, blocks, n, m).
            c: Shape (batch, blocks, n).
            start: Shape (batch, n).

        Returns:
            Shape (batch, 1 + blocks, n, blocks * m + 1); the last column is the constant.
        """
        batch, blocks, n, m = b.shape
        same, power = np.eye(n + m + 1), np.empty((batch, blocks, n + m + 1, n + m + 1))
        power[:, :, :n], power[:, :, n:] = np.concatenate([a, b, c[..., None]], 3), same[n:]
        jumps = np.where(self._bits[0][1], power[:, :, :n], same[:n])
        for first, used in self._bits[1:]:  # By repeated squaring.
            power = power[:, first - blocks :] @ power[:, first - blocks :]
            np.copyto(jumps[:, first:], jumps[:, first:] @ power, where=used)
        states, own = np.zeros((1 + blocks, batch, n, blocks * m + 1)), np.arange(blocks)
        states[0, ..., -1], states[1:, ..., -1] = start, jumps[..., -1].swapaxes(0, 1)
        by_block = states[1:, ..., :-1].reshape(blocks, batch, n, blocks, m)
        by_block[own, :, :, own] = jumps[..., n:-1].swapaxes(0, 1)
        before = states[0]
        for jump, after in zip(jumps[..., :n].swapaxes(0, 1), states[1:], strict=True):
            after += jump @ before
            before = after
        return states.swapaxes(0, 1)

    @cached_property
    def _bits(self) -> list[tuple[int, Mask]]:
        """For each power of two: the first block so long, and which from there on hold it."""
        lengths, bits = np.array(self.lengths), range(max(self.lengths).bit_length())
        firsts = [int(np.searchsorted(lengths, 1 << bit)) for bit in bits]
        return [(i, lengths[i:, None, None] >> bit & 1 > 0) for bit, i in enumerate(firsts)]

"""A bounded part of a log in its own order, for whatever needs long runs of consecutive rows."""

import torch
from torch import Tensor

from ..signals.transitions import Transitions

#: The most rows that are kept in logged order: a budget of time and of a saved model's size.
STRETCH_ROWS = 20_000
#: The most rows in each piece that is kept of a longer log: many times the longest dead time.
PIECE = 2_500


def ages(rows: Transitions) -> Tensor:
    """How many rows lead up to each without a break."""
    position = torch.arange(len(rows), device=rows.starts.device)
    return position - (position * ~rows.continues().roll(1)).cummax(0).values


def rows_left(rows: Transitions) -> Tensor:
    """How many rows follow each without a break."""
    stretch = ((age := ages(rows)) == 0).cumsum(0)
    return stretch.bincount()[stretch] - age - 1


def keep_stretches(rows: Transitions, keys: Tensor, most: int = STRETCH_ROWS) -> Transitions:
    """All the rows, or else random pieces, the likelier the more that their actions vary.

    Args:
        rows: In logged order.
        keys: A pseudo-random int64 for each.
        most: The most rows to keep.
    """
    if len(rows) <= most:
        return rows
    heads = ages(rows) % PIECE == 0
    piece = heads.cumsum(0) - 1
    sizes, u = piece.bincount(), (rows.actions - rows.actions.mean(0))

    def mean(values: Tensor) -> Tensor:
        return (
            values.new_zeros(len(sizes), u.shape[1]).index_add_(0, piece, values) / sizes[:, None]
        )

    shares = (mean(u.square()) - mean(u).square()) / u.var(0).clamp(min=1e-300)
    # Weighted sampling without replacement, by the keys of Efraimidis and Spirakis (2006).
    uniform = (keys[heads].double() / 2.0**64 + 0.5).clamp(min=1e-300)
    order = (uniform.log() / shares.mean(1).clamp(min=1e-9)).argsort(descending=True, stable=True)
    kept = torch.zeros_like(sizes, dtype=torch.bool)
    kept[order] = sizes[order].cumsum(0) <= most
    return rows[kept[piece]]

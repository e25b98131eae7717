"""Rows of (state, action, next state), in any order, and rows that only look like a run."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...signals.columns import Columns
from ...signals.names import simplify
from ..findings import warn
from ..quality.quick_fits import polynomial, thin
from ..rows import Array
from .layout import Table

# The fewest steps from which rows are reported as shuffled; fewer may look unrelated by chance.
_MIN_STEPS = 50


def chained(table: Table, arrivals: Array) -> Table:
    """Orders transitions into runs, and closes each run with the state that it arrived in.

    A transition leads to the row below if that starts where it arrived; or else to the row that
    does, provided that no other row starts or arrives there.
    """
    size = len(table)
    known = ~np.isnan(arrivals).any(axis=1) & ~np.isnan(table.held).any(axis=1)
    usable = ~table.lost & (known | table.terminals)
    points = pd.DataFrame(np.vstack([table.states, arrivals]) + 0.0)
    points["episode"] = np.tile(pd.factorize(table.episodes)[0], 2)
    codes = points.groupby(list(points.columns), sort=False, dropna=False).ngroup().to_numpy()
    start, end = codes[:size], codes[size:]
    row_of = np.zeros(2 * size, int)
    row_of[start] = np.arange(size)
    is_unique = (np.bincount(start, minlength=2 * size) == 1) & (
        np.bincount(end, minlength=2 * size) == 1
    )
    successor = np.where(is_unique[end], row_of[end], -1)
    below = np.flatnonzero(end[:-1] == start[1:])
    successor[below] = below + 1
    successor[~usable | table.ends | ~usable[successor]] = -1

    order, closes = _walk(successor, usable)
    closes &= ~table.terminals[order]
    rows = np.repeat(order, 1 + closes)
    added = np.cumsum(1 + closes)[closes] - 1
    result, states, ends = table[rows], table.states[rows], table.terminals[rows]
    states[added], ends[added] = arrivals[order[closes]], True
    return replace(result, states=states, ends=ends)


def _walk(successor: NDArray, usable: NDArray) -> tuple[NDArray, NDArray]:
    """The usable rows chain by chain, and which of them end one. A circle is cut anywhere."""
    is_first = usable & ~np.isin(np.arange(len(usable)), successor)
    following, unseen = successor.tolist(), [*usable.tolist(), False]
    order: list[int] = []
    lasts = set()
    for row in np.append(np.flatnonzero(is_first), np.flatnonzero(usable & ~is_first)).tolist():
        while unseen[row]:
            order.append(row)
            unseen[row], row = False, following[row]
        lasts.add(len(order) - 1)
    return np.array(order, int), np.isin(np.arange(len(order)), list(lasts))


def next_columns(names: Sequence[str], header: Sequence[str]) -> list[str]:
    """The labels such as ``y_next`` or ``next_y`` for all the names; empty if any has none."""
    found = []
    for name in map(re.escape, map(simplify, names)):
        pattern = rf"(next|new)\W?{name}|{name}\W?(next|new|prime|tp1)"
        found += [label for label in header if re.fullmatch(pattern, simplify(label))][:1]
    return found if len(found) == len(names) else []


def require_order(table: Table, columns: Columns, header: Sequence[str], origin: str) -> None:
    """Refuses, or warns of, untimed rows in which no sensor owes anything to the row before."""
    sensors = list(columns.sensors)
    arrivals = next_columns([columns.state[i] for i in sensors], header)
    rows = thin(np.flatnonzero(table.joined() & ~table.lost[:-1]))
    # Behind a dead time, a sensor may well follow only earlier rows.
    if len(rows) < _MIN_STEPS or (columns.measured and not arrivals):
        return
    inputs, targets = (
        np.hstack([table.states, table.held])[rows],
        table.states[rows + 1][:, sensors],
    )
    targets = targets[:, np.ptp(targets, axis=0) > 0]
    inputs = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300)
    terms = polynomial(
        inputs, quadratic=5 * inputs.shape[1] ** 2 < len(rows) and inputs.shape[1] < 12
    )
    if not targets.size or 5 * terms.shape[1] > len(rows):
        return
    targets = targets - targets.mean(axis=0)
    errors = targets - terms @ np.linalg.lstsq(terms, targets, rcond=1e-9)[0]
    explained = 1 - errors.var(axis=0) / targets.var(axis=0)
    if explained.max() > (2 * terms.shape[1] + 15) / len(rows):
        return
    problem = f"The rows of {origin} look shuffled: no state follows from the row before it."
    if arrivals:
        raise ValueError(
            f"{problem} If each row is one transition, name where it arrived: "
            f"next_state={','.join(arrivals)!r} (--next-state)."
        )
    warn(f"{problem} Sort them, or name the columns of the next state with next_state.")

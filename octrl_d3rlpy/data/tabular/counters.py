"""Unwraps counters as a table is read, before any row is interpolated or any reward computed."""

from dataclasses import replace

import numpy as np

from ..findings import Findings
from ..places import Places, listed
from ..quality.wraps import COUNTERS, wrap_period
from .layout import Layout, Table


def unwrapped(table: Table, layout: Layout, places: Places, findings: Findings) -> Table:
    """Lets each counter run on from its first reading in each run.

    A set-point or a logged reward would no longer match it. Then, and for a period that is only
    estimated, the data check leaves out the steps across the wrap.
    """
    columns, steps = layout.columns, np.flatnonzero(table.joined() & ~table.lost[:-1])
    if columns.setpoints or (layout.formula and not layout.own_formula):
        return table
    for i in (i for i in columns.sensors if i not in columns.angles):
        values = table.states[:, i]
        period = wrap_period(values[steps], values[steps + 1] - values[steps])
        if period is None or period not in COUNTERS:
            continue
        rows = np.flatnonzero(~table.lost)
        flagged = (table.ends & ~np.isnan(table.held).any(axis=1))[rows[:-1]]
        relabelled = table.episodes[rows[1:]] != table.episodes[rows[:-1]]
        opens = np.append(True, flagged | relabelled | (np.diff(table.times[rows]) < 0))
        wraps = np.round(np.diff(values[rows], prepend=0) / period) * ~opens
        turns, states = np.cumsum(wraps), table.states.copy()
        states[rows, i] -= period * (turns - turns[opens][np.cumsum(opens) - 1])
        table = replace(table, states=states)
        findings.note(
            f"The sensor {columns.state[i]!r} is a {np.log2(period):.0f}-bit counter that wraps at "
            f"{listed([places.span(row, row) for row in rows[wraps != 0].tolist()])}. It was "
            "unwrapped, so give the controller the unwrapped count too."
        )
    return table

"""Logs of a lag under PI control or under given actions, with faults to order."""

import warnings

import numpy as np
import pandas as pd

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.algo.inputs import checked_source

ROWS = 1500
T = np.arange(ROWS)
BAD = range(610, 790)


def levels(hold, low=40, high=60, seed=0):
    return np.random.default_rng(seed).uniform(low, high, ROWS).repeat(hold)[:ROWS]


def lag(u=None, r=None, noise=0.1, tick=0, top=np.inf, frozen=(), reads=None, off=(), start=50):
    """Rows 2 s apart. While ``frozen`` the sensor repeats itself, unless it ``reads`` a value."""
    r = levels(150) if r is None else r
    errors, x, integral, rows = np.random.default_rng(1).normal(0, noise, ROWS), start, 50, []
    for t in range(ROWS):
        y = min(x + errors[t], top)
        y = tick * round(y / tick) if tick else y
        if t in frozen:
            y = rows[-1][1] if reads is None else reads
        if t not in off:
            integral = min(max(integral + (r[t] - y) / 20, 0), 100)
        action = min(max(integral + r[t] - y, 0), 100) if u is None else u[t]
        rows.append((2 * t, y, action * (t not in off), r[t]))
        x = min(x + (rows[-1][2] - x) / 20, top)
    log = pd.DataFrame(rows, columns=["t", "y", "u", "r"])
    return log if u is None else log.drop(columns="r")


def read(log, **options):
    roles = {"measured": [name for name in log if name.startswith("y")], "action": "u"}
    roles |= {role: name for role, name in (("time", "t"), ("setpoint", "r")) if name in log}
    return read_log(log, **roles | options)


def checked(log, **options):
    """The transitions that a fit would take, and the warnings on the way."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        dataset = read(log, **options) if isinstance(log, pd.DataFrame) else log
        columns = getattr(dataset, "columns", None) or options["columns"]
        rows = checked_source(dataset, columns, is_first=True)[0]
    return rows, [str(warning.message) for warning in caught]

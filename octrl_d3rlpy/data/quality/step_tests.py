"""Logs whose action is stepped by hand, and what they may lack.

Feedback moves with the state. An action that holds while the state moves, and then leaps, is none.
"""

import numpy as np
from numpy.typing import NDArray

from ..rows import Array

# Rows for which a staircase holds at least three in four of its levels.
_HOLD = 8
# A staircase's least mean step, as a share of its range. A quantised feedback law that is fine
# enough to be noticed creeps by less.
_LEAP = 0.02
# Move between levels, in standard deviations of its noise, above which a sensor responds to steps.
_RESPONSE = 10


def steps_of(action: Array) -> NDArray | None:
    """The rows at which a staircase takes a new level; None if the action is no staircase."""
    rows = np.flatnonzero(np.diff(action)) + 1
    if not len(rows) or np.quantile(np.diff(rows, prepend=0, append=len(action)), 0.25) < _HOLD:
        return None
    return rows if np.abs(np.diff(action)[rows - 1]).mean() > _LEAP * np.ptp(action) else None


def lacks_transient(states: Array, steps: NDArray) -> bool:
    """Whether every sensor that responds has settled by the second row of a new level."""
    holds = [hold for hold in np.split(states, steps) if len(hold) >= _HOLD]
    if len(holds) < 2:
        return False
    late = [hold[len(hold) // 2 :] for hold in holds]
    levels = np.array([part.mean(axis=0) for part in late])
    noise = np.sqrt(np.mean([part.var(axis=0) for part in late], axis=0))
    moved = np.sqrt(np.mean(np.diff(levels, axis=0) ** 2, axis=0))
    left = np.sqrt(np.mean((np.array([hold[1] for hold in holds]) - levels)[1:] ** 2, axis=0))
    responds = moved > _RESPONSE * noise
    return bool(responds.any() and (left <= np.maximum(2.5 * noise, 0.01 * moved))[responds].all())


def is_step_response(states: Array) -> bool:
    """Whether some sensor travels, as after a step, by far more than it does from row to row."""
    if len(states) < 2 * _HOLD:
        return False
    start, end = states[:2].mean(axis=0), states[-len(states) // 4 :].mean(axis=0)
    return bool(
        (np.abs(end - start) > 5 * np.median(np.abs(np.diff(states, axis=0)), axis=0)).any()
    )


def one_level(names: str) -> str:
    return (
        f"This looks like a single step test: the action {names} has one level in every logged "
        "step, while the plant responds. One level cannot separate the action's effect from the "
        "plant's own drift and offset. Log some time at rest before the step, and then step to "
        "several levels, up and down."
    )


def shortfall(name: str, states: Array, steps: NDArray) -> str:
    """Why a staircase that is all but a function of the state teaches so little."""
    if lacks_transient(states, steps):
        return (
            f"No transient was logged: after each step of the action {name!r}, the state has "
            "settled within one row, or while nothing was logged. That shows where the plant ends "
            "up, and not how it gets there. Log faster, and through the steps, so that a response "
            "spans five rows or more."
        )
    return (
        f"The action {name!r} is held so long that nearly every row shows the plant at rest. Step "
        "it more often, about as soon as the plant has settled."
    )

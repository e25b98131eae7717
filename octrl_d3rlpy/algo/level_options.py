"""The settings of actuators with a few levels: their checks, and their `Levels`."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..runtime.levels import Levels

#: One list for every action; or one for each, with None for a continuous action.
ActionLevels = Sequence[float] | Sequence[Sequence[float] | None]
# The most levels of an action: a budget, since a planner tries each.
_MOST_LEVELS = 16
# The longest dwell, in rows: a budget, since a plan must span several.
_LONGEST_DWELL = 1000
_EXAMPLE = "as in action_levels=[0, 50, 100], or [[0, 1], None] beside a continuous action"


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple | list | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def checked_levels(levels: Any) -> ActionLevels | None:
    """As tuples, each in rising order."""
    if levels is None:
        return None
    if not _is_list(levels) or not any(own is None or _is_list(own) for own in levels):
        return _rising(levels)
    each = tuple(None if own is None else _rising(own) for own in levels)
    return each if any(each) else None


def _rising(levels: Any) -> tuple[float, ...]:
    if not _is_list(levels) or not all(isinstance(v, Real) and math.isfinite(v) for v in levels):
        raise ValueError(f"action_levels must list finite numbers, {_EXAMPLE}; not {levels!r}.")
    values = tuple(sorted(map(float, levels)))
    if len(set(values)) < max(len(values), 2):
        raise ValueError(
            f"action_levels needs two or more levels that all differ, {_EXAMPLE}; not {levels!r}."
        )
    if len(values) > _MOST_LEVELS:
        raise ValueError(
            f"action_levels takes at most {_MOST_LEVELS} levels for an action, not {len(values)}. "
            "Leave so fine an action continuous, and round it."
        )
    return values


def checked_dwell(dwell: Any) -> int | tuple[int, ...] | None:
    """In a list, None stands for no dwell."""
    if dwell is None:
        return None
    each = [1 if rows is None else rows for rows in dwell] if _is_list(dwell) else [dwell]
    if not each or not all(
        isinstance(rows, Integral)
        and not isinstance(rows, bool)
        and 0 <= int(rows) <= _LONGEST_DWELL
        for rows in each
    ):
        raise ValueError(
            f"min_dwell counts rows, not seconds: give a whole number up to {_LONGEST_DWELL}, or "
            f"one for each action; not {dwell!r}."
        )
    return tuple(map(int, each)) if _is_list(dwell) else int(dwell)


def levels_of(levels: Any, dwell: tuple[float, ...] | None, size: int) -> Levels | None:
    """From `checked_levels`, and a dwell for each of this many actions."""
    if levels is None:
        return None
    each = (levels,) * size if isinstance(levels[0], float) else levels
    if len(each) != size:
        raise ValueError(
            f"action_levels has {len(each)} lists for {size} action columns. Give one for each, "
            "with None for a continuous action."
        )
    values = tuple(own or () for own in each)
    pairs = zip(values, dwell or (1,) * size, strict=True)
    return Levels(values, tuple(max(int(rows), 1) if own else 1 for own, rows in pairs))

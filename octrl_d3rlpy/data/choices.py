"""Logs whose action is a choice among unordered whole numbers, which a model reads as one-hot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..signals.columns import MAX_ACTIONS, Columns
from ..signals.transitions import Source, Transitions
from .findings import warn
from .rows import Array

T = TypeVar("T")

# The largest number of a choice: d3rlpy's batches and the exported C hold actions in float32.
_LARGEST = 2**24


def distinct_choices(values: Array, name: str) -> tuple[int, ...]:
    """The whole numbers in the action column ``name``, in rising order."""
    found = np.unique(values[np.isfinite(values)])
    if len(fractions := found[found != found.round()]):
        raise ValueError(
            f"A choice is a whole number, but the action {name!r} has {fractions[0]:g}. Number the "
            "choices, and read the log at its own interval, since resampling averages them. For an "
            "actuator whose levels have an order, use OCTRLConfig with action_levels."
        )
    if len(found) and np.abs(found).max() > _LARGEST:
        raise ValueError(
            f"The action {name!r} has numbers beyond {_LARGEST:,}, which float32 cannot tell "
            "apart. Number the choices from 0."
        )
    if len(found) > MAX_ACTIONS:
        raise ValueError(
            f"The action {name!r} takes {len(found)} values, and at most {MAX_ACTIONS} choices can "
            "be learned. If their order means something, use OCTRLConfig."
        )
    return tuple(map(int, found))


def require_tries(indicators: Array, columns: Columns) -> None:
    """Refuses a log of one choice, and warns of those that it never made."""
    (name,), tried = columns.logged_action, indicators.any(0)
    if tried.sum() < 2:
        raise ValueError(
            f"The action {name!r} is always {columns.choices[tried.argmax()]}, so the effect of "
            "choosing cannot be learned. Log a run with other choices."
        )
    if untried := ", ".join(map(str, np.array(columns.choices)[~tried])):
        warn(f"The log never has {name!r} at {untried}, so the policy will never choose that.")


def logged_values(source: Source) -> Array:
    """The distinct values of the actions."""
    return source.reduce(_values, np.union1d, "finding the choices")


def _values(rows: Transitions) -> Array:
    return rows.actions.unique().numpy()


@dataclass(frozen=True)
class OneHotShards:
    """A `Source` with the indicators of ``columns`` in place of its logged choices."""

    source: Source
    columns: Columns

    def reduce(
        self, summarise: Callable[[Transitions], T], merge: Callable[[T, T], T], label: str
    ) -> T:
        return self.source.reduce(partial(_summarise, self.columns, summarise), merge, label)


def _summarise(columns: Columns, summarise: Callable[[Transitions], T], rows: Transitions) -> T:
    indicators = columns.one_hot(rows.actions.numpy(), "The log's action")
    return summarise(replace(rows, actions=rows.actions.new_tensor(indicators)))

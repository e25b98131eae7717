"""A reward as plain values, for a planner whose cost is not simply a quadratic."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array, Index
from ..numerics.guards import LARGEST
from ..records import record
from ..signals.formula import OPERATIONS
from ..signals.terms import Term, evaluate
from .functions import Expansion, embed


@record("Summand")
@dataclass(frozen=True)
class Summand:
    """A formula, and its value where it is NaN or huge.

    It reads the observation as ``o0, o1, ...``, the action as ``a0, ...`` and the next observation
    as ``n0, ...``.
    """

    term: Term
    fallback: float

    def __call__(self, observations: Array, actions: Array, arrivals: Array | None = None) -> Array:
        rows = {
            "o": observations,
            "a": actions,
            "n": observations if arrivals is None else arrivals,
        }

        def leaf(value: float | str) -> Array:
            if isinstance(value, str):
                return rows[value[0]][:, int(value[1:])]
            return np.asarray(value, np.float64)

        def apply(operation: str, arguments: list[Array]) -> Array:
            return np.asarray(OPERATIONS[operation](*arguments), np.float64)

        with np.errstate(all="ignore"):
            values = evaluate(self.term, leaf, apply) + np.zeros(len(actions))
            return np.where(np.abs(values) <= LARGEST, values, self.fallback)


@record("FittedSummand")
@dataclass(frozen=True)
class FittedSummand:
    """``min(function((embed(observation) - centre) / radius), ceiling)``.

    With ``changes``, the function also takes the step of the embedded observation times that.
    """

    angles: tuple[int, ...]
    centre: Array
    radius: Array
    function: Expansion
    ceiling: float
    changes: Array | None = None

    def __call__(self, observations: Array, actions: Array, arrivals: Array | None = None) -> Array:
        given = observations
        if self.changes is not None and arrivals is not None:
            given = np.hstack([observations, arrivals])
        # A planner asks for each state many times: under other actions, and for two blocks.
        (given, places), d = _distinct(given), observations.shape[1]
        states = embed(given[:, :d], self.angles)
        x = (states - self.centre) / self.radius
        if self.changes is not None:
            x = np.hstack([x, (embed(given[:, -d:], self.angles) - states) @ self.changes])
        return np.minimum(self.function(x)[:, 0], self.ceiling)[places]


def _distinct(rows: Array) -> tuple[Array, Index]:
    """Those rows, and the place of each row among them; ``np.unique`` is many times slower."""
    order = np.lexsort(rows.T)
    columns, is_new = rows.T.take(order, 1), np.ones(len(rows), bool)
    is_new[1:] = (columns[:, 1:] != columns[:, :-1]).any(0)
    places = np.empty_like(order)
    places[order] = is_new.cumsum() - 1
    return rows.take(order[is_new], 0), places


@record("Reward")
@dataclass(frozen=True)
class Reward:
    """Of observations (n, d), actions (n, m) and the next observations, in the user's units."""

    summands: tuple[Summand | FittedSummand, ...]

    def __call__(self, observations: Array, actions: Array, arrivals: Array | None = None) -> Array:
        parts = (part(observations, actions, arrivals) for part in self.summands)
        return sum(parts, np.zeros(len(actions)))

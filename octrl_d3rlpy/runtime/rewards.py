"""A reward as plain values, for a planner whose cost is not simply a quadratic."""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array
from ..numerics.guards import LARGEST
from ..records import record
from ..signals.formula import OPERATIONS
from ..signals.terms import Term, evaluate
from .functions import Expansion, embed


@record("Summand")
@dataclass(frozen=True)
class Summand:
    """A formula over ``o0, o1, ...`` and ``a0, a1, ...``, and its value where it is NaN or huge."""

    term: Term
    fallback: float

    def __call__(self, observations: Array, actions: Array) -> Array:
        def leaf(value: float | str) -> Array:
            if isinstance(value, str):
                return (observations if value[0] == "o" else actions)[:, int(value[1:])]
            return np.asarray(value, np.float64)

        def apply(operation: str, arguments: list[Array]) -> Array:
            return np.asarray(OPERATIONS[operation](*arguments), np.float64)

        with np.errstate(all="ignore"):
            values = evaluate(self.term, leaf, apply) + np.zeros(len(actions))
            return np.where(np.abs(values) <= LARGEST, values, self.fallback)


@record("FittedSummand")
@dataclass(frozen=True)
class FittedSummand:
    """``min(function((embed(observation) - centre) / radius), ceiling)``."""

    angles: tuple[int, ...]
    centre: Array
    radius: Array
    function: Expansion
    ceiling: float

    def __call__(self, observations: Array, actions: Array) -> Array:
        x = (embed(observations, self.angles) - self.centre) / self.radius
        return np.minimum(self.function(x)[:, 0], self.ceiling)


@record("Reward")
@dataclass(frozen=True)
class Reward:
    """Of observations (n, d) and actions (n, m), in the user's units."""

    summands: tuple[Summand | FittedSummand, ...]

    def __call__(self, observations: Array, actions: Array) -> Array:
        return sum((part(observations, actions) for part in self.summands), np.zeros(len(actions)))

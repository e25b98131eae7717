"""A reward given as a Python function: called exactly while it is at hand, and saved as a fit."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from ...identification.logged_data import LoggedData
from ...numerics.model_selection import FixedHyperparameters, fit_function
from ...records import UNSAVED, record
from .base import defined
from .regression import RegressedReward

# Logged states on which the function is fitted, beside the evenly spread landmarks: a budget.
_SAMPLE_ROWS = 600
# The most logged states that are added for earning more than all of those, as at a sparse peak.
_PEAK_ROWS = 50
# States at which each call checks that the function still gives what it gave: a budget.
_WITNESSES = 64


@record("FunctionReward")
@dataclass(frozen=True)
class FunctionReward:
    """A `StateReward` that calls a user's function.

    The approximation answers in its place once the model has been saved and loaded, and whenever
    the function no longer gives the values that it gave, as a closure over a loop's variable does.

    Attributes:
        approximation: A regression on the function's values across the data.
        witnesses: Some states.
        values: The function's values there.
        function: Maps states (n, d) to rewards (n,).
    """

    on_arrival: ClassVar[bool] = False
    uses_actions: ClassVar[bool] = False

    approximation: RegressedReward
    witnesses: Tensor
    values: Tensor
    function: Callable[[Tensor], Tensor] | None = field(default=None, metadata=UNSAVED)

    @classmethod
    def of(cls, function: Callable[[Tensor], Tensor], plant: LoggedData) -> Self:
        landmarks, normaliser = plant.unit_landmarks, plant.normaliser
        logged = plant.summary.with_best.states
        x = torch.cat([landmarks, normaliser.normalise(logged[:_SAMPLE_ROWS])])
        states = normaliser.denormalise(x)
        values = function(states)
        if values.shape != (len(x),) or not values.isfinite().all():
            raise ValueError(
                f"The reward is NaN or infinite at {int((~values.isfinite()).sum())} of {len(x)} "
                f"logged states, and has shape {tuple(values.shape)}. It must give one finite "
                "number for each."
            )
        # A sparse reward's peak may lie in none of those rows.
        peaks, rows = defined(function(logged), -math.inf).topk(min(_PEAK_ROWS, len(logged)))
        rows, peaks = rows[peaks > values.max()], peaks[peaks > values.max()]
        states, values = torch.cat([states, logged[rows]]), torch.cat([values, peaks])
        x = normaliser.normalise(states)
        best = fit_function(x, values[:, None], landmarks, FixedHyperparameters(curves=None))
        low, high = (float(end) for end in values.aminmax())
        error = math.exp(best.score) * float(values.std())
        fitted = RegressedReward(normaliser, best.model, 0.0, low, high, False, error)
        # Spread evenly over the values, so that they see a wall or a narrow band move.
        ranks = torch.linspace(0, len(x) - 1, _WITNESSES, device=x.device).long()
        witnesses = values.argsort(stable=True)[ranks]
        return cls(fitted, states[witnesses], values[witnesses], function)

    @property
    def low(self) -> float:
        return self.approximation.low

    @property
    def high(self) -> float:
        return self.approximation.high

    @property
    def error(self) -> float:
        return self.approximation.error if self._exact(self.witnesses[:0]) is None else 0.0

    def _exact(self, states: Tensor) -> Tensor | None:
        if self.function is not None:
            # It was only promised to work on the data, and may fail in any way beyond them.
            with suppress(Exception):
                found = self.function(torch.cat([self.witnesses, states]))
                # Loosely enough for a function that computes in float32.
                slack = 1e-5 * max(abs(self.low), abs(self.high))
                if (found[:_WITNESSES] - self.values).abs().max() <= slack:
                    return defined(found[_WITNESSES:], self.low)
        return None

    def __call__(self, states: Tensor, actions: Tensor) -> Tensor:
        if (rewards := self._exact(states)) is not None:
            return rewards
        rewards = self.approximation(states, actions)
        if self.function is not None:
            inside = self.approximation.normaliser.normalise(states).abs().amax(1) <= 1
            if (exact := self._exact(states[inside])) is not None:
                rewards[inside] = exact
        return rewards

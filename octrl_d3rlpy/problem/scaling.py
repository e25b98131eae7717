"""Reward scalers, applied to logged rewards, formulas, functions and costs alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..identification.summary import DatasetSummary
from ..signals.terms import Term
from ..signals.transitions import Transitions
from .costs import ActionCost
from .rewards.formula import RewardFormula

# Beyond any reward, so that a scaler's clipping shows there.
_HUGE = 1e30


class Scaler(Protocol):
    """What is used of d3rlpy's ``RewardScaler``."""

    def transform(self, x: Tensor) -> Tensor: ...

    def reverse_transform_numpy(self, x: Any) -> Any: ...


@dataclass(frozen=True)
class RewardScaling:
    """A fitted scaler."""

    scaler: Scaler

    def __call__(self, rewards: Tensor) -> Tensor:
        return self.scaler.transform(rewards)

    @cached_property
    def _affine(self) -> tuple[float, float]:
        """The gain and the offset. A scaler's inverse is affine, even where the scaler clips."""
        with np.errstate(all="ignore"):
            zero, one = self.scaler.reverse_transform_numpy(np.arange(2.0))
            return float(1 / (one - zero)), float(-zero / (one - zero))

    def rows(self, rows: Transitions) -> Transitions:
        rewards = self(rows.rewards)
        if not rewards.isfinite().all():
            raise ValueError(
                "The reward scaler gives NaN or infinity: do the rewards vary? Remove it."
            )
        return replace(rows, rewards=rewards)

    def summary(self, summary: DatasetSummary) -> DatasetSummary:
        return replace(
            summary,
            sample=self.rows(summary.sample),
            endings=self.rows(summary.endings),
            stretches=summary.stretches and self.rows(summary.stretches),
            best=summary.best and self.rows(summary.best),
        )

    def cost(self, cost: ActionCost | None) -> ActionCost | None:
        return cost and cost.scaled(self._affine[0])

    def weights(self, weights: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(weight * self._affine[0] for weight in weights)

    def formula(self, formula: RewardFormula, rows: Transitions) -> RewardFormula | None:
        """The scaled formula; None unless, on ``rows``, the scaler is affine but for a clip."""
        gain, offset = self._affine
        term: Term = ("add", ("multiply", gain, formula.term), offset)
        low, high = sorted(self(rows.rewards.new_tensor([-_HUGE, _HUGE])).tolist())
        if min(-low, high) < abs(gain) * _HUGE / 2:
            term = ("clip", term, low, high)
        scaled, asked = replace(formula, term=term), (rows.states, rows.actions)
        agrees = torch.allclose(scaled(*asked), self(formula(*asked)), atol=1e-6, equal_nan=True)
        return scaled if agrees else None

"""Reward scalers, applied to logged rewards, formulas, functions and costs alike."""

from collections.abc import Callable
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
from .requirements import Requirements
from .rewards.formula import RewardFormula

# In reward units: beyond any real reward, so that a scaler's clipping shows there.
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

    def requirements(self, requirements: Requirements) -> Requirements:
        rates, switches = (
            weights and self.weights(weights)
            for weights in (requirements.action_rate_cost, requirements.switch_cost)
        )
        return replace(requirements, action_rate_cost=rates, switch_cost=switches)

    def reward(
        self, reward: RewardFormula | Callable[[Tensor], Tensor], rows: Transitions
    ) -> RewardFormula | Callable[[Tensor], Tensor]:
        """A formula or a function of the states, scaled."""
        if not isinstance(reward, RewardFormula):
            return lambda states: self(reward(states))
        if (scaled := self.formula(reward, rows)) is None:
            raise ValueError(
                "The reward scaler is not a shift, a factor and a clip, so it cannot be written "
                "into a formula. Give the reward as a function, or fit without the scaler."
            )
        return scaled

    def formula(self, formula: RewardFormula, rows: Transitions) -> RewardFormula | None:
        """The scaled formula; None unless, on ``rows``, the scaler is affine but for a clip."""
        gain, offset = self._affine
        term: Term = ("add", ("multiply", gain, formula.term), offset)
        low, high = sorted(self(rows.rewards.new_tensor([-_HUGE, _HUGE])).tolist())
        if min(-low, high) < abs(gain) * _HUGE / 2:
            term = ("clip", term, low, high)
        scaled, asked = replace(formula, term=term), (rows.states, rows.actions, rows.next_states)
        agrees = torch.allclose(scaled(*asked), self(formula(*asked)), atol=1e-6, equal_nan=True)
        return scaled if agrees else None


def required(scaling: RewardScaling | None) -> RewardScaling:
    """The scaling of a model that was fitted with one."""
    if scaling is None:
        raise ValueError(
            "The model was fitted with a reward scaler, which load_model and copy_policy_from do "
            "not carry over. Put the fitted scaler in the config, or use save and load_learnable."
        )
    return scaling

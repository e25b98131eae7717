"""Splits logged rewards into a state reward and an action cost (the paper's Assumption 2)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ...identification.logged_data import LoggedData
from ...identification.normaliser import Normaliser
from ...identification.summary import DatasetSummary
from ...numerics.features import Design
from ...numerics.learned_features import LearnedFeatures
from ...numerics.linalg import in_chunks, symmetric
from ...numerics.model_selection import (
    Hyperparameters,
    Samples,
)
from ...numerics.ridge import NormalEquations, Regression
from ...records import record
from ...signals.transitions import Transitions
from ..costs import ActionCost
from ..costs.fitted import choice_prices, convex_cost

#: The choices of this regression, as `Settings.pinned` names them.
REWARD_CHOICES = (
    "reward_length_scale",
    "reward_metric_rounds",
    "reward_ridge",
    "reward_on_arrival",
    "reward_curves",
    "reward_network",
    "reward_on_change",
)

# These make the cost and the reward's cap each time a model is loaded: part of the file format.

# The cost of full action where none was measured, as a share of the rewards' span, since the
# Fenchel dual needs strong convexity.
_COST_FLOOR = 1e-6
# Standard errors from which a term of the cost is taken to be more than noise.
_SIGNIFICANT_ERRORS = 4
# The share of the rewards' span that a coupling must also pass: a coupled cost is slow to maximise.
_COUPLING_SHARE = 1e-3
# Or else it must pass this many times the fit's RMS error, so that a precise fit keeps a small one.
_COUPLING_ERRORS = 10
#: The share of the rewards' span by which a quadratic's or a network's peak may lie above the data.
#: A kernel's is an artefact.
HEADROOM = 0.25


@record("RegressedReward")
@dataclass(frozen=True)
class RegressedReward:
    """A fitted `StateReward`.

    Attributes:
        normaliser: Gives the model's inputs.
        model: Has one output.
        offset: Added to the model.
        changes: As in `with_changes`.
    """

    normaliser: Normaliser
    model: Regression
    offset: float
    low: float
    high: float
    on_arrival: bool
    error: float
    changes: Tensor | None = None

    @property
    def uses_next(self) -> bool:
        return self.changes is not None

    @property
    def uses_actions(self) -> bool:
        """Whether each of some unordered choices has a reward of its own."""
        return self.model.design.coupled

    @property
    def ceiling(self) -> float:
        features = self.model.design.features
        has_kernel = len(features.centres) > 0 and not isinstance(features, LearnedFeatures)
        return self.high + (0 if has_kernel else HEADROOM * (self.high - self.low))

    def __call__(
        self, states: Tensor, actions: Tensor, next_states: Tensor | None = None
    ) -> Tensor:
        """At rest, if it needs the next states and none are given."""
        next_states = states if next_states is None else next_states
        x = with_changes(self.normaliser, states, next_states, self.changes)
        affine, u = self.model.affine(x), self.normaliser.normalise_actions
        fitted = self.model.apply(affine, u(actions)) if self.uses_actions else affine[:, 0]
        return (fitted[:, 0] + self.offset).clamp(max=self.ceiling)


@record("RewardRegression")
@dataclass(frozen=True)
class RewardRegression:
    """The regression ``r = r_s(s) - c(a)`` on the logged rewards, with c quadratic.

    The cost is estimated even when the user gives one: theirs then takes its place, beside the
    same state reward.

    Attributes:
        design: Features of the state, and a quadratic in the action. Unordered choices have a price
            each instead, or a whole function of the state each.
        hyperparameters: Of the regression.
        arrival_model: None if a step earns the reward of its first state. Otherwise it earns that
            of the state which this predicts: the logged one holds noise that no policy can foresee.
        error: Held-out RMS error.
        equations: Over all the data.
        sample_rewards: Of the rows of `DatasetSummary.with_best`, after any reward scaler.
        terminal_rewards: The same for its ``endings``.
        changes: As in `with_changes`: ``r_s`` then depends on the logged next state too.
    """

    design: Design
    hyperparameters: Hyperparameters
    arrival_model: Regression | None
    error: float
    equations: NormalEquations
    sample_rewards: Tensor
    terminal_rewards: Tensor
    changes: Tensor | None = None

    @property
    def on_arrival(self) -> bool:
        return self.arrival_model is not None

    def summarise(self, normaliser: Normaliser, rows: Transitions) -> NormalEquations:
        return NormalEquations.of(
            self.design,
            *samples(normaliser, rows[~rows.terminals], self.arrival_model, self.changes),
        )

    def add(self, equations: NormalEquations, summary: DatasetSummary) -> Self:
        """Takes in new rows, given the summary of all rows so far."""
        return replace(
            self,
            equations=self.equations + equations,
            sample_rewards=summary.with_best.rewards,
            terminal_rewards=summary.endings.rewards,
        )

    @property
    def choices(self) -> dict[str, Any]:
        chosen = self.hyperparameters
        curves = getattr(self.design.features, "curves", 0)
        kernel = chosen.length_scale, chosen.metric_rounds, chosen.ridge[0]
        network = isinstance(self.design.features, LearnedFeatures)
        form = self.on_arrival, curves, network, self.changes is not None
        return dict(zip(REWARD_CHOICES, (*kernel, *form), strict=True))

    def _factor(self) -> Tensor:
        return self.equations.factor(self.design.penalty(self.hyperparameters.ridge[0], 1))

    def deviation(self, features: Tensor) -> float:
        """The posterior standard deviation of ``features . weights``, for state features only."""
        factor = self._factor()
        padded = torch.nn.functional.pad(features, (0, len(factor) - len(features)))[:, None]
        return self.error * float(torch.linalg.solve_triangular(factor, padded, upper=False).norm())

    def _cost(self, weights: Tensor, span: float, normaliser: Normaliser) -> ActionCost:
        """From the weights of the action terms, without those that noise could have made."""
        size = self.design.actions
        if self.design.coupled:  # The state reward holds all.
            return choice_prices(0.0)
        if normaliser.is_one_hot:  # Each choice has its price, and the cheapest is free.
            prices = -weights / normaliser.action_radius
            return choice_prices((prices - prices.min()).tolist())
        variances = torch.cholesky_inverse(self._factor()).diagonal()[-len(weights) :]
        noise = _SIGNIFICANT_ERRORS * self.error * variances.sqrt()
        matrix = -symmetric(weights[size:], size)
        real = matrix.abs() > symmetric(noise[size:], size).clamp(min=1e-9 * span)
        squares = matrix.diagonal()
        measured = real.diagonal() & (squares > 0)
        squares = torch.where(measured, squares, squares.clamp(min=_COST_FLOOR * span))
        real &= matrix.abs() > min(_COUPLING_SHARE * span, _COUPLING_ERRORS * self.error)
        slope = -torch.where(weights.abs() > noise, weights, 0.0)[:size]
        return convex_cost(squares, matrix * real, slope, _COST_FLOOR * span, normaliser)

    def split(self, plant: LoggedData) -> tuple[RegressedReward, ActionCost]:
        """The state reward, and the action cost without bounds."""
        model, rewards = (
            self.hyperparameters.solve(self.design, self.equations),
            self.sample_rewards,
        )
        rows = plant.summary.with_best[: len(rewards)]
        x, u, _ = samples(plant.normaliser, rows, self.arrival_model, self.changes)
        span = float(rewards.max() - rewards.min()) or float(rewards.abs().max()) or 1.0
        cost = self._cost(model.curve_weights[:, 0], span, plant.normaliser)
        affine = in_chunks(model.affine, x)
        costs, whole = cost(rows.actions), model.apply(affine, u)[:, 0]
        state_part = whole if self.design.coupled else affine[:, 0, 0]
        offset = float((whole + costs - state_part).mean())
        low, high = (float(end) for end in (rewards + costs).aminmax())
        high = min(high, float(state_part.max()) + offset)
        fitted = RegressedReward(
            plant.normaliser, model, offset, low, high, self.on_arrival, self.error, self.changes
        )
        return fitted, cost


def cost_curve(normaliser: Normaliser) -> str:
    """The form of the action's cost, as a `Design` names it."""
    return "linear" if normaliser.is_one_hot else "quadratic"


def with_changes(
    normaliser: Normaliser, states: Tensor, next_states: Tensor, changes: Tensor | None
) -> Tensor:
    """The normalised states, and then ``(next_states - states) @ changes`` unless that is None.

    A step is tiny beside a column's range, so a fit to both states could not resolve it.
    """
    x = normaliser.normalise(states)
    return x if changes is None else torch.cat([x, (next_states - states) @ changes], -1)


def samples(
    normaliser: Normaliser,
    rows: Transitions,
    arrival: Regression | None,
    changes: Tensor | None = None,
) -> Samples:
    """The normalised states that earn the rewards, the normalised actions, and the rewards."""
    x = with_changes(normaliser, rows.states, rows.next_states, changes)
    u = normaliser.normalise_actions(rows.actions)
    paid = normaliser.project(x + in_chunks(arrival, x, u)) if arrival else x
    return paid, u, rows.rewards[:, None]

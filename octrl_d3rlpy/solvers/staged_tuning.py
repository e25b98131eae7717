"""Tunes a planner whose actuators have a few levels: its horizon and its price on a switch.

An action that has no level to rest at cycles between two. The ripple of that cycle, from the
plant's frequency response, ties its period to the price. Runs along the log then correct the price.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..numerics.batches import Array
from ..plants.scenario import Scenario
from ..policies.predictive import PredictivePolicy
from ..problem.switching import logged_switch_rates, switches
from ..runtime.horizon import Horizon
from ..runtime.levels import Levels
from ..runtime.planner import LIMIT_PRICE
from ..simulation.closed_loop import ClosedLoop
from .planner_design import HORIZONS
from .planner_tuning import Tuner

# The cycles that a plan spans. With fewer its end bends the first; more would gain nothing.
_CYCLES = 2
# By the horizon's end a row counts e to the minus this, so that no switch is timed by that end.
_TAPER = 2.5
# The most drift of a load, in `Tuner`'s unit. A faster filter's noise would trip switches.
_MOST_DRIFT = 100.0
# The periods, in rows, among which a cycle is sought.
_PERIODS = np.geomspace(2, HORIZONS[-1], 200)
# The least price, in reward scales, so that a switch which gains nothing is not made.
_LEAST_PRICE = 1e-5
# The share of the logging controller's switches to aim for: a margin for the model's error.
_SHARE = 0.97
# The share of that aim from which a price is not worth lowering.
_NEAR_ENOUGH = 0.95
# Runs along the log for each price: their length in cycles, and the fewest and the most rows.
_RUN = 7, 200, 600
# Their rows, all told: a budget.
_ROWS = 3200
# The prices that are tried; and the most, if none has kept to the aim: a budget.
_TRIALS = 5, 9
# A cycle's period grows as about this root of the price, on a plant with two lags.
_ROOT = 5
# The least and the greatest factor by which a price moves, until it is bracketed.
_STRIDES = 1.3, 8.0
# The spreads past a limit that must cost more than switching does, since limits come first.
_SLIP = 0.07


@dataclass(frozen=True)
class StagedTuner(Tuner):
    """The filter is tuned on the loop that the actions' means would make."""

    @property
    def levels(self) -> Levels:
        assert self.settings.requirements.levels is not None
        return self.settings.requirements.levels

    @property
    def may_detune(self) -> bool:
        """A switch is timed by the forecast, and no lower gain makes up for a slow or false one."""
        return super().may_detune and len(self.levels.continuous) > 0

    @property
    def drifts(self) -> Array:
        return super().drifts[super().drifts <= _MOST_DRIFT]

    def horizon(self, rows: int) -> Horizon:
        plain = super().horizon(rows)
        return replace(plain, gamma=min(plain.gamma, float(np.exp(-_TAPER / rows))))

    @cached_property
    def rows(self) -> int:
        """Enough for the cycles, up to a few times what the plant itself asks for."""
        plain = Tuner(self.plant, self.problem, self.settings).rows
        if self.settings.pin("horizon"):
            return plain
        cycles = min(_CYCLES * self._periods.max(), _CYCLES * plain)
        least = plain if len(self.levels.continuous) else plain / _CYCLES
        return round(max(cycles, least, self.storage, 2 * _CYCLES * self.levels.dwells.max()))

    @cached_property
    def _ripples(self) -> Array:
        """The mean cost of a square wave between two levels, by its first harmonic.

        Returns:
            In reward scales, shape (periods, staged).
        """
        loop, levels = self.loops[0], self.levels
        z = np.exp(2j * np.pi / _PERIODS)[:, None, None]
        plant = loop.c @ np.linalg.solve(z * np.eye(len(loop.a)) - loop.a, loop.b[None])
        gaps = np.ptp(levels.table, axis=1) / (levels.counts - 1)
        sizes = 2 / np.pi * gaps / self.plant.scales.action_radius[levels.staged]
        swings = plant[..., levels.staged] * sizes
        return np.maximum.accumulate((swings.conj() * (loop.weights @ swings)).real.sum(1) / 4)

    @cached_property
    def _prices(self) -> Array:
        """For which each period T is the best: where ``ripple(T) + 2 price / T`` is level."""
        slopes = np.gradient(self._ripples, _PERIODS, axis=0)
        return np.maximum.accumulate(slopes * _PERIODS[:, None] ** 2 / 2).clip(_LEAST_PRICE)

    def _price_for(self, periods: Array) -> Array:
        pairs = zip(periods, self._prices.T, strict=True)
        return np.array([np.interp(period, _PERIODS, prices) for period, prices in pairs])

    def _first_above(self, values: Array, least: Array | float) -> Array:
        """For each staged action, the shortest period at which its value passes ``least``."""
        return _PERIODS[(values <= least).sum(0).clip(max=len(_PERIODS) - 1)]

    @cached_property
    def _given(self) -> Array | None:
        """The prices that the user fixed, in reward scales."""
        size = len(self.levels.values)
        given = self.settings.requirements.switch_cost or self.settings.pin("switch_price")
        if given is None:
            return None
        if np.size(given) not in (1, size):
            raise ValueError(f"switch_price has {np.size(given)} entries; give one, or {size}.")
        return np.resize(given, size)[self.levels.staged] / self.problem.objective.scale

    @cached_property
    def _logged_rates(self) -> Array | None:
        """Each action's switches a row, if a controller made them."""
        is_controlled = self.plant.is_closed_loop
        return logged_switch_rates(self.levels, self.problem.plant.log) if is_controlled else None

    @cached_property
    def _shortest(self) -> Array:
        """The period under which the ripple is lost in the noise, so that speed gains nothing."""
        noise = self.loops[0].weights.diagonal() @ self.plant.noise / 2
        return self._first_above(self._ripples, noise)

    @cached_property
    def _periods(self) -> Array:
        """Of the cycles to expect."""
        if self._given is not None:
            return self._first_above(self._prices, self._given)
        if self._logged_rates is None:
            return self._shortest
        return np.maximum(self._shortest, 2 / self._logged_rates.clip(2 / _PERIODS[-1]))

    @cached_property
    def _ceiling(self) -> Array:
        """The highest price that it may choose."""
        dear = LIMIT_PRICE * _SLIP**2 * np.minimum(self._periods, self.rows) / 2
        return dear if self.settings.requirements.limits else np.inf * dear

    def finished(self, policy: PredictivePolicy) -> PredictivePolicy:
        """With its prices on switches. Those on the staged actions' squared moves go."""
        price = policy.price.copy()
        price[self.levels.staged] = 0
        policy = replace(policy, price=price)
        if policy.is_stabilising and not len(self.levels.continuous):  # It has no margins to miss.
            policy = replace(policy, margin_share=1.0)
        if self._given is not None:
            return self._priced(policy, self._given)
        first = self._price_for(self._periods.clip(max=self.rows / _CYCLES)).clip(max=self._ceiling)
        prices = first if self._logged_rates is None else self._found(policy, first)
        return self._priced(policy, prices)

    def _priced(self, policy: PredictivePolicy, prices: Array) -> PredictivePolicy:
        each = np.zeros(len(policy.price))
        each[self.levels.staged] = prices
        tuning = dict(policy.tuning)
        if self.settings.requirements.switch_cost is None:
            tuning["switch_price"] = tuple((each * self.problem.objective.scale).tolist())
        return replace(policy, switch_prices=each, tuning=tuning)

    @cached_property
    def _scenario(self) -> Scenario:
        cycles, fewest, most = _RUN
        rows = round(np.clip(cycles * self._periods.max(), fewest, most))
        return Scenario.along_log(self.problem.data, rows).thinned(_ROWS // rows)

    @torch.no_grad()
    def _trial(self, policy: PredictivePolicy) -> tuple[Array, float]:
        """Each action's switches, over the aim; and the mean reward. Taking over does not count."""
        problem: Any = self.problem
        index = self._scenario.logged_rows(problem.data)
        runs = ClosedLoop.start(problem, policy.start, self._scenario).run(len(index))
        own, logged = (
            switches(self.levels, actions[len(index) // _RUN[0] :].cpu().numpy()).sum((0, 1))
            for actions in (runs.sent, problem.plant.log.actions[index])
        )
        return own / np.maximum(_SHARE * logged, 1), float(runs.rewards.mean())

    def _found(self, policy: PredictivePolicy, prices: Array) -> Array:
        """The best prices at which it switches no more than the log did, by bisection."""
        floor, tried = self._price_for(self._shortest), []
        low, high = np.zeros_like(prices), np.full_like(prices, np.inf)
        for count in range(1, _TRIALS[1] + 1):
            shares, reward = self._trial(self._priced(policy, prices))
            tried.append((max(shares.max(), 1), -reward, count, prices))
            is_over = shares > 1
            is_settled = np.where(
                is_over, prices >= self._ceiling, (shares >= _NEAR_ENOUGH) | (prices <= floor)
            )
            if is_settled.all() or (count >= _TRIALS[0] and min(tried)[0] <= 1):
                break
            # The other actions' prices move too, so a bracket may turn out false.
            low = np.where(is_over, prices, np.where(low < prices, low, 0))
            high = np.where(
                is_over, np.where(high > _STRIDES[0] ** 0.5 * prices, high, np.inf), prices
            )
            stride = np.exp(_ROOT * np.abs(np.log(shares + 1e-9))).clip(*_STRIDES)
            moved = np.where(is_over, prices * stride, np.maximum(prices / stride, floor))
            between = np.where((low > 0) & (high < np.inf), np.sqrt(low * high), moved)
            prices = np.where(is_settled, prices, np.minimum(between, self._ceiling))
        return min(tried)[-1]

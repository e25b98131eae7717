"""Tunes a planner: its horizon, its price on moves and the speed of its filter.

Each is chosen on the linearised loop, for the least mean cost of set-point steps, loads and noise,
over several operating points. The loop must keep its margins in every plausible model.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.batches import Array
from ..numerics.iteration import ConvergenceWarning
from .loop_shaping import DesignDisturbances, LinearLoop, Response
from .planner_design import HORIZONS, PlannerDesign

T = TypeVar("T")

# The largest factor by which an unstable mode may grow over a horizon: a guard against rounding.
_MAX_GROWTH = 1e4
# Further prices on moves to try, in reward scales for a move across half the logged range.
_PRICES = np.append(0.0, 10.0 ** np.arange(-5, 2.1, 0.5))
# Variances of a load's drift in a row to try; a larger one gives a faster filter. The unit is that
# which would show through the noise while the plant moves across its range.
_DRIFTS = 10.0 ** np.arange(-2, 9)
# Further variances that the filter ascribes to the sensors, as multiples of the innovations'. A
# larger one gives a slower answer to the logged loads, and a more robust loop.
_DOUBTS = np.append(0.0, 10.0 ** np.arange(0, 6))
# Factors by which the best price is varied in a second, finer search.
_FINE_FACTORS = 2.0 ** np.arange(-4 / 3, 1.4, 2 / 3)
# The same for the best drift and the best doubt.
_FINE_SPEEDS = 3.0 ** np.arange(-1, 1.1)
# Powers of those factors, in one finer search after another.
_ZOOMS = (1.0, 0.4)
# Factors by which the controller may overrate the plant's gain. That lowers the loop's whole gain,
# which is the cheapest way to a margin on an integrating or an unstable plant.
_BIASES = (1.25, 1.55)
# They are tried only if the margins multiply the cost by more than this.
_DEAR = 1.03
# And only on a model of up to this many states: a budget.
_FEW_STATES = 12
# Shares of the margins to settle for, in turn. At 0 the loop is just stable in each model.
_SHARES = (1.0, 0.7, 0.4, 0.0)
# Factors on the gain at which a margin is checked, as powers of that margin. Less gain is the
# smaller danger, so a loop need survive only the root of it.
_GAIN_POWERS = (1.0, 0.5, 0.0, -0.5)
# Room to spare on the gain margin: the verdict's resolution.
_SPARE = 1.03
# Costs within this share of the best are a tie, which the shorter horizon wins. Within a fifth of
# it, the higher price on moves wins.
_TIE = 0.005
# The plants that the tuning must suit, the model first: a factor on the gain, a further delay in
# units of half a row plus `_DEAD_TIME_ERROR`, and a weight in the mean cost.
_ERRORS = (
    (1, 0, 0.9),
    (1.4, 0, 0.03),
    (0.7, 0, 0.03),
    (1, 1, 0.02),
    (1, -1, 0.02),
)
# The share of the dead time by which the true one may differ, beyond half a row.
_DEAD_TIME_ERROR = 0.1
# An unstable loop counts as this many times the best cost, so a rare plant has only so much say.
_UNSTABLE_COST = 100.0
# Spreads by which a test load would move the outputs, beside a set-point step of one spread. More
# favours rejecting loads over following set-points.
_LOAD = 0.25


class Tuning(NamedTuple):
    """Under the names that `Settings.pinned` takes."""

    gain_bias: float
    move_price: float
    load_drift: float
    sensor_doubt: float


@dataclass(frozen=True)
class Tuner(PlannerDesign):
    """It keeps every response that it computes, since the grids share most of them."""

    _known: dict[Any, Any] = field(default_factory=dict)

    def _cached(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    @property
    def may_detune(self) -> bool:
        """Whether margins may be bought by doubting the sensors, or by overrating the gain."""
        return bool(self.plant.loads)

    @property
    def drifts(self) -> Array:
        return _DRIFTS

    def assumed(self, point: int, bias: float, doubt: float = 0.0) -> LinearLoop:
        """The loop that the controller believes in. Its K is that of the typical point."""
        loop, k = (
            self.loops[point],
            self._cached(("k", doubt), lambda: self.loops[0].doubting(doubt).k),
        )
        return self._cached(
            ("loop", point, bias, doubt), lambda: replace(loop, b=bias * loop.b, k=k)
        )

    def _planner(self, point: int, bias: float, rows: int, extra: float) -> Response | None:
        loop, plan = self.assumed(point, bias), (self.horizon(rows), self.price(extra))
        return self._cached(("planner", point, bias, rows, extra), lambda: loop.planner(*plan))

    def _filter(self, point: int, bias: float, drift: float, doubt: float) -> Response:
        loop, (*where, unit) = self.assumed(point, bias, doubt), self.load_directions
        key = "filter", point, bias, drift, doubt
        return self._cached(key, lambda: loop.filter(where[0], where[1], drift * unit))

    @cached_property
    def _tests(self) -> DesignDisturbances:
        """The logged loads count for as many rows as went to a set-point step in the log."""
        steps = np.linalg.svd(self.loops[0].gain_over(self.slew), full_matrices=False)[0]
        rows = (self.plant.loads and self.plant.rows_per_step) or 4 * self.slew
        return DesignDisturbances(steps, _LOAD * self.load_directions[0], rows)

    def _costs(
        self,
        bias: float,
        plans: list[tuple[int, float]],
        speeds: list[tuple[float, float]],
        errors: Array,
    ) -> Array:
        """The mean cost for each horizon and price, under each drift and doubt.

        Each operating point counts relative to the first best cost that was found for it.
        """
        total, tests = np.zeros((len(plans), len(speeds))), self._tests
        tests = tests._replace(loads=tests.loads / bias)
        for point in range(len(self.loops)):
            loop = self.assumed(point, bias)
            filters = np.array([self._filter(point, bias, *speed) for speed in speeds])
            late = 0.5 + _DEAD_TIME_ERROR * loop.dead_time
            factors = np.array(
                [gain / bias * loop.z ** -(late * delay) for gain, delay, _ in errors]
            )
            costs = np.full((*total.shape, len(errors)), np.inf)
            for cases, plan in zip(costs, plans, strict=True):
                if (planner := self._planner(point, bias, *plan)) is not None:
                    cases[:] = loop.costs(planner, filters, factors, self._least_price, tests)
            if np.isfinite(best := costs[..., 0].min()):
                best = self._known.setdefault(("best", point, len(errors)), best)
                costs[..., 1:] = costs[..., 1:].clip(max=_UNSTABLE_COST * best)
                total += costs @ errors[:, 2] / best
        return np.where(total > 0, total, np.inf)

    def _keeps(self, tuning: Tuning, share: float) -> bool:
        """Whether the loop has this share of its margins, at each point of each plausible model."""
        z, (bias, extra, *speed) = self.loops[0].z, tuning
        gain, delay = _SPARE * self.settings.gain_margin, share * self.settings.delay_margin
        errors = [gain ** (share * power) + 0 * z for power in _GAIN_POWERS]
        errors += [z**-rows for rows in np.unique(np.linspace(0, np.ceil(delay), 5).round())[1:]]
        for place, (point, true) in enumerate(cases := self._cases):
            planner = self._planner(point, bias, self.rows, extra)
            youla = None if planner is None else planner @ self._filter(point, bias, *speed)
            if youla is not None and not self.assumed(point, bias).survives(
                youla, true, np.array(errors)
            ):
                cases.insert(0, cases.pop(place))  # It is likely to refute the next too.
                return False
        return True

    @cached_property
    def _cases(self) -> list[tuple[int, LinearLoop]]:
        return [pair for loops in self._plausible for pair in enumerate(loops)]

    @cached_property
    def rows(self) -> int:
        """Twice the horizon beyond which nothing is gained, and enough to end a saturated move.

        Under prices it covers the plant's storage instead: more would blur the next cheap spell.
        """
        if pinned := self.settings.pin("horizon"):
            return pinned
        growth = np.log(np.abs(np.linalg.eigvals(self.loops[0].a)).max().clip(1))
        tried = HORIZONS[: max((HORIZONS * growth < np.log(_MAX_GROWTH)).sum(), 1)].tolist()
        plans = [(rows, _PRICES[3]) for rows in tried]
        costs = self._costs(1.0, plans, [(1, 0)], np.array(_ERRORS[:1]))
        enough = tried[int(np.argmax(costs <= (1 + _TIE) * costs.min()))]
        return min(round(max(self.storage or 2 * enough, 4 * self.slew)), tried[-1])

    def _ranked(self, *grids: ArrayLike) -> list[tuple[float, Tuning]]:
        """The stable tunings on a grid, the cheapest first. A higher price wins a near tie."""
        biases, extras, *axes = (
            np.unique(self.settings.pin(name, grid)).astype(float).tolist()
            for name, grid in zip(Tuning._fields, grids, strict=True)
        )
        speeds = [(drift, doubt) for drift, doubt in product(*axes)]
        plans, found = [(self.rows, extra) for extra in extras], []
        for bias in biases:
            costs = self._costs(bias, plans, speeds, np.array(_ERRORS))
            costs = costs * (1 - _TIE / 5 * np.linspace(0, 1, len(extras)))[:, None]
            stable = np.argwhere(np.isfinite(costs))
            found += [(costs[i, j], Tuning(bias, extras[i], *speeds[j])) for i, j in stable]
        return sorted(found)

    def _first(
        self, ranked: list[tuple[float, Tuning]], share: float
    ) -> tuple[float, Tuning] | None:
        return next((pair for pair in ranked if self._keeps(pair[1], share)), None)

    def _refined(self, best: tuple[float, Tuning], share: float) -> tuple[float, Tuning]:
        """On ever finer grids about it."""
        for power in _ZOOMS:
            factors = [each**power for each in (np.ones(1), _FINE_FACTORS, *[_FINE_SPEEDS] * 2)]
            near = self._ranked(*(v * each for v, each in zip(best[1], factors, strict=True)))
            best = self._first(near, share) or best
        return best

    @cached_property
    def tuning(self) -> tuple[Tuning, float]:
        """The cheapest that keeps the most of the margins, and that share; negative if none holds.

        A filter that was fitted to the logged loads is slowed by doubt, and any other by its drift.
        """
        plant = self.plant
        speeds = (self.drifts[::2], _DOUBTS) if self.may_detune else (self.drifts, _DOUBTS[:1])
        grids = [self._ranked(1.0, _PRICES, *speeds)]
        own = self._first(grids[0], 1.0)
        may_bias = self.may_detune and plant.model.is_linear and plant.model.order <= _FEW_STATES
        is_dear = grids[0] and (own is None or own[0] > _DEAR * grids[0][0][0])
        # A false gain would put a plan on the wrong side of a limit, or of a comfort band.
        if may_bias and is_dear and not (self.settings.requirements.limits or self.is_priced):
            grids += [self._ranked(bias, _PRICES, *speeds) for bias in _BIASES]
        for share in _SHARES:
            if found := sorted(filter(None, (self._first(grid, share) for grid in grids))):
                return min(self._refined(best, share) for best in found[:2])[1], share
        if grids[0]:
            return grids[0][0][1], -1.0
        warnings.warn(
            "No planner makes the identified plant stable. Check that the reward holds "
            "every sensor that can run away, and that an action moves it; or raise gamma.",
            ConvergenceWarning,
            stacklevel=2,
        )
        middle = 1.0, _PRICES[len(_PRICES) // 2], _DRIFTS[0], 0.0
        return Tuning(*map(self.settings.pin, Tuning._fields, middle)), -1.0

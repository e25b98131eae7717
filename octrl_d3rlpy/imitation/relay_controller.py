"""The relay or the staged controller that made a process log.

It compares one signal, linear in the last two rows, with thresholds that depend on the level that
it is at. That covers a thermostat with hysteresis, stages with a band each, a sequencer with a
timer, and a pump that starts when a valve is wide open. Each threshold is a logistic regression's.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr, expit

from ..identification.stretches import ages
from ..numerics.batches import Array, Index, Mask
from ..observers.window import Window
from ..policies.cloned import ClonedController, ClonedRelays
from ..problem.control_problem import Problem
from ..problem.stage_cost import stage_cost
from ..problem.switching import is_at_levels, logged_holds, shortest_holds
from ..runtime.levels import Levels
from ..signals.columns import Columns
from ..signals.transitions import Transitions

# The most rows to which it is fitted: a budget.
_ROWS = 20_000
# Newton steps of a regression: a budget.
_STEPS = 30
# The ridge on weights, in spreads. An exact relay has no finite optimum without one.
_RIDGE = 1e-5
# The share of the deviance of switches at random times that a clone must explain.
_EXPLAINED = 0.5
# The factor by which each term must cut the deviance. A log has few switches to go by.
_PER_TERM = 1.3
# The log odds by which a threshold stays clear of a logged signal, so that rounding cannot tip it.
_CLEAR = 0.1
# The share of the rows that must lie between a boundary's two thresholds, for hysteresis.
_BAND = 0.1
# The share of the reward's greatest curvature under which it has no optimum in a direction.
_FLAT = 1e-6


class _Law(NamedTuple):
    """One action's.

    Attributes:
        score: Its deviance, raised for each term. The least wins.
        by_chance: The deviance of as many switches at random times.
        left: What it leaves of that, with Schwarz's penalty.
        undecided: The share of the rows in which the level depends on the one before.
        gain: Of the signal, by the normalised state.
        thresholds: As in `RelayLaw`.
        dwell: Its own timer, in rows.
        stagger: That which any action's switch starts.
    """

    score: float
    by_chance: float
    left: float
    undecided: float
    gain: Array
    thresholds: Array
    dwell: int = 1
    stagger: int = 1


def _explains(*laws: _Law) -> bool:
    """Taken together, so that a standby pump which hardly ran counts for little."""
    return sum(law.left for law in laws) < (1 - _EXPLAINED) * sum(law.by_chance for law in laws)


@dataclass(frozen=True)
class RelayLog:
    """Rows in logged order, and the laws that their staged actions follow best."""

    rows: Transitions
    columns: Columns
    levels: Levels

    @property
    def shows_relay(self) -> bool:
        """Whether such a controller moved some action."""
        return any(map(_explains, self._laws))

    @property
    def shows_hysteresis(self) -> bool:
        """Whether a clone would have to know its last action."""
        return any(_explains(law) and law.undecided > _BAND for law in self._laws)

    def clone(self, linear: ClonedController, problem: Problem[Any]) -> ClonedRelays | None:
        """A linear clone, with these laws for its staged actions; None if they explain little."""
        if not _explains(*self._laws):
            return None
        levels, wrapper, (centre, radius) = self.levels, linear.wrapper, self._scales
        first, size = wrapper.window.first_action, self._window.first_action
        places = np.r_[:size, first : first + len(levels.values)]
        gain, offset, dwell = linear.gain.copy(), linear.offset.copy(), list(levels.dwell)
        for j, law in zip(levels.staged, self._laws, strict=True):
            gain[:, j], dwell[j] = 0, max(dwell[j], law.dwell)
            gain[places, j] = self._tracking(law.gain / radius, problem)
            offset[j] = -centre @ gain[places, j]
        timed = replace(levels, dwell=tuple(dwell), stagger=self._laws[0].stagger)
        wrapper = replace(wrapper, levels=timed)
        parts = vars(replace(linear, wrapper=wrapper, gain=gain, offset=offset))
        return ClonedRelays(**parts, thresholds=np.array([law.thresholds for law in self._laws]))

    @cached_property
    def _window(self) -> Window:
        size = len(self.columns.embedded)
        return Window(size, tuple(range(size)), len(self.levels.values), (1, 1))

    @cached_property
    def _index(self) -> Index:
        return np.flatnonzero(ages(self.rows).cpu().numpy())[:_ROWS]

    @cached_property
    def _states(self) -> Array:
        seen = self.rows.states[:, : self._window.size].cpu().numpy()
        last = self.rows.actions.cpu().numpy()[self._index - 1]
        before = self._window.at_rest(seen[self._index - 1], last)
        return self._window.advance(before, last, seen[self._index])

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The mean of each column, and its spread; infinite if it never moved."""
        states = self._states
        return states.mean(0), np.where(np.ptp(states, axis=0), states.std(0), np.inf)

    @cached_property
    def _laws(self) -> list[_Law]:
        """The likeliest of each, with or without timers as long as the shortest holds."""
        if not (len(self._index) and is_at_levels(self.levels, self.rows).all()):
            return []
        levels, staged = self.levels, range(len(self.levels.staged))
        holds = logged_holds(levels, self.rows)
        since_any = holds.min(1, keepdims=True)
        shortest = np.nan_to_num(shortest_holds(levels, self.rows), posinf=1).astype(int).tolist()
        stagger = int(np.nan_to_num(shortest_holds(levels, self.rows, since_any).min(), posinf=1))

        def best(j: int, shared: int) -> _Law:
            tried = []
            for form, own in product(self._forms(j), sorted({1, shortest[j]})):
                is_free = ((holds[:, j] >= own) & (since_any[:, 0] >= shared))[self._index - 1]
                law = self._fitted(j, form, is_free, timers=(own > shared) + (shared > 1))
                tried.append(law._replace(dwell=own, stagger=shared))
            return min(tried, key=lambda law: law.score)

        staggers = sorted({1, stagger if len(staged) > 1 else 1})
        each = ([best(j, shared) for j in staged] for shared in staggers)
        return min(each, key=lambda laws: math.prod(law.score for law in laws))

    def _forms(self, j: int) -> list[list[int]]:
        """The columns that a law may read: readings, their changes, and the other actions."""
        window, columns = self._window, self.columns
        own = columns.embedded_indices([*columns.sensors, *columns.setpoints])
        others = [
            window.first_action + i for i in range(window.actions) if i != self.levels.staged[j]
        ]
        seen = [list(own), list(range(window.size))]
        seen += [[*each, *(i + window.size for i in each)] for each in seen]
        varied = np.isfinite(self._scales[1])
        forms = {
            tuple(i for i in (*a, *b) if varied[i]) for a, b in product([[], *seen], ([], others))
        }
        return list(map(list, sorted(forms)))

    def _fitted(self, j: int, form: list[int], is_free: Mask, timers: int) -> _Law:
        """Each row that was free to switch is a trial of the boundary above, and of that below."""
        levels, count, (centre, spread) = self.levels, self.levels.table.shape[1], self._scales
        numbers = levels.numbers(self.rows.actions.cpu().numpy())[:, j]
        before, after = numbers[self._index - 1][is_free], numbers[self._index][is_free]
        kinds = np.append(2 * before, 2 * before - 1)  # Twice the boundary, and 1 if from above.
        is_above = np.append(after > before, after >= before)
        trials, passes = (np.bincount(kinds + 1, w, 2 * count)[1:] for w in (None, is_above))
        is_crossed = (passes > 0) & (passes < trials)
        used, (crossed,) = is_crossed[kinds], is_crossed.nonzero()
        x = ((self._states[is_free] - centre) / spread)[:, form]
        terms = np.hstack([np.vstack([x, x]), -1.0 * (kinds[:, None] == crossed)])
        weights, deviance = _logistic(terms[used], is_above[used])
        gain, ends = np.zeros(len(centre)), np.full(len(trials), np.nan)
        gain[form], ends[crossed] = np.split(weights, [len(form)])
        signals = x @ gain[form]
        rises, falls = _thresholds(ends[:-1], kinds, np.tile(signals, 2), is_above)
        is_between = (falls < signals[:, None]) & (signals[:, None] < rises)
        size, penalty = len(form) + timers, np.log(len(self._index))
        table = _by_level(rises, falls, levels.counts[j], np.abs(after - before).max(initial=1))
        share = np.mean(numbers[self._index] != numbers[self._index - 1])
        by_chance = 2 * len(self._index) * (entr(share) + entr(1 - share))
        if not np.isfinite(rises).all():  # No signal decided anything.
            return _Law(by_chance + penalty, by_chance, by_chance, 0.0, gain, table)
        left, undecided = deviance + penalty * size, is_between.any(1).mean()
        return _Law((deviance + penalty) * _PER_TERM**size, by_chance, left, undecided, gain, table)

    def _tracking(self, gain: Array, problem: Problem[Any]) -> Array:
        """Gives a set-point that never moved the weight at which its sensors would follow it."""
        columns, scales = self.columns, problem.plant.fit.scales
        if columns.angles:
            return gain
        matrix, p = stage_cost(problem, scales).matrix, len(columns.sensors)
        pulls = matrix[:p, len(matrix) - len(columns.exogenous) :]
        follows = -np.linalg.pinv(matrix[:p, :p], _FLAT) @ pulls
        sensed = scales.outputs(gain[: len(scales.spread)] * scales.spread)
        for column, shift in zip(columns.exogenous, follows.T, strict=True):
            if column in columns.setpoints and np.isinf(self._scales[1][column]):
                gain[column] = -sensed @ shift / scales.spread[column]
        return gain


def _logistic(terms: Array, labels: Array) -> tuple[Array, float]:
    """The weights and the deviance, by Newton's method with a line search."""
    signed, weights = terms * (2.0 * labels - 1)[:, None], np.zeros(terms.shape[1])

    def loss(w: Array) -> float:
        return float(np.logaddexp(0, -signed @ w).sum() + _RIDGE * w @ w / 2)

    for _ in range(_STEPS):
        misses = expit(-signed @ weights)
        hessian = signed.T * (misses * (1 - misses)) @ signed + _RIDGE * np.eye(len(weights))
        step = np.linalg.solve(hessian, signed.T @ misses - _RIDGE * weights)
        if step @ hessian @ step < _RIDGE:
            break
        weights = min((weights + size * step for size in (1.0, 0.3, 0.05)), key=loss)
    return weights, 2 * loss(weights)


def _thresholds(ends: Array, kinds: Index, signals: Array, is_above: Mask) -> tuple[Array, Array]:
    """The signals at which each boundary is crossed upwards, and downwards.

    Args:
        ends: Where the chance of each kind of trial is a half; NaN if it never varied.
        kinds: Of the trials.
        signals: Theirs.
        is_above: Their outcomes.
    """
    rises, falls = pairs = ends.reshape(-1, 2).T.copy()
    if np.isnan(pairs).all():
        return np.full_like(rises, np.inf), np.full_like(falls, -np.inf)
    # A timer may decide every switch in one direction, which then shows no hysteresis.
    pairs[:] = np.where(np.isnan(pairs).all(1, keepdims=True), pairs[::-1], pairs)
    # One that the log never crossed goes on from the others, at their spacing or by their width.
    width = abs(np.nanmean(rises) - np.nanmean(falls))
    for own in pairs:
        known, each = np.flatnonzero(~np.isnan(own)), np.arange(len(own))
        slope = np.polyfit(known, own[known], 1)[0] if len(known) > 1 else width
        own[:] = np.interp(each, known, own[known]) + slope * (each - each.clip(*known[[0, -1]]))
    for kind, end in enumerate(ends):
        below, above = (signals[(kinds == kind) & side] for side in (~is_above, is_above))
        if np.isnan(end):
            allowed = below.max(initial=-np.inf) + _CLEAR, above.min(initial=np.inf) - _CLEAR
        elif kind % 2:  # A noisy law has switched by the time that its chance in a row is a half.
            allowed = np.median(below) + _CLEAR, np.inf
        else:
            allowed = -np.inf, np.median(above) - _CLEAR
        pairs[kind % 2, kind // 2] = np.clip(pairs[kind % 2, kind // 2], *allowed)
    return rises, falls


def _by_level(rises: Array, falls: Array, count: int, jumps: int) -> Array:
    """`RelayLaw.thresholds`, among this many levels. It moves by no more than ``jumps`` at once."""
    ahead = np.arange(len(rises)) - np.arange(len(rises) + 1)[:, None]
    table = np.where(ahead >= 0, rises, np.where(ahead < -jumps, -np.inf, falls))
    return np.where((ahead >= jumps) | (np.arange(len(rises)) >= count - 1), np.inf, table)

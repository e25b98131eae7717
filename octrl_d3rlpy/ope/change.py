"""Whether a later log shows the plant that was fitted, and how it differs if not.

The monitor's forecaster gives each action's part in each forecast. The readings are regressed on
those parts, each scaled and shifted in time, under an autoregression of what is left (Cochrane and
Orcutt, 1949). The same fit on the first log is the yardstick. A difference between the two counts
only if no flaw of the model that both logs share explains it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch

from ..numerics.batches import Array, Index, Mask
from ..numerics.guards import TINY
from ..plants.base import FittedPlant
from ..runtime.delays import delayed
from ..runtime.monitor import Monitor
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from .flaws import SharedFlaws
from .health import USUAL, Replay
from .verdict import Verdict, with_doubt

# The most rows of either log that are read: a budget.
_ROWS = 20_000
# The most of them in one run. Runs go side by side, so this bounds the time.
_RUN = 1000
# The fewest rows that say anything.
_LEAST_ROWS = 40
# The most further rows of dead time to look for, beyond twice the model's own.
_LATER = 16
# The lags of the autoregression.
_LAGS = 4
# Rounds of the search, each of which fits every action and then the autoregression: a budget.
_ROUNDS = 4
# Consecutive parts of the log, whose agreement gives the standard errors.
_BLOCKS = 10
# The standard errors by which a change must lower the squared errors.
_SURE = 3.0
# The share of an action's part by which it must differ, to matter.
_MATERIAL = 0.2
# The factor on a sensor's usual error from which the plant has changed, in whatever way.
_WORSE = 2.0
# The share of a sensor's usual error under which a fit is as good as exact.
_NEGLIGIBLE = 0.2
_TOO_SHORT = (
    f"The log cannot tell whether the plant has changed: it has under {_LEAST_ROWS} rows within "
    "the range of the fitted one. Log for longer, or fit again on this range."
)


class Change(NamedTuple):
    """How an action's effect differs from what it was.

    Attributes:
        action: Its name.
        gain: The factor on its strength.
        dead_time: The further rows by which it is late.
    """

    action: str
    gain: float
    dead_time: int


@dataclass(frozen=True)
class PlantCheck:
    """Whether a log shows the plant that a model was fitted on.

    Attributes:
        level: ``"unchanged"``, ``"changed"``, or ``"unclear"`` if the log cannot tell.
        reasons: Plain sentences; the first is the answer.
        changes: For each action whose effect differs: the ``action``, the factor on its
            ``gain`` and its further ``dead_time`` in rows.
        errors: Each sensor's usual error one row ahead, over that in the fitted log.

    Examples:
        >>> found = algo.check(data)
        >>> found.level, found.changes
        ('unchanged', ())
    """

    level: str
    reasons: tuple[str, ...]
    changes: tuple[Change, ...]
    errors: dict[str, float]


class _Paths(NamedTuple):
    """The factor on each twin's part, and its shift in rows."""

    gains: Array
    shifts: Index

    def taking(self, other: "_Paths", chosen: Mask) -> "_Paths":
        return _Paths(*(np.where(chosen, *pair) for pair in zip(other, self, strict=True)))


@dataclass(frozen=True)
class _Regression:
    """On one log, in the monitor's usual errors.

    Attributes:
        parts: Each twin's, shape (steps, runs, twins, p).
        readings: What they should sum to, shape (steps, runs, p).
        counted: Shape (steps, runs).
        shifts: Those to try.
        states: Those from which each step began, shape (steps, runs, d).
        actions: Shape (steps, runs, m).
    """

    parts: Array
    readings: Array
    counted: Mask
    shifts: range
    states: Array
    actions: Array

    @classmethod
    @torch.no_grad()
    def of(cls, plant: FittedPlant, monitor: Monitor, rows: Transitions) -> Self:
        """Rows off the fitted data do not count: the model may always have been wrong there."""
        rows, late = rows[~rows.terminals], monitor.forecaster.dead_time
        replay, device = Replay.of(monitor, rows, _RUN, _ROWS), plant.data.device
        counted, actions = replay.settled, rows.actions.cpu().numpy()
        index = replay.rows[counted]
        seen = plant.columns.restore(rows.states[index]).cpu().numpy()
        states = plant.at_rest(seen, applied=actions[index]).starts
        counted[counted] = (plant.support(states, rows.actions[index].to(device)) >= 0.5).tolist()
        own, twins = np.split(replay.errors / monitor.noise, [1], 2)
        shifts = range(-late, min(late + _LATER, len(own) // 4) + 1)
        logged = rows.states.cpu().numpy()[replay.rows], actions[replay.rows]
        return cls(twins - own, own[:, :, 0] + (twins - own).sum(2), counted, shifts, *logged)

    @cached_property
    def errors(self) -> Array:
        """The model's own, shaped as ``readings``."""
        return self.readings - self.parts.sum(2)

    def past(self, reach: int) -> Array:
        """What each counted step followed, with ``reach`` rows of actions; shape (rows, k)."""
        recent = np.concatenate([self.states, delayed(self.errors, 1)], 2)
        spans = (recent, _LAGS + 1), (self.actions, reach + _LAGS)
        return np.hstack([delayed(x, lag)[self.counted] for x, n in spans for lag in range(n)])

    def explained(self, paths: _Paths) -> Array:
        """The parts as they are under these paths, shaped as ``parts``."""
        each = zip(np.moveaxis(self.parts, 2, 0), *paths, strict=True)
        return np.stack([gain * delayed(part, shift) for part, gain, shift in each], 2)

    def residuals(self, paths: _Paths) -> Array:
        return self.readings - self.explained(paths).sum(2)

    def autoregression(self, paths: _Paths) -> Array:
        """Of each sensor's residuals, shape (lags, p)."""
        residuals = self.residuals(paths)
        past = np.stack([delayed(residuals, lag)[self.counted] for lag in range(1, _LAGS + 1)])
        pairs = zip(past.T, residuals[self.counted].T, strict=True)
        return np.array([np.linalg.lstsq(x, y, rcond=1e-6)[0] for x, y in pairs]).T

    def whitened(self, weights: Array) -> Self:
        """Through the filter that whitens such an autoregression."""

        def filtered(series: Array) -> Array:
            return series - sum(w * delayed(series, lag) for lag, w in enumerate(weights, 1))

        return replace(self, parts=filtered(self.parts), readings=filtered(self.readings))

    def _together(self, shift: int) -> _Paths:
        """The best factors, were every action so late."""
        parts = delayed(self.parts, shift)[self.counted].swapaxes(1, 2)
        known = parts.reshape(-1, parts.shape[2]), self.readings[self.counted].ravel()
        return _Paths(np.linalg.lstsq(*known, rcond=1e-6)[0], np.full(parts.shape[2], shift))

    def fitted(self, known: _Paths | None) -> _Paths:
        """In a loop that swings, half a period looks like a reversal.

        So no path is both reversed and shifted from the ``known`` one, if there is one.
        """
        signs = np.zeros(self.parts.shape[2]) if known is None else np.sign(known.gains)
        tried = map(self._together, self.shifts)
        starts = (each for each in tried if min(signs * each.gains) >= 0 or not each.shifts.any())
        paths = min(starts, key=lambda paths: self.squares(paths).sum())
        for _ in range(_ROUNDS):
            own = self.whitened(self.autoregression(paths))
            for twin in range(len(paths.gains)):
                paths.gains[twin], part = 0, own.parts[:, :, twin].copy()
                left = own.residuals(paths)[own.counted].ravel()
                trials = (delayed(part, shift)[own.counted].ravel() for shift in self.shifts)
                shared, squares = np.transpose([(x @ left, x @ x + TINY) for x in trials])
                if known is not None:
                    is_shifted = np.array(self.shifts) != known.shifts[twin]
                    shared[is_shifted & (signs[twin] * shared < 0)] = 0
                best = (shared**2 / squares).argmax()
                paths.gains[twin], paths.shifts[twin] = (shared / squares)[best], self.shifts[best]
        return paths

    def yardstick(self) -> _Paths:
        """Of the first log. A model that lacks a dead time may have even the sign wrong."""
        twins = self.parts.shape[2]
        kept, free = self.fitted(_Paths(np.ones(twins), np.zeros(twins, int))), self.fitted(None)
        white = self.whitened(self.autoregression(free))
        return kept.taking(free, np.array([white.is_sure(kept, free, j) for j in range(twins)]))

    def squares(self, paths: _Paths) -> Array:
        """The sums of the squared residuals, over consecutive parts of the log."""
        rows = (self.residuals(paths) ** 2).swapaxes(0, 1)[self.counted.T].sum(1)
        return np.array([part.sum() for part in np.array_split(rows, _BLOCKS)]) + TINY

    def differs(self, old: _Paths, new: _Paths, twin: int) -> bool:
        """Whether by enough to matter. A dead time between two rows may round either way."""
        before, after = (self.explained(paths)[self.counted][:, twin] for paths in (old, new))
        is_large = np.linalg.norm(after - before) > _MATERIAL * np.linalg.norm(before)
        return bool(is_large or abs(new.shifts[twin] - old.shifts[twin]) > 1)

    def is_sure(self, old: _Paths, new: _Paths, twin: int) -> bool:
        """Whether the twin's new path fits better throughout the log."""
        without = new.taking(old, np.arange(len(old.gains)) == twin)
        gains = np.log(self.squares(without) / self.squares(new))
        return bool(gains.mean() > _SURE * gains.std(ddof=1) / np.sqrt(_BLOCKS))

    def doubts(self, paths: _Paths) -> Array:
        """The standard error of each twin's factor."""
        noise = (self.residuals(paths)[self.counted] ** 2).mean(0) + TINY
        return 1 / np.sqrt((self.parts[self.counted] ** 2 / noise).sum((0, 2)) + TINY)


@np.errstate(all="ignore")
def check_plant(plant: FittedPlant, monitor: Monitor, rows: Transitions) -> PlantCheck:
    """Holds a later log against the fitted one."""
    assert plant.log is not None
    columns = plant.columns
    if (~rows.terminals).sum() < _LEAST_ROWS:
        return PlantCheck("unclear", (_TOO_SHORT,), (), {})
    old, new = logs = [_Regression.of(plant, monitor, log) for log in (plant.log, rows)]
    if min(old.counted.sum(), new.counted.sum()) < _LEAST_ROWS:
        return PlantCheck("unclear", (_TOO_SHORT,), (), {})
    sensors = [columns.state[i] for i in columns.sensors]
    reach = monitor.forecaster.dead_time + max(old.shifts[-1], new.shifts[-1])
    pasts, own = [log.past(reach) for log in logs], [log.errors[log.counted] for log in logs]
    flaws, usual = SharedFlaws.of(*pasts), _usual(own[1])
    changes, untested = _changes(old, new, flaws, columns.logged_action)
    is_worse = (usual > _WORSE) & ~_is_flaw(own, SharedFlaws.of(pasts[0]), flaws)
    errors = dict(zip(sensors, usual.tolist(), strict=True))
    return _answer(changes, errors, bool(is_worse.any()), untested, columns)


def _is_flaw(errors: list[Array], of_first: SharedFlaws, of_both: SharedFlaws) -> Mask:
    """For each sensor, whether the first log shows a flaw, and one mending serves both logs."""
    least = _usual(*of_first.unexplained(errors[0])).clip(_NEGLIGIBLE)
    unmended, first, later = (_usual(e) / least for e in (errors[0], *of_both.unexplained(*errors)))
    return (unmended > 1 + _MATERIAL) & (first <= 1 + _MATERIAL) & (later <= _WORSE)


def _usual(errors: Array) -> Array:
    return np.quantile(np.abs(errors), USUAL, axis=0)


def _changes(
    old: _Regression, new: _Regression, flaws: SharedFlaws, actions: tuple[str, ...]
) -> tuple[tuple[Change, ...], list[str]]:
    """Those that are sure, and the actions of which the logs cannot tell."""
    before = old.yardstick()
    after = new.fitted(before)
    weights = new.autoregression(after)
    logs = old.whitened(weights), (white := new.whitened(weights))
    errors = np.vstack([log.residuals(before)[log.counted] for log in logs])
    effects = [(log.explained(after) - log.explained(before))[log.counted] for log in logs]
    shares, share_doubts = flaws.shares(errors, np.vstack(effects).swapaxes(1, 2))
    doubts = white.doubts(after) / np.abs(before.gains)
    changes, untested = [], []
    for twin, action in enumerate(actions):
        gain, late = after.gains[twin] / before.gains[twin], (after.shifts - before.shifts)[twin]
        # The share is 1 for a change of the plant and 0 for a flaw, so a half divides them.
        share, margin = shares[twin], _SURE * share_doubts[twin]
        differs = white.differs(before, after, twin) and share + margin > 1 / 2
        if differs and share > max(margin, 1 / 2) and white.is_sure(before, after, twin):
            changes.append(Change(action, float(gain), int(late) if abs(gain) > _MATERIAL else 0))
        elif differs or _SURE * doubts[twin] > 2 * _MATERIAL:
            untested.append(action)
    return tuple(changes), untested


def with_check(verdict: Verdict, found: PlantCheck) -> Verdict:
    """Adds what a later log showed. A verdict on a plant that has gone is not "good"."""
    if found.level != "changed":
        return replace(verdict, reasons=(*verdict.reasons, found.reasons[0]))
    return with_doubt(verdict, " ".join(found.reasons), leads=True)


def _answer(
    changes: tuple[Change, ...],
    errors: dict[str, float],
    is_worse: bool,
    untested: list[str],
    columns: Columns,
) -> PlantCheck:
    worst = max(errors, key=errors.__getitem__)
    sizes = f"The model's errors are {errors[worst]:.2g} times as large as in the fitted log"
    sizes += f" for {worst!r}, the worst sensor." if len(errors) > 1 else "."
    if changes:
        first = f"The plant has changed: {'; '.join(_described(c, columns) for c in changes)}."
        advice = "The verdict no longer holds. Give this log to partial_fit, or fit on it alone."
        return PlantCheck("changed", (first, sizes, advice), changes, errors)
    if is_worse:
        first = (
            "The plant has changed, though not plainly in a gain or a dead time: it may have more "
            "noise, larger loads or other dynamics."
        )
        advice = "The verdict may no longer hold. Check the sensors, and fit on this log."
        return PlantCheck("changed", (first, sizes, advice), (), errors)
    if untested:
        names = " and ".join(map(repr, untested))
        first = (
            f"The log cannot tell whether the plant has changed: {names} moved too little. "
            "Log more or larger changes of the set-points."
        )
        return PlantCheck("unclear", (first, sizes), (), errors)
    first = "The plant has not changed: it answers each action as strongly and as soon as it did."
    return PlantCheck("unchanged", (first, sizes), (), errors)


def _described(change: Change, columns: Columns) -> str:
    action, gain, late = change
    if abs(gain) <= _MATERIAL:
        return f"it hardly answers {action!r} any more"
    ways = ["the other way"] * (gain < 0)
    if abs(abs(gain) - 1) > _MATERIAL / 2 or not (late or ways):
        ways.append(f"{abs(gain):.2g} times as strongly")
    if late:
        seconds = f" ({abs(late) * columns.dt:g} s)" if columns.dt else ""
        ways.append(
            f"{abs(late)} row{'s' * (abs(late) > 1)}{seconds} {'later' if late > 0 else 'sooner'}"
        )
    return f"it answers {action!r} {' and '.join(ways)}"

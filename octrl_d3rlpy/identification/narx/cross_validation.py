"""Finds the best NARX model, and tells by how much the past and any drift improve on the state."""

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from ...numerics.batches import Array, Index
from ..lags import LagSearch
from ..logged_data import LoggedData
from .candidates import RESOLUTION, Family, NarxCandidate, NarxOrders
from .drift import find_drift
from .log import NarxLog
from .model import Channels, Kind, Narx

# The fewest rows with a known past on which to cross-validate; with fewer there is no reference.
_MIN_ROWS = 50
# Rows that must precede one without a break for it to count towards `_MIN_ROWS`.
_MIN_AGE = 4
# The most rows in the cross-validation: a budget.
_MAX_ROWS = 6000
# The most rows to look back beyond the dead time: a budget.
_REACH = 40
# The most states and actions together of an additive model, whose weights grow with their product.
_MAX_ADDITIVE = 8
# Log error (0.3%) that each block of the past must gain, so that a tie goes to the shorter past.
_BLOCK_PENALTY = 0.003
# Log error (about 5%) that a nonlinear model must gain on a linear one. It is also the most that a
# round of taking out drift may lose.
_CURVE_PENALTY = 0.05
# Deviance above the best within which a structure is plausible, and joins the bootstraps.
_DEVIANCE = 10.0
#: Models in the reference: the best and its eight bootstraps.
MODELS = 9
# The most rounds of taking out drift and fitting again: a budget.
_DRIFT_ROUNDS = 3


def _step_score(family: Family, structure: NarxOrders) -> float:
    errors = np.hypot(family.step_errors[structure], RESOLUTION / 20)
    return float(np.log(errors).mean()) + _BLOCK_PENALTY * structure.blocks


@dataclass(frozen=True)
class CrossValidation:
    """Models with and without the past, on the same rows."""

    log: NarxLog

    @cached_property
    def _search(self) -> LagSearch:
        return LagSearch.over(self.log.signals)

    @cached_property
    def dead_times(self) -> tuple[int, int]:
        """The shortest and the longest that fit."""
        return self._search.candidates(max(_MIN_ROWS, 4 * self._search.reach))

    @cached_property
    def _reach(self) -> int:
        return min(self._search.reach, _REACH)

    @cached_property
    def rows(self) -> Index:
        depth = self._reach + self.dead_times[1]
        rows = np.flatnonzero((self.log.age >= depth) & self.log.free)
        return rows[:: len(rows) // _MAX_ROWS + 1]

    @cached_property
    def _families(self) -> list[Family]:
        is_narrow = self.log.x.shape[1] + self.log.u.shape[1] <= _MAX_ADDITIVE
        kinds: dict[Kind, bool] = {
            "linear": True,
            "fitted": self.log.data.one_step is not None,
            "additive": is_narrow,
        }
        delays = tuple(sorted({0, *self.dead_times}))
        return [
            Family(
                Channels(self.log, kind),
                self.rows,
                self._reach,
                (0,) if kind == "fitted" else delays,
            )
            for kind, applies in kinds.items()
            if applies
        ]

    def _best(self, has_past: bool) -> NarxCandidate | None:
        finalists = [
            NarxCandidate(family, min(options, key=lambda s: _step_score(family, s)))
            for family in self._families
            if (options := [s for s in family.step_errors if s.has_past == has_past])
        ]
        return min(
            finalists,
            key=lambda c: c.score + (0 if c.family.channels.kind == "linear" else _CURVE_PENALTY),
            default=None,
        )

    @cached_property
    def finalists(self) -> tuple[NarxCandidate, NarxCandidate] | None:
        """The best without the past and the best with it; None if the log cannot fit both."""
        if len(self.rows) < _MIN_ROWS or not (plain := self._best(False)):
            return None
        return (plain, rich) if (rich := self._best(True)) else None

    @property
    def plainest(self) -> NarxCandidate:
        """Linear and without a past, so it cannot take drift for a function of the state."""
        family = self._families[0]
        options = (s for s in family.step_errors if s.blocks == 1)
        return NarxCandidate(family, min(options, key=lambda s: _step_score(family, s)))

    def models(self, candidate: NarxCandidate, count: int) -> Narx:
        """The candidate, and then bootstraps of the structures that fit about as well."""
        family, structure = candidate.family, candidate.structure
        bar = _step_score(family, structure) + _DEVIANCE / (2 * len(self.rows))
        close = [s for s in family.step_errors if _step_score(family, s) <= bar]
        random = np.random.default_rng(self.log.data.summary.seed)
        return family.fitted([structure, *islice(cycle(close), count - 1)], random)


@dataclass(frozen=True)
class ReferenceNarx:
    """The winner of the cross-validation: a reference to test the fitted model against.

    Attributes:
        validation: On the log, with any drift taken out.
        plain: The best model of the latest state and action alone.
        rich: The best that reads their past too.
    """

    validation: CrossValidation
    plain: NarxCandidate
    rich: NarxCandidate

    @property
    def log(self) -> NarxLog:
        return self.validation.log

    @property
    def gain_from_past(self) -> Array:
        """The error with the past over that without it, for each driven column."""
        return self.rich.errors / self.plain.errors

    @property
    def best(self) -> NarxCandidate:
        return min(self.plain, self.rich, key=lambda candidate: candidate.score)

    @property
    def drift(self) -> tuple[float, float]:
        """The standard deviation of the gain, as a share, and of the load, in half-ranges."""
        return float(self.log.gains.std()), float(self.log.loads.std(0).max())

    @cached_property
    def models(self) -> Narx:
        return self.validation.models(self.best, MODELS)


def find_reference(data: LoggedData) -> ReferenceNarx | None:
    """None if the fit keeps too few consecutive rows."""
    if not data.summary.stretches or ((log := NarxLog.of(data)).age >= _MIN_AGE).sum() < _MIN_ROWS:
        return None
    reference = None
    for rounds_left in reversed(range(_DRIFT_ROUNDS + 1)):
        if not (finalists := (validation := CrossValidation(log)).finalists):
            break
        found = ReferenceNarx(validation, *finalists)
        if reference and found.best.score > reference.best.score + _CURVE_PENALTY:
            break
        reference = found
        if not rounds_left or reference.plain.errors.max() < 1.1 * RESOLUTION:
            break
        drifts = (
            find_drift(validation.models(c, 1), validation.rows)
            for c in (*finalists, validation.plainest)
        )
        drift = max(drifts, key=lambda drift: drift.explained)
        if not (drift.matters or (any(reference.drift) and drift.explained > 0.1)):
            break
        log = log.drifted(drift.gains, drift.loads)
    return reference

"""Finds the best rival, and tells by how much the past and any drift improve on the state."""

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice
from typing import get_args

import numpy as np

from ...numerics.batches import Array, Index
from ..plant import PlantModel
from ..state_space.plant import reach_of
from ..state_space.subspace import Predictor
from .candidates import RESOLUTION, Candidate, Family, Structure
from .drift import find_drift
from .narx import Channels, Kind, Narx
from .record import Record

# A contest needs this many rows that have this many before them, and uses at most this many.
_MIN_ROWS, _MIN_AGE, _MAX_ROWS = 50, 4, 6000
# The most rows to look back beyond the dead time, and the most columns of a rival with curves.
_REACH, _MAX_ADDITIVE = 40, 8
# Each block of the past, and curves, must cut the log of the error by this much.
_PER_BLOCK, _FOR_CURVES = 0.003, 0.05
# Structures are plausible within this much deviance of the best.
_DEVIANCE = 10.0
#: The rival and its bootstraps.
MODELS = 9
_DRIFT_ROUNDS = 3


def _step_score(family: Family, structure: Structure) -> float:
    errors = np.hypot(family.step_errors[structure], RESOLUTION / 20)
    return float(np.log(errors).mean()) + _PER_BLOCK * structure.blocks


@dataclass(frozen=True)
class Contest:
    """Models with and without the past, on the same rows."""

    record: Record

    @cached_property
    def _predictor(self) -> Predictor:
        signals = self.record.signals
        return Predictor(signals, reach_of(signals, None))

    @cached_property
    def dead_times(self) -> tuple[int, int]:
        """The shortest and the longest that fit."""
        reach = self._predictor.reach
        enough = (self.record.age > 2 * reach).sum() > max(_MIN_ROWS, 4 * reach)
        return self._predictor.dead_times() if enough else (0, 0)

    @cached_property
    def _reach(self) -> int:
        return min(self._predictor.reach, _REACH)

    @cached_property
    def rows(self) -> Index:
        depth = self._reach + self.dead_times[1]
        rows = np.flatnonzero((self.record.age >= depth) & self.record.free)
        return rows[:: len(rows) // _MAX_ROWS + 1]

    @cached_property
    def _families(self) -> list[Family]:
        is_narrow = self.record.x.shape[1] + self.record.u.shape[1] <= _MAX_ADDITIVE
        delays = tuple(sorted({0, *self.dead_times}))
        return [
            Family(
                Channels(self.record, kind),
                self.rows,
                self._reach,
                (0,) if kind == "fitted" else delays,
            )
            for kind in get_args(Kind)
            if is_narrow or kind != "additive"
        ]

    def _best(self, has_past: bool) -> Candidate | None:
        finalists = [
            Candidate(family, min(options, key=lambda s: _step_score(family, s)))
            for family in self._families
            if (options := [s for s in family.step_errors if s.has_past == has_past])
        ]
        return min(
            finalists,
            key=lambda c: c.score + _FOR_CURVES * (c.family.channels.kind != "linear"),
            default=None,
        )

    @cached_property
    def finalists(self) -> tuple[Candidate, Candidate] | None:
        """The best without the past and the best with it; None if the log cannot fit both."""
        if len(self.rows) < _MIN_ROWS or not (plain := self._best(False)):
            return None
        return (plain, rich) if (rich := self._best(True)) else None

    @property
    def plainest(self) -> Candidate:
        """Linear and without a past, so it cannot take drift for a function of the state."""
        family = self._families[0]
        options = (s for s in family.step_errors if s.blocks == 1)
        return Candidate(family, min(options, key=lambda s: _step_score(family, s)))

    def models(self, candidate: Candidate, count: int) -> Narx:
        """The candidate, and then bootstraps of the structures that fit about as well."""
        family, structure = candidate.family, candidate.structure
        bar = _step_score(family, structure) + _DEVIANCE / (2 * len(self.rows))
        close = [s for s in family.step_errors if _step_score(family, s) <= bar]
        random = np.random.default_rng(self.record.plant.summary.seed)
        return family.fitted([structure, *islice(cycle(close), count - 1)], random)


@dataclass(frozen=True)
class Rival:
    """The outcome of a contest.

    Attributes:
        contest: On the log, with any drift taken out.
        plain: The best model of the latest state and action alone.
        rich: The best that reads their past too.
    """

    contest: Contest
    plain: Candidate
    rich: Candidate

    @property
    def record(self) -> Record:
        return self.contest.record

    @property
    def gain_from_past(self) -> Array:
        """The error with the past over that without it, for each driven column."""
        return self.rich.errors / self.plain.errors

    @property
    def best(self) -> Candidate:
        return min(self.plain, self.rich, key=lambda candidate: candidate.score)

    @property
    def drift(self) -> tuple[float, float]:
        """The standard deviation of the gain, as a share, and of the load, in half-ranges."""
        return float(self.record.gains.std()), float(self.record.loads.std(0).max())

    @cached_property
    def models(self) -> Narx:
        return self.contest.models(self.best, MODELS)


def find_rival(plant: PlantModel) -> Rival | None:
    """None if the model keeps too few consecutive rows."""
    if (
        not plant.summary.stretches
        or ((record := Record.of(plant)).age >= _MIN_AGE).sum() < _MIN_ROWS
    ):
        return None
    rival = None
    for rounds_left in reversed(range(_DRIFT_ROUNDS + 1)):
        if not (finalists := (contest := Contest(record)).finalists):
            break
        found = Rival(contest, *finalists)
        if rival and found.best.score > rival.best.score + _FOR_CURVES:
            break
        rival = found
        if not rounds_left or rival.plain.errors.max() < 1.1 * RESOLUTION:
            break
        drifts = (
            find_drift(contest.models(c, 1), contest.rows) for c in (*finalists, contest.plainest)
        )
        drift = max(drifts, key=lambda drift: drift.explained)
        if not (drift.matters or (any(rival.drift) and drift.explained > 0.1)):
            break
        record = record.drifted(drift.gains, drift.loads)
    return rival

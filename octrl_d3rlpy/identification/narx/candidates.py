"""Fits NARX models of several depths and dead times, and scores them on held-out rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Array, Index, with_one
from ..lags import block_edges, block_means
from .model import Channels, Narx

# Blocks of consecutive rows into which the log is cut. Folds and bootstraps take them whole, since
# neighbouring rows are not independent.
_BLOCKS = 20
# Folds of the cross-validation. It must divide `_BLOCKS`.
_FOLDS = 5
# The depths that are tried, in blocks of the past (see `block_edges`).
_DEPTHS = (1, 2, 4, 7, 13)
# The most blocks of the past for the nonlinear channels, each block of which adds many weights.
_NONLINEAR_DEPTH = 3
# Ridge for each row on every channel but an additive model's curves: it keeps the fit solvable.
_RIDGE = 1e-11
# Ridges for each row that are tried on an additive model's curves.
_CURVE_RIDGES = (1e-8, 1e-5, 1e-3)
# The fewest rows for each weight; a structure with more weights is not tried.
_ROWS_PER_WEIGHT = 6
# The most weights for each output: a budget.
_MAX_WEIGHTS = 300
# The most rows from which held-out forecasts start: a budget.
_ORIGINS = 150
# The most rows ahead that a forecast runs: as long as the one-step model's held-out runs.
_LEAD = 16
#: Error, as a share of that of predicting no change, under which models are all as good.
RESOLUTION = 0.02


class NarxOrders(NamedTuple):
    """How many blocks of the past are read, behind what dead time, under what ridge."""

    blocks: int
    dead_time: int
    ridge: float

    @property
    def has_past(self) -> bool:
        return self.blocks > 1 or self.dead_time > 0


@dataclass(frozen=True)
class Family:
    """The models on one set of channels.

    Attributes:
        channels: Their inputs.
        rows: To fit on; each has a whole past.
        reach: The most rows to look back, beyond the dead time.
        dead_times: To try.
    """

    channels: Channels
    rows: Index
    reach: int
    dead_times: tuple[int, ...]

    @cached_property
    def _block(self) -> Index:
        return np.arange(len(self.rows)) * _BLOCKS // len(self.rows)

    @cached_property
    def _edges(self) -> Index:
        linear = sum(part.shape[1] for part in self.channels.logged[:2])
        return block_edges(self.reach, min(_DEPTHS[-1], _MAX_WEIGHTS // linear))

    def _layout(self, dead_time: int) -> list[tuple[int, Index]]:
        """For each part of the channels, its delay and the edges of its blocks."""
        few = self._edges[: _NONLINEAR_DEPTH + 1]
        return [(0, self._edges), (dead_time, self._edges), (0, few), (dead_time, few)]

    @cached_property
    def _terms(self) -> tuple[Index, Index]:
        """The part and the block of each regressor but the constant."""
        terms = [
            (part, block)
            for part, (_, edges) in enumerate(self._layout(0))
            for block in range(len(edges) - 1)
            for _ in range(self.channels.logged[part].shape[1])
        ]
        return np.array(terms)[:, 0], np.array(terms)[:, 1]

    @cached_property
    def _sums(self) -> dict[int, Array]:
        """For each dead time, each block's Gram matrix of the regressors and the targets."""
        sums = {}
        for dead_time in self.dead_times:
            pairs = zip(self.channels.logged, self._layout(dead_time), strict=True)
            terms = [block_means(part, self.rows + 1 - lag, edges) for part, (lag, edges) in pairs]
            table = with_one(np.hstack([*terms, self.channels.log.changes[self.rows]]))
            pieces = np.split(table, np.searchsorted(self._block, range(1, _BLOCKS)))
            sums[dead_time] = np.array([piece.T @ piece for piece in pieces])
        return sums

    def _used(self, structure: NarxOrders) -> Index:
        return np.flatnonzero(np.append(True, self._terms[1] < structure.blocks))

    def _weights(self, structure: NarxOrders, sums: Array) -> Array:
        """For each of some Gram matrices, shape (models, regressors, outputs)."""
        used, size = self._used(structure), 1 + len(self._terms[0])
        ridges = np.append(_RIDGE, np.where(self._terms[0] < 2, _RIDGE, structure.ridge))[used]
        gram = sums[:, used[:, None], used] + len(self.rows) * np.diag(ridges)
        weights = np.zeros((len(sums), size, sums.shape[1] - size))
        weights[:, used] = np.linalg.solve(gram, sums[:, used, size:])
        return weights

    @cached_property
    def _folds(self) -> dict[int, Array]:
        return {k: s.reshape(-1, _FOLDS, *s.shape[1:]).sum(0) for k, s in self._sums.items()}

    def _without_folds(self, structure: NarxOrders) -> Array:
        held = self._folds[structure.dead_time]
        return self._weights(structure, held.sum(0) - held)

    @cached_property
    def step_errors(self) -> dict[NarxOrders, Array]:
        """Held out, for each column, as shares of the errors of predicting no change."""
        ridges = _CURVE_RIDGES if self.channels.kind == "additive" else (_RIDGE,)
        depths = sorted({min(depth, len(self._edges) - 1) for depth in _DEPTHS})
        most, found = min(len(self.rows) / _ROWS_PER_WEIGHT, _MAX_WEIGHTS + 1), {}
        for structure in map(NarxOrders._make, product(depths, self.dead_times, ridges)):
            if len(self._used(structure)) <= most:
                weights, held = self._without_folds(structure), self._folds[structure.dead_time]
                ones = np.tile(np.eye(weights.shape[2]), (_FOLDS, 1, 1))
                misses = np.concatenate([weights, -ones], 1)
                squares = (misses * (held @ misses)).sum((0, 1)).clip(0)
                found[structure] = np.sqrt(
                    squares / (held.sum(0).diagonal()[-len(squares) :] + 1e-300)
                )
        return found

    def _narx(self, structures: list[NarxOrders], weights: Array) -> Narx:
        widths = [part.shape[1] for part in self.channels.logged]
        depth = max(s.dead_time + self._edges[s.blocks] for s in structures)
        taps = np.zeros((len(weights), depth, sum(widths), weights.shape[2]))
        for model, structure in enumerate(structures):
            for part, (lag, edges) in enumerate(self._layout(structure.dead_time)):
                own = weights[model, 1:][self._terms[0] == part]
                lengths = np.diff(edges)[: structure.blocks]
                own = own.reshape(len(edges) - 1, widths[part], taps.shape[3])[: len(lengths)]
                first = sum(widths[:part])
                taps[model, lag : lag + lengths.sum(), first : first + widths[part]] = (
                    own / lengths[:, None, None]
                ).repeat(lengths, 0)
        return Narx(self.channels, taps, weights[:, 0])

    def fitted(self, structures: list[NarxOrders], random: np.random.Generator) -> Narx:
        """The first structure on all rows, and each other on a Bayesian bootstrap of the blocks."""
        shares = random.exponential(size=(len(structures), _BLOCKS))
        shares[0] = 1
        weights = [
            self._weights(s, np.tensordot(share, self._sums[s.dead_time], 1)[None])[0]
            for s, share in zip(structures, shares, strict=True)
        ]
        return self._narx(structures, np.array(weights))

    def run_errors(self, structure: NarxOrders) -> Array:
        """As `step_errors`, of forecasts from the logged actions alone."""
        log, picked = self.channels.log, slice(None, None, len(self.rows) // _ORIGINS + 1)
        driven, given = log.data.normaliser.driven, log.data.normaliser.exogenous
        heads, folds = self.rows[picked], self._block[picked] % _FOLDS
        narx = self._narx([structure] * _FOLDS, self._without_folds(structure))[folds]
        past, x, squares = narx.before(heads), log.x[heads], np.zeros((2, len(driven)))
        for lead in range(min(_LEAD, log.left[heads].max() + 1)):
            rows = heads + np.minimum(lead, log.left[heads])
            x[:, given] = log.x[rows][:, given]
            past, x = narx.advance(past, x, log.drives[rows], 0.0)
            counted = (lead <= log.left[heads]) & log.free[rows]
            truth = log.x[rows][:, driven] + log.changes[rows]
            misses = np.array([x[:, driven], log.x[heads][:, driven]]) - truth
            squares += (misses[:, counted] ** 2).sum(1)
        return np.sqrt(squares[0] / (squares[1] + 1e-300))


@dataclass(frozen=True)
class NarxCandidate:
    """One structure of a family."""

    family: Family
    structure: NarxOrders

    @cached_property
    def run_errors(self) -> Array:
        return self.family.run_errors(self.structure)

    @cached_property
    def errors(self) -> Array:
        """For each column, the geometric mean of its relative errors in a step and in a run."""
        both = self.family.step_errors[self.structure], self.run_errors
        return np.sqrt(np.hypot(both, RESOLUTION).prod(0))

    @property
    def score(self) -> float:
        return float(np.log(self.errors).mean())

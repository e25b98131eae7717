"""First guesses by least squares: the dead time, and a linear model of each order.

Both start from a long ARX predictor, which is consistent under feedback. The states are the
principal components of its multi-step predictions, as in predictor-based subspace identification:
Chiuso, "The role of vector autoregressive modeling in predictor-based subspace identification"
(2007).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.batches import Array, Index, with_one
from ...runtime.state_space import StateSpace
from .signals import Signals

#: The longest dead time that is looked for, in rows.
MAX_DEAD_TIME = 200
# The past is averaged over blocks that grow by this factor, so that a few reach a long way back.
_GROWTH = 1.4
# A regression has at least this many rows for each coefficient, and uses at most this many rows.
_ROWS_PER_TERM, _MAX_ROWS = 5, 6000
# Dead times whose deviance is within this of the best, and this share of the way to the worst, are
# not told apart.
_DEVIANCE, _SLACK = 6.0, 0.02
# An action follows a law if the readings of this many rows leave this share of its surprises.
_LAW_LAGS, _LAW = 4, 0.01
# A first guess of the Kalman gain need not be the steady one.
_RICCATI_STEPS = 40
#: Errors under this share of a signal's spread count as none.
NOISE_FLOOR = 1e-6


def _least_squares(terms: Array, targets: Array) -> Array:
    gram = terms.T @ terms
    return np.linalg.solve(gram + 1e-13 * len(terms) * np.eye(len(gram)), terms.T @ targets)


def block_edges(reach: int, most: int) -> Index:
    """The lags at which blocks of the past end: 0, 1, 2, 3, 4, 6, 8, 11, ..."""
    edges = np.unique(np.round(_GROWTH ** np.arange(np.log(reach + 0.5) / np.log(_GROWTH))))
    return np.append(0, edges[: max(most, 1)]).astype(int)


def block_means(values: Array, rows: Index, edges: Index) -> Array:
    """The mean of each column over each block before each row, shape (rows, blocks * columns)."""
    sums = np.vstack([np.zeros_like(values[:1]), values.cumsum(0)])[rows[:, None] - edges]
    return (np.diff(sums, axis=1) / -np.diff(edges)[:, None]).reshape(len(rows), -1)


@dataclass(frozen=True)
class Predictor:
    """Regressions of the outputs on the past.

    Attributes:
        signals: The log.
        reach: The most rows to look back, and the most dead time.
        memory: The user's own limit on the dead time, if any.
    """

    signals: Signals
    reach: int
    memory: int | None = None

    @cached_property
    def _edges(self) -> Index:
        s = self.signals
        width = s.outputs.shape[1] + s.actions.shape[1] + s.disturbances.shape[1]
        return block_edges(self.reach, len(s) // (2 * _ROWS_PER_TERM * width))

    def _rows(self, dead_time: int) -> Index:
        return np.flatnonzero(self.signals.age >= self._edges[-1] + dead_time)

    @property
    def longest(self) -> int:
        """The most dead time that is looked for."""
        return self.reach if self.memory is None else min(self.reach, self.memory)

    def require_excitation(self, names: tuple[str, ...]) -> None:
        """Refuses an action that a fixed law took from the readings, with nothing to excite it."""
        s, lags = self.signals, np.arange(min(self.reach, _LAW_LAGS) + 1)
        rows = np.flatnonzero(s.age > lags[-1])
        own, read = block_means(s.actions, rows, lags), block_means(s.outputs, rows + 1, lags)
        for name, action in zip(names, s.actions[rows].T, strict=True):
            alone, given = (
                np.std(action - terms @ _least_squares(terms, action))
                for terms in (with_one(own), with_one(np.hstack([own, read])))
            )
            if (
                len(rows) > _ROWS_PER_TERM * (own.shape[1] + read.shape[1])
                and given + NOISE_FLOOR < _LAW * alone
            ):
                raise ValueError(
                    f"The action {name!r} follows from the readings and their past, as under a PID "
                    "whose set-point never changed, so its effect cannot be told from the plant's "
                    "own motion. Log some set-point changes, or add noise to the action."
                )

    def dead_times(self) -> tuple[int, int]:
        """The shortest and longest delays of the actions under which ARX errs about the least."""
        s, longest = self.signals, self.longest
        rows = self._rows(longest)
        rows = rows[:: len(rows) // _MAX_ROWS + 1]
        others = with_one(block_means(np.hstack([s.outputs, s.disturbances]), rows, self._edges))

        def unexplained(values: Array) -> Array:
            return values - basis @ (basis.T @ values)

        basis, strengths, _ = np.linalg.svd(others, full_matrices=False)
        basis = basis[:, strengths > 1e-9 * strengths[0]]
        targets = unexplained(s.outputs[rows])
        deviances: dict[int, float] = {}

        def best_of(delays: Index) -> tuple[int, int]:
            for delay in set(delays.tolist()) - deviances.keys():
                terms = unexplained(block_means(s.actions, rows - delay, self._edges))
                errors = targets - terms @ _least_squares(terms, targets)
                deviances[delay] = len(rows) * np.log((errors**2).mean(0) + NOISE_FLOOR**2).sum()
            least = min(deviances.values())
            slack = _DEVIANCE + _SLACK * (max(deviances.values()) - least)
            close = [delay for delay, found in deviances.items() if found <= least + slack]
            return min(close), max(close)

        coarse = np.unique(np.geomspace(1, longest + 1, 24).round().astype(int) - 1)
        found = best_of(coarse)[1]
        return best_of(np.arange(found * 3 // 4, min(found * 4 // 3 + 1, longest) + 1))

    def states(self, dead_time: int) -> tuple[Index, Array]:
        """Some rows, and their states: white, the most telling first, shape (rows, orders)."""
        s, edges, delayed = self.signals, self._edges, self.signals.delayed(dead_time)
        rows = self._rows(dead_time)
        # Each lead is regressed on the past and on the inputs up to it, which are then left out.
        leads = edges[edges < max(self.reach // 2, 2)]
        last = np.minimum(rows + leads[-1], len(s) - 1)
        heads = rows[s.age[last] == s.age[rows] + leads[-1]]
        heads = heads[:: len(heads) // _MAX_ROWS + 1]
        inputs = np.hstack([delayed, s.disturbances])
        everything = np.hstack([s.outputs, inputs])
        past, weights = block_means(everything, heads, edges), []
        for lead in leads:
            terms = with_one(past)
            if lead:
                between = np.append(edges[edges < lead], lead)
                terms = np.hstack([terms, block_means(inputs, heads + lead, between)])
            weights.append(_least_squares(terms, s.outputs[heads + lead])[1 : 1 + past.shape[1]])
        predictions = block_means(everything, rows, edges) @ np.hstack(weights)
        axes = np.linalg.svd(predictions - predictions.mean(0), full_matrices=False)[0]
        return rows, axes * np.sqrt(len(rows))


def realise(signals: Signals, rows: Index, states: Array, dead_time: int) -> StateSpace:
    """The linear model that best steps the given states, shape (rows, n), from row to row."""
    terms = with_one(np.hstack([states, signals.disturbances[rows]]))
    sensor = _least_squares(terms, signals.outputs[rows])
    innovations, actions = signals.outputs[rows] - terms @ sensor, signals.delayed(dead_time)[rows]
    pairs = np.flatnonzero(np.diff(rows) == 1)
    regressors = np.hstack([terms, actions])[pairs]
    weights = _least_squares(regressors, states[pairs + 1])
    drift, b = np.split(weights.T, [terms.shape[1]], axis=1)
    residuals = np.hstack([states[pairs + 1] - regressors @ weights, innovations[pairs]])
    n = len(drift)
    covariance = residuals.T @ residuals / len(pairs) + NOISE_FLOOR**2 * np.eye(residuals.shape[1])
    a, c = drift[:, 1 : 1 + n], sensor.T[:, 1 : 1 + n]
    return StateSpace.linear(drift, b, sensor.T, kalman_gain(a, c, covariance), dead_time)


def kalman_gain(a: Array, c: Array, covariance: Array) -> Array:
    """K, given the joint covariance of the process noise and the sensors' noise.

    It is found by the Riccati recursion, which has an answer even for an undetectable mode.
    """
    n, both = len(a), np.vstack([a, c])
    spread = np.eye(n)
    for _ in range(_RICCATI_STEPS):
        joint = both @ spread @ both.T + covariance
        k = np.linalg.solve(joint[n:, n:], joint[n:, :n]).T
        spread = joint[:n, :n] - k @ joint[n:, :n]
        spread = (spread + spread.T) / 2
    return k

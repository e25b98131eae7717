"""First guesses by least squares: a linear model of each order.

The states are the principal components of a long ARX predictor's multi-step predictions, as in
Chiuso, "The role of vector autoregressive modeling in predictor-based subspace identification"
(2007).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.batches import Array, Index, with_one
from ...numerics.least_squares import least_squares, residuals
from ...numerics.riccati import steady_covariance
from ...runtime.state_space import StateSpace
from ..lags import MAX_ROWS, NOISE_FLOOR, ROWS_PER_TERM, LagSearch, block_means
from .signals import Signals

# Rows of the past in the test for a fixed feedback law: enough for a filtered PID.
_LAW_LAGS = 4
# Share of an action's error, given its own past, that the readings must leave for it to count as
# excited. A fixed law leaves only rounding.
_LAW_RESIDUAL = 0.01
# The share of that error's variance that the readings must explain, beyond chance, for feedback.
_FEEDBACK = 0.05
# What chance explains at most, as a multiple of its mean.
_CHANCE = 3.0
# The share of an action's spread from which that error is more than a smooth signal's.
_ROUGH = 0.1


@dataclass(frozen=True)
class Predictor(LagSearch):
    """The same regressions, for the states of a first guess."""

    @cached_property
    def _action_errors(self) -> tuple[Array, Array, float]:
        """Of each action, given its own past and then the readings too; and what chance removes."""
        s, lags = self.signals, np.arange(min(self.reach, _LAW_LAGS) + 1)
        rows = np.flatnonzero(s.age > lags[-1])
        own, read = block_means(s.actions, rows, lags), block_means(s.outputs, rows + 1, lags)
        both = np.hstack([own, read])
        if len(rows) <= ROWS_PER_TERM * both.shape[1]:
            return np.ones(s.actions.shape[1]), np.ones(s.actions.shape[1]), 1.0
        alone, given = (residuals(with_one(terms), s.actions[rows]).std(0) for terms in (own, both))
        return alone, given, _CHANCE * read.shape[1] / len(rows)

    @property
    def shows_dithered_feedback(self) -> bool:
        """Granger's test, on actions that their own past leaves unsure.

        The readings help to foretell a smooth test signal too, since they remember more of it.
        """
        alone, given, chance = self._action_errors
        is_rough = alone > _ROUGH * self.signals.actions.std(0)
        return bool((is_rough & (given**2 < (1 - _FEEDBACK - chance) * alone**2)).any())

    def require_excitation(self, names: tuple[str, ...]) -> None:
        """Refuses an action that a fixed law took from the readings, with nothing to excite it."""
        for name, alone, given in zip(names, *self._action_errors[:2], strict=True):
            if given + NOISE_FLOOR < _LAW_RESIDUAL * alone:
                raise ValueError(
                    f"The action {name!r} follows from the readings and their past, as under a PID "
                    "whose set-point never changed, so its effect cannot be told from the plant's "
                    "own motion. Log some set-point changes, or add noise to the action. If each "
                    "row holds the readings that its action led to, shift the action up by a row."
                )

    def states(self, dead_time: int) -> tuple[Index, Array]:
        """Some rows, and their states: white, the most telling first, shape (rows, orders)."""
        s, edges, delayed = self.signals, self._edges, self.signals.delayed(dead_time)
        rows = self._rows(dead_time)
        # Each lead is regressed on the past and on the inputs up to it, which are then left out.
        leads = edges[edges < max(self.reach // 2, 2)]
        last = np.minimum(rows + leads[-1], len(s) - 1)
        heads = rows[s.age[last] == s.age[rows] + leads[-1]]
        heads = heads[:: len(heads) // MAX_ROWS + 1]
        inputs = np.hstack([delayed, s.disturbances])
        everything = np.hstack([s.outputs, inputs])
        past, weights = block_means(everything, heads, edges), []
        for lead in leads:
            terms = with_one(past)
            if lead:
                between = np.append(edges[edges < lead], lead)
                terms = np.hstack([terms, block_means(inputs, heads + lead, between)])
            weights.append(least_squares(terms, s.outputs[heads + lead])[1 : 1 + past.shape[1]])
        predictions = block_means(everything, rows, edges) @ np.hstack(weights)
        axes = np.linalg.svd(predictions - predictions.mean(0), full_matrices=False)[0]
        return rows, axes * np.sqrt(len(rows))


def realise(signals: Signals, rows: Index, states: Array, dead_time: int) -> StateSpace:
    """The linear model that best steps the given states, shape (rows, n), from row to row."""
    terms = with_one(np.hstack([states, signals.disturbances[rows]]))
    sensor = least_squares(terms, signals.outputs[rows])
    innovations, actions = signals.outputs[rows] - terms @ sensor, signals.delayed(dead_time)[rows]
    pairs = np.flatnonzero(np.diff(rows) == 1)
    regressors = np.hstack([terms, actions])[pairs]
    weights = least_squares(regressors, states[pairs + 1])
    drift, b = np.split(weights.T, [terms.shape[1]], axis=1)
    errors = np.hstack([states[pairs + 1] - regressors @ weights, innovations[pairs]])
    n = len(drift)
    covariance = errors.T @ errors / len(pairs) + NOISE_FLOOR**2 * np.eye(errors.shape[1])
    a, c = drift[:, 1 : 1 + n], sensor.T[:, 1 : 1 + n]
    return StateSpace.linear(drift, b, sensor.T, kalman_gain(a, c, covariance), dead_time)


def kalman_gain(a: Array, c: Array, covariance: Array) -> Array:
    """The steady K, given the joint covariance of the process noise and the sensors' noise."""
    n = len(a)
    process, cross, sensor = covariance[:n, :n], covariance[:n, n:], covariance[n:, n:]
    shown = np.linalg.solve(sensor, cross.T).T  # What a reading shows of the process noise.
    rest = process - shown @ cross.T
    spread = steady_covariance(a - shown @ c, c, (rest + rest.T) / 2, sensor)
    return np.linalg.solve(c @ spread @ c.T + sensor, (a @ spread @ c.T + cross).T).T

"""Sets a controller's monitor by what the log showed of the model's errors."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from ..identification.stretches import ages, rows_left
from ..numerics.batches import Array, Mask
from ..plants.base import FittedPlant
from ..runtime.monitor import CALM, SETTLING, Evidence, Forecasts, Monitor
from ..signals.columns import Columns
from ..signals.transitions import Transitions

# The most logged rows that set a monitor: a budget.
_ROWS = 10_000
# The most of them in one run. Runs go side by side, so this bounds the time.
_RUN = 250
#: The quantile of the errors' sizes that is taken for their usual one. Loads' jumps lie above it.
USUAL = 0.8
# The least usual error, as a share of a sensor's RMS change in a row: for a log without noise.
_LEAST_ERROR = 0.03
# The factor on the most that the log showed, from which an error or its evidence is a fault.
_MARGIN = 1.5
# The least log likelihood ratio for an alarm, however quiet the log was.
_LEAST_EVIDENCE = 13.0
# The same in the test for larger errors, which a spike or a large load's jump must not pass.
_LEAST_LOUDER = 50.0
# The test for more gain is for twice the gain, plus this many times the model's error. A nonlinear
# plant's gain differs that much from place to place.
_EXCESS = 20.0
# The usual errors by which a stuck sensor should have moved, at least.
_LEAST_TRAVEL = 10.0
# The same in the steps of a quantised sensor.
_LEAST_STEPS = 3.0
# Standard deviations from a column's mean beyond which a value may be a marker.
_REACH = 60.0


class Replay(NamedTuple):
    """A forecaster's errors on runs of a log, time first.

    Attributes:
        errors: As `Forecasts.errors` gives them, shape (steps, runs, 1 + twins, sensors).
        changes: Of the readings, shape (steps, runs, sensors).
        rows: The logged row that each step is, or -1 past the end of its run.
    """

    errors: Array
    changes: Array
    rows: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, monitor: Monitor, rows: Transitions, length: int, most: int) -> Self:
        """On up to ``most`` rows, in runs of up to ``length`` that are spread over the log."""
        columns, rows = monitor.forecaster.columns, rows[~rows.terminals]
        age, left = ages(rows).cpu().numpy(), rows_left(rows).cpu().numpy() + 1
        heads = np.flatnonzero(age % length == 0)
        heads = heads[:: -(-len(rows) // most)]
        # One long run among many short ones must not make them all that long.
        steps = np.arange(min(left[heads].max(), length, 2 * most // len(heads)))[:, None]
        index, is_logged = heads + np.minimum(steps, left[heads] - 1), steps < left[heads]
        before, after = (_observations(columns, s) for s in (rows.states, rows.next_states))
        actions = rows.actions.cpu().numpy()
        forecasts = Forecasts(monitor, before[heads], actions[heads - (age[heads] > 0)])
        errors = []
        for step, (own, is_on) in enumerate(zip(index, is_logged, strict=True)):
            found = forecasts.errors(after[own], actions[own])
            errors.append(np.where(is_on[:, None, None] & np.isfinite(found), found, 0))
            forecasts.take_in(after[own], errors[-1], np.full(len(own), step < SETTLING / CALM))
        changes = (after - before)[index][..., monitor.sensors]
        return cls(np.array(errors), changes, np.where(is_logged, index, -1))

    @property
    def settled(self) -> Mask:
        """The steps after the forecaster has settled, or the later ones of short runs."""
        is_logged = self.rows >= 0
        firsts = np.minimum(SETTLING // 2, is_logged.sum(0) // 2)
        return is_logged & (np.arange(len(is_logged))[:, None] >= firsts)


def _observations(columns: Columns, states: Tensor) -> Array:
    return columns.restore(states).cpu().numpy()


def fit_monitor(plant: FittedPlant) -> Monitor | None:
    """None for a kind of plant that has no forecaster, or that kept no log."""
    forecaster, log, columns = plant.forecaster, plant.log, plant.columns
    if forecaster is None or log is None or log.terminals.all():
        return None
    seen, m = _observations(columns, log.states), len(columns.action)
    twins, spread = np.ones((1, m)) if columns.choices else np.eye(m), seen.std(0)
    is_unbounded = np.isin(np.arange(len(spread)), columns.setpoints + columns.angles)
    never, doubt = np.full(len(columns.sensors), np.inf), min(plant.error, 1.0)
    monitor = Monitor(
        forecaster=forecaster,
        deaf=np.vstack([np.zeros(m), twins]) > 0,
        play=plant.play,
        centre=seen.mean(0),
        reach=np.where(is_unbounded | (np.ptp(seen, axis=0) == 0), np.inf, _REACH * spread),
        noise=never,
        spike=never,
        travel=never,
        gains=(gains := np.array([0, -1, 2 + _EXCESS * doubt])),
        thresholds=np.full(len(gains) * len(twins) + len(never), np.inf),
    )
    return _calibrated(monitor, Replay.of(monitor, log, _RUN, _ROWS), seen[:, monitor.sensors])


def _calibrated(monitor: Monitor, replay: Replay, readings: Array) -> Monitor:
    """A sensor that never moved in the log is not judged, nor one with two values called stuck."""
    sizes, changes = np.abs(replay.errors[replay.settled][:, 0]), replay.changes[replay.rows >= 0]
    moved = np.sqrt((changes**2).mean(0))
    noise = np.maximum(np.quantile(sizes, USUAL, axis=0), _LEAST_ERROR * moved)
    monitor = replace(monitor, noise=np.where(moved > 0, noise, np.inf))
    evidence = Evidence(monitor, replay.rows.shape[1])
    most, travel = np.zeros_like(monitor.thresholds), np.zeros_like(noise)
    for errors, repeats in zip(replay.errors, replay.changes == 0, strict=True):
        evidence.weigh(errors, repeats)
        most = np.maximum(most, evidence.changes.max(0))
        travel = np.maximum(travel, np.abs(evidence.unmoved).max(0))
    step = np.where(changes != 0, np.abs(changes), np.inf).min(0)
    travel = np.max([_MARGIN * travel, _LEAST_TRAVEL * noise, _LEAST_STEPS * step], 0)
    least = np.repeat([_LEAST_EVIDENCE, _LEAST_LOUDER], [len(most) - len(noise), len(noise)])
    return replace(
        monitor,
        spike=np.maximum(_MARGIN * sizes.max(0), _LEAST_TRAVEL * monitor.noise),
        travel=np.where(step < np.ptp(readings, axis=0), travel, np.inf),
        thresholds=np.maximum(_MARGIN * most, least),
    )

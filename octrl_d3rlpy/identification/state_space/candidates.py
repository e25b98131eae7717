"""The fits that compete: linear ones of each order and dead time, and nonlinear ones from those.

Every search has a fixed budget of steps, so the result never depends on the speed of the machine.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...numerics.batches import Array, Index, Mask
from .parameters import Nonlinearities
from .prediction_error import Criterion, Estimate, minimise
from .signals import Signals
from .subspace import Predictor, kalman_gain, realise

#: The most states: a budget. With more, a fit takes minutes.
MAX_ORDER = 16
# Share of the one-step error that each further state must remove, however long the log is.
_GAIN_PER_STATE = 0.001
# Deviance that each further state must gain for each segment, whose first state it is free to fit.
_DEVIANCE_PER_SEGMENT = 1.5
# Levenberg-Marquardt steps of a linear fit: a budget.
_LINEAR_STEPS = 8
# Levenberg-Marquardt steps of a fit of the innovation gain K alone: a budget.
_GAIN_STEPS = 3
# Readings times weights up to which a fit gets its whole budget of steps; a larger one gets fewer.
_USUAL_WORK = 8e5
# Hidden units for each nonlinear sensor. More follow a finer curve, and need a longer log.
_SENSOR_UNITS = 4
# Hidden units of nonlinear dynamics, with the same trade-off.
_DRIFT_UNITS = 6
# Spectral radius from which a linear fit is of an unstable plant. Below it, a nonlinear fit keeps
# its linear part stable.
_UNSTABLE = 1.01
# Sensor noise variances, in mean squared steps of the slowest state, whose Kalman gains are the
# first guesses of K: from trusting the sensors to trusting the model.
_NOISE_SHARES = (1e-4, 1e-1, 1e2, 1e5)
#: Rows in each free run of an output-error fit: long enough to show a steady state.
FREE_RUN = 512


@dataclass(frozen=True)
class Fitter:
    """Fits models to one log.

    Attributes:
        predictor: Holds the log, and gives the first guesses.
        dead_time: In rows, if it is known.
        seed: Of the hidden units' first directions.
    """

    predictor: Predictor
    dead_time: int | None
    seed: int
    _states: dict[int, tuple[Index, Array]] = field(default_factory=dict)

    @property
    def signals(self) -> Signals:
        return self.predictor.signals

    @cached_property
    def _dead_times(self) -> list[int]:
        known = self.dead_time
        return sorted({0, *self.predictor.dead_times()}) if known is None else [known]

    @cached_property
    def _longest(self) -> int:
        """The most dead time that may be tried."""
        longest = max(self._dead_times)
        return (
            longest
            if self.dead_time is not None
            else min(longest * 3 // 2 + 2, self.predictor.longest)
        )

    @cached_property
    def usable(self) -> Mask:
        """The rows whose action is known under every dead time that may be tried."""
        return self.signals.age >= self._longest

    @cached_property
    def one_step(self) -> Criterion:
        return Criterion(self.signals, self.usable)

    def penalised(self, estimate: Estimate) -> float:
        """Schwarz's criterion of a one-step fit, with Akaike's for the segments' first states."""
        rows, segments = self.one_step.count, self.one_step.segments[0].shape[1]
        per_state = _DEVIANCE_PER_SEGMENT * segments + 2 * _GAIN_PER_STATE * rows
        penalty = np.log(rows) * estimate.degrees_of_freedom + per_state * estimate.model.order
        return estimate.deviance + penalty

    def improved(self, start: Estimate, steps: int, free_run: int = 0) -> Estimate:
        criterion = replace(self.one_step, free_run=free_run) if free_run else self.one_step
        work = criterion.count * len(start.model.sensor) * start.parameters.slices[-1].stop
        return minimise(criterion, start, max(round(steps * min(_USUAL_WORK / work, 1)), 3))

    def _linear(self, order: int, dead_time: int) -> Estimate:
        if dead_time not in self._states:
            self._states[dead_time] = self.predictor.states(dead_time)
        rows, found = self._states[dead_time]
        states = np.zeros((len(self.signals), order))
        states[rows, : found.shape[1]] = found[:, :order]
        start = Estimate(
            realise(self.signals, rows, states[rows], dead_time), Nonlinearities(), states
        )
        return self.improved(start, _LINEAR_STEPS)

    def linear_fits(self, order: int | None, least: int = 1) -> Iterator[Estimate]:
        """The best one-step fit of the given order, or of each in turn."""
        sensors, dead_times = self.signals.outputs.shape[1], self._dead_times
        for size in [order] if order else range(least, MAX_ORDER + 1):
            best = min((self._linear(size, delay) for delay in dead_times), key=self.penalised)
            yield (best := self.retimed(best, _LINEAR_STEPS) if size >= sensors else best)
            if size > sensors:  # More states could only hide the dead time.
                dead_times = [best.model.dead_time]

    def retimed(self, estimate: Estimate, steps: int) -> Estimate:
        """Moves the dead time for as long as the one-step fit improves."""
        for direction in (-1, 1) if self.dead_time is None else ():
            first, stride = estimate, direction * (1 + estimate.model.dead_time // 16)
            while 0 <= (dead_time := estimate.model.dead_time + stride) <= self._longest:
                start = estimate.afresh(model=replace(estimate.model, dead_time=dead_time))
                if not (trial := self.improved(start, steps)).deviance < estimate.deviance:
                    break
                estimate = trial
            if estimate is not first:
                break
        return estimate

    def with_units(self, linear: Estimate, structure: Nonlinearities, draw: int) -> Estimate:
        """A start for a nonlinear fit: the linear model, and hidden units that do nothing yet."""
        start, random = linear.whitened(self.usable), np.random.default_rng([self.seed, draw])
        model, z = start.model, np.hstack([start.states, self.signals.disturbances])[self.usable]
        sensed, n = model.sensor[:, 1:], model.order
        sensor_units = _SENSOR_UNITS * len(sensed) if structure.sensor else 0
        count = _DRIFT_UNITS if structure.drift else sensor_units
        # Each unit bends at a quantile of what a sensor reads, of how that changes, or of a mix.
        changing = sensed[:, :n] @ (model.drift[:, 1:] - np.eye(n, z.shape[1]))
        others = [changing, random.normal(size=sensed.shape)] if structure.drift else []
        kinds = np.vstack([sensed, *others])
        directions, levels = np.resize(kinds, (count, z.shape[1])), np.arange(count) // len(kinds)
        along, shares = directions @ z.T, (levels + 0.5) / (levels.max(initial=0) + 1)
        centres = np.array(list(map(np.quantile, along, shares)))
        units = np.column_stack([-centres, directions]) / (along.std(1)[:, None] + 1e-9)
        keep_stable = count > 0 and model.spectral_radius < _UNSTABLE
        return start.afresh(
            model=model.with_units(units), structure=structure, keep_stable=keep_stable
        )

    def mean_tangent(self, estimate: Estimate) -> tuple[Array, Array, Array]:
        """A, B and C of a model, averaged along the log."""
        model, s = estimate.model, self.signals
        along = estimate.states, s.delayed(model.dead_time), s.disturbances
        return model.mean_tangent(*(part[self.usable] for part in along))

    def far_sighted(self, start: Estimate, steps: int) -> Estimate:
        """Fits to free runs, and then K alone to the one-step errors."""
        estimate = self.improved(start.afresh(), steps, FREE_RUN)
        if not np.isfinite(estimate.deviance):
            return estimate
        model, (index, valid) = estimate.model, self.one_step.segments
        a, _, c = self.mean_tangent(estimate)
        moves = (np.diff(estimate.states[index], axis=0)[valid[1:]] ** 2).mean(0) + 1e-12

        def guess(share: float) -> Estimate:
            k = kalman_gain(a, c, np.diag(np.append(moves, np.full(len(c), share * moves.min()))))
            return minimise(
                self.one_step, estimate.afresh(model=replace(model, innovation_gain=k)), 0
            )

        best = min(map(guess, _NOISE_SHARES), key=self.penalised)
        return minimise(self.one_step, best, _GAIN_STEPS, only_gain=True)

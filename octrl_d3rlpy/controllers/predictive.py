"""A Kalman filter, a predictor across the dead time, and a planner."""

from collections import deque

import numpy as np

from ..identification.state_space.model import FAR
from ..numerics.batches import Array, times
from ..observers.kalman import Belief, Correction
from ..policies.predictive import Plan, PredictivePolicy, Situation
from .base import BatchController

# A reading this many spreads from the one before is a spike, unless the next confirms it.
_SPIKE = 6.0
# Newton steps to the steady state in which a run is taken to begin.
_REST_STEPS = 8
# Given the action now applied, a plant is at rest to within this share of its logged motion.
_UNREST = 0.02


class PredictiveController(BatchController):
    """The filter sees the actions that were really applied, so nothing winds up."""

    def __init__(self, policy: PredictivePolicy, action: Array | None = None) -> None:
        scales = policy.plant.scales
        bounds = policy.problem.bounds_array
        super().__init__(bounds, policy.requirements.changes(len(policy.price)), action)
        self._policy, self._scales, self._model = policy, scales, policy.plant.model
        self._correction: Correction | None = None
        self._plan: Plan | None = None
        self._rows = np.full((1, len(scales.centre)), np.nan)  # The last value of each column.
        self._raw = self._rows  # The last row as it came.
        self._pending: deque[Array] = deque()  # The drives that are still on their way.

    def _act(self, observations: Array) -> Array:
        policy, scales = self._policy, self._scales
        rows = scales.near(scales.normalise(observations), self._rows)
        rows[~(np.abs(rows) < FAR)] = np.nan
        leaps = np.abs(scales.outputs(rows - self._raw)) > _SPIKE
        self._raw = rows
        rows = scales.with_outputs(rows, np.where(leaps, np.nan, scales.outputs(rows)))
        self.missing = np.any(np.isnan(rows), axis=1)
        earlier, self._rows = self._rows, np.where(np.isnan(rows), self._rows, rows)
        readings, known = scales.outputs(rows), np.nan_to_num(self._rows)
        previous = None if self.previous is None else scales.normalise_actions(self.previous)
        waiting = np.full((len(rows), len(policy.price)), np.nan)
        if self._correction is None or previous is None:
            if np.isnan(readings).all():
                return waiting
            belief, resting = self._at_rest(readings, known, previous)
            self._pending = deque([self._model.drive(resting)] * self._model.dead_time)
        else:
            self._pending.append(self._model.drive(resting := previous))
            disturbances = scales.disturbances(np.nan_to_num(earlier))
            belief = policy.kalman.predict(self._correction, self._pending.popleft(), disturbances)
        try:
            self._correction = policy.kalman.correct(belief, readings, scales.disturbances(known))
            now = self._situation(self._correction, known, previous)
            plan = policy.following(now, self._plan) if self._plan else policy.settled(now, resting)
        except np.linalg.LinAlgError:
            plan = Plan(waiting, waiting)
        if not np.isfinite(plan.states).all():  # Start again from the next reading.
            self._correction = self._plan = None
            return waiting
        self._plan, self.beyond_limits = plan, policy.breaks_limits(now, plan)
        unwished = np.isnan(self._rows[:, scales.columns.setpoints]).any(1, keepdims=True)
        return np.where(unwished, np.nan, scales.denormalise_actions(plan.actions[:, 0]))

    def _situation(self, correction: Correction, rows: Array, previous: Array | None) -> Situation:
        (x, load, offset), kick = self._policy.kalman.split(correction.belief.mean), correction.kick
        disturbances = self._scales.disturbances(rows)
        for drive in self._pending:
            x = self._model.step(self._model.features(x, disturbances), drive + load) + kick
            kick = np.zeros_like(kick)
        return Situation(x, kick, load, offset, rows, previous)

    def _at_rest(self, readings: Array, rows: Array, action: Array | None) -> tuple[Belief, Array]:
        """The steady state that explains the first readings, and the action that holds it.

        If the action is known, a load makes up the difference. If not, there is taken to be none.
        """
        kalman, model, anchors = self._policy.kalman, self._model, self._policy.plant.anchors
        disturbances, n, seen = self._scales.disturbances(rows), model.order, np.isfinite(readings)
        unknown = np.full((len(rows), len(model.gain)), np.nan)
        nearest = anchors.nearest(readings, unknown if action is None else action, disturbances)
        u = (
            anchors.rows[nearest, readings.shape[1] :][:, : len(model.gain)]
            if action is None
            else action
        )
        guess = mean = np.hstack(
            [anchors.states[nearest], np.zeros((len(rows), len(kalman.drift)))]
        )
        for _ in range(_REST_STEPS):
            x, load, offset = kalman.split(mean)
            features = model.features(x, disturbances)
            tangent, c = (
                model.tangent(features, model.drive(u) + load),
                model.output_slopes(features)[0],
            )
            moving = np.concatenate([tangent.state - np.eye(n), tangent.drive @ kalman.on_drive], 2)
            sensed = (
                np.concatenate([c, np.tile(kalman.on_output, (len(c), 1, 1))], 2) * seen[..., None]
            )
            misses = np.hstack(
                [x - tangent.arrival, np.nan_to_num(readings - model.output(features) - offset)]
            )
            change = times(np.linalg.pinv(np.concatenate([moving, sensed], 1), 1e-9), misses)
            # A long step would leave the part of a nonlinear model that the log supports.
            mean = mean + change / (
                1 if model.is_linear else np.abs(change[:, :n]).max(1, keepdims=True).clip(1)
            )
        doubt = (mean - guess)[:, :, None] * (mean - guess)[:, None]
        doubt[:, :n, :n] += anchors.covariance
        if action is None:
            u = (u + kalman.split(mean)[1] / model.drive_slope(u)).clip(*self._policy.bounds)
            mean[:, n:] *= ~kalman.on_drive.any(0)
            doubt[:, n:], doubt[:, :, n:] = 0, 0
        return Belief(
            mean, self._policy.loads.covariance + doubt * (1 if action is None else _UNREST**2)
        ), u

"""A Kalman filter, a predictor across the dead time, and a planner."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..numerics.affine import Affine
from ..numerics.batches import Array, Mask, clipped, every, some, times
from ..observers.kalman import Belief, Correction, KalmanFilter, LinearKalmanFilter
from ..signals.columns import Columns
from .actions import ActionSet
from .anchors import Anchors
from .batch_controller import BatchController
from .condensed import Condensed
from .delays import DelayLine
from .levels import Levels
from .planner import InitialCondition, Loads, Plan, Planner
from .preview import timeline
from .scales import Scales
from .state_space import FAR

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: Spreads from the reading before, beyond which one is a spike unless the next confirms it.
SPIKE = 6.0
#: Spreads from the log's mean, beyond which a first angle may have been counted from another turn.
ASTRAY = 4.0
#: Newton steps to the steady state in which a run is taken to begin: a budget.
REST_STEPS = 8
#: The share of the largest singular value under which those steps leave a direction alone: a guard
#: against rounding.
RANK_TOLERANCE = 1e-9
#: The filter's first doubt if the action now applied is known, as a share of the spread of the
#: logged states: the plant is then taken to be nearly at rest.
UNREST = 0.02
#: The share of a sensor's logged range by which a reading may pass it before it is off the data.
EDGE = 0.15
#: Spreads beyond the sensors from which a set-point is drawn in, or it would outweigh their limits.
PULL = 4.0
# Spreads past a limit that are reported as no breach, being within the slack of its price.
_BREACH_TOLERANCE = 0.02


@dataclass(frozen=True)
class Predictive:
    """What the controllers of one planner share.

    Attributes:
        noise: The variance of each sensor's one-step error.
        bounds: The lowest and the highest actions in the user's units, shape (2, m).
        max_change: Of each action in a step, likewise; infinite if it is free.
        ends: The limits on each column of an observation, likewise; shape (2, columns).
        levels: Of the actions that have only a few; the planner is then a `StagedPlanner`.
    """

    planner: Planner
    noise: Array
    loads: Loads
    anchors: Anchors
    bounds: Array
    max_change: Array
    ends: Array
    levels: Levels | None = None

    @property
    def scales(self) -> Scales:
        return self.planner.cost.scales

    @property
    def columns(self) -> Columns:
        return self.scales.columns

    @cached_property
    def kalman(self) -> KalmanFilter:
        loads, model = self.loads, self.planner.model
        parts = model, self.noise, loads.on_drive, loads.on_output, loads.drift
        if model.is_linear:
            return LinearKalmanFilter(*parts, len(self.columns.disturbances))
        return KalmanFilter(*parts)

    @cached_property
    def predictor(self) -> Callable[..., Array]:
        """`_predicted`, as a table if the model is linear."""
        model, late = self.planner.model, self.planner.model.dead_time
        if not model.is_linear:
            return self._predicted
        sizes = model.order + len(self.loads.drift), model.order
        later = late * len(self.columns.disturbances), *[len(model.gain)] * late
        return Affine.of(self._predicted, sizes + later)

    def _predicted(
        self, mean: Array, noise_estimate: Array, disturbances: Array, *drives: Array
    ) -> Array:
        """The first four fields of an `InitialCondition`, side by side.

        It takes the filter's estimates, and what reaches the plant in each row of the dead time.
        """
        model, (x, load, offset) = self.planner.model, self.kalman.split(mean)
        given = disturbances.reshape(len(x), len(drives), len(self.columns.disturbances))
        for row, drive in enumerate(drives):
            x = model.step(model.features(x, given[:, row]), drive + load) + noise_estimate
            noise_estimate = np.zeros(x.shape)
        return np.concatenate([x, noise_estimate, load, offset], 1)

    @cached_property
    def condensed(self) -> dict[tuple[bool, bool], Condensed]:
        """By their last two fields; none unless one program gives the plan."""
        is_one = self.planner.is_linear_quadratic and self.levels is None
        kinds = product((False, True), repeat=2) if is_one else ()
        return {(free, ahead): Condensed(self.planner, free, ahead) for free, ahead in kinds}

    @cached_property
    def leaps(self) -> Array:
        """The change of each column in a row beyond which it may be a spike."""
        is_sensor = np.isin(np.arange(len(self.columns.state)), self.columns.sensors)
        return np.where(is_sensor, SPIKE, np.inf)[None]

    @cached_property
    def breaches(self) -> Array:
        """The normalised outputs beyond which a limit itself is broken, and not just its margin."""
        return self.scales.outputs(self.scales.normalise(self.ends)) + np.array(
            [[-_BREACH_TOLERANCE], [_BREACH_TOLERANCE]]
        )

    @cached_property
    def extent(self) -> Array:
        """Those beyond which the data end, shape (2, p). An angle that turns has no end."""
        logged = self.anchors.rows[:, : len(self.noise)]
        turns = np.isin(self.columns.sensors, self.columns.angles) & (
            np.ptp(logged, axis=0) * self.scales.outputs(self.scales.spread) > 2 * np.pi
        )
        margin = np.where(turns, np.inf, EDGE * np.ptp(logged, axis=0) + 1e-9)
        return np.array([logged.min(0) - margin, logged.max(0) + margin])

    @cached_property
    def leash(self) -> Array:
        """How far each set-point may go for a spread of the sensors; infinite for other columns."""
        p, matrix, columns = len(self.noise), self.planner.cost.matrix, self.columns
        leash = np.full(len(columns.state), np.inf)
        for column in columns.setpoints if len(self.planner.limited) else ():
            pulls = np.abs(matrix[:p, columns.exogenous.index(column) - len(columns.exogenous)])
            if pulls.any():
                leash[column] = max(matrix.diagonal()[pulls.argmax()] / pulls.max(), 1)
        return leash

    @property
    def can_rest(self) -> bool:
        """Whether a plant may be taken to rest under its action. Under levels alone it cycles."""
        return self.levels is None or len(self.levels.continuous) > 0

    @property
    def actions(self) -> ActionSet:
        return ActionSet(self.bounds, self.max_change, self.levels)

    def start(self, action: Array | None) -> "PredictiveController":
        return PredictiveController(self, action)


class PredictiveController(BatchController):
    """The filter sees the actions that were really applied, so nothing winds up."""

    def __init__(self, policy: Predictive, action: Array | None = None) -> None:
        super().__init__(policy.bounds, policy.max_change, action, policy.levels)
        scales = policy.scales
        self._policy, self._scales, self._model = policy, scales, policy.planner.model
        self._correction: Correction | None = None
        self._plan: Plan | None = None
        self._rows = np.full((1, len(scales.centre)), np.nan)  # The last value of each column.
        self._raw = self._rows  # The same, with its spikes.
        self._pending: DelayLine[Array] = DelayLine()  # Of drives.

    @property
    def off_data(self) -> Mask:
        return _outside(self._scales.outputs(self._rows), self._policy.extent)

    def memory(self) -> list[tuple[Array, Array | float]]:
        assert self._correction and self.previous is not None
        mean, noise_estimate = self._correction.belief.mean, self._correction.noise_estimate
        normalised = mean, noise_estimate, self._rows, *self._pending
        return [(self.previous, self._scales.action_radius), *((part, 1.0) for part in normalised)]

    def resume(self, memory: list[Array]) -> None:
        assert self._correction and self._plan
        self.previous, mean, noise_estimate, self._rows, *pending = memory
        (_, covariance), _, gain, slopes = self._correction
        covariance, gain, slopes, states, actions = (
            part[:1].repeat(len(mean), 0) for part in (covariance, gain, slopes, *self._plan)
        )
        self._correction = Correction(Belief(mean, covariance), noise_estimate, gain, slopes)
        self._plan, self._pending, self._raw = Plan(states, actions), DelayLine(pending), self._rows

    def _act(self, observations: Array) -> Array:
        policy, scales = self._policy, self._scales.batched
        readings, known, earlier = self._read(observations)
        previous = None if self.previous is None else scales.normalise_actions(self.previous)
        self.beyond_limits = _outside(readings, policy.breaches)
        disturbances = scales.disturbances(known)
        try:
            if self._correction and previous is not None:
                drive = self._pending.push(self._model.drive(resting := previous))
                given = scales.disturbances(earlier), readings, disturbances
                self._correction = policy.kalman.update(self._correction, drive, *given)
            elif np.isnan(readings).all():
                return self._waiting()
            else:
                applied = previous if policy.can_rest else None
                belief, resting = self._at_rest(readings, known, applied)
                self._pending = DelayLine.holding(self._model.drive(resting), self._model.dead_time)
                self._correction = policy.kalman.correct(belief, readings, disturbances)
            now = self._initial_condition(self._correction, known, previous)
            plan, may_breach = self._planned(now, resting)
        except np.linalg.LinAlgError:
            plan = None
        if plan is None or not every(np.isfinite(plan.states)):  # Start again from the next row.
            self._correction = self._plan = None
            self.missing = np.ones(len(known), bool)
            return self._waiting()
        self._plan, actions = plan, scales.denormalise_actions(plan.actions[:, 0])
        if may_breach and len(policy.planner.limited):
            outputs = policy.planner.outputs(now, plan.states[:, 1:])
            self.beyond_limits |= _outside(outputs, policy.breaches)
        if some(self.missing):
            actions[np.isnan(self._rows[:, scales.columns.setpoints]).any(1)] = np.nan
        return actions

    def _waiting(self) -> Array:
        return np.full((len(self._rows), len(self._model.gain)), np.nan)

    def _read(self, observations: Array) -> tuple[Array, Array, Array]:
        """The readings that are believed; and each column's last value, now and a row ago."""
        scales, earlier = self._scales.batched, self._rows
        rows = scales.normalise(observations)
        if scales.columns.angles:  # A first one that is far from the log's is taken in its turn.
            is_astray = np.isnan(earlier) & (np.abs(rows) > ASTRAY)
            rows = scales.near(rows, np.where(is_astray, 0.0, earlier))
        is_reading, changes = np.abs(rows) < FAR, np.abs(rows - self._raw)
        if every(is_reading) and every(changes <= self._policy.leaps):
            self._raw = self._rows = rows
            self.missing = np.zeros(len(rows), bool)
            return scales.outputs(rows), rows, earlier
        is_believed = is_reading & ~(changes > self._policy.leaps)
        self._raw = np.where(is_reading, rows, self._raw)
        self._rows, self.missing = np.where(is_believed, rows, earlier), ~is_believed.all(1)
        readings = scales.outputs(np.where(is_believed, rows, np.nan))
        return readings, np.nan_to_num(self._rows), np.nan_to_num(earlier)

    def _initial_condition(
        self, correction: Correction, rows: Array, previous: Array | None
    ) -> InitialCondition:
        planner, scales, late = self._policy.planner, self._scales, len(self._pending)
        line = rows[:, None]
        if self.preview is not None:
            line = timeline(scales, rows, self.preview, 1 + planner.reach)
        if len(planner.limited) and not every(np.abs(line) < PULL):  # No leash is shorter.
            most = (PULL + np.abs(scales.outputs(rows)).max(1))[:, None, None] * self._policy.leash
            line = clipped(line, -most, most)
        outlook, disturbances = None, rows[:, :0]
        if self.preview is not None:
            outlook, disturbances = planner.outlook(line), scales.disturbances(line[:, :late])
        elif scales.columns.disturbances:
            disturbances = scales.disturbances(line).repeat(late, 1)
        given = correction.noise_estimate, disturbances.reshape(len(rows), -1), *self._pending
        found, n = self._policy.predictor(correction.belief.mean, *given), self._model.order
        first = 2 * n + len(planner.price)
        parts = found[:, :n], found[:, n : 2 * n], found[:, 2 * n : first], found[:, first:]
        return InitialCondition(*parts, line[:, 0], previous, self.held, outlook)

    def _planned(self, now: InitialCondition, resting: Array) -> tuple[Plan, bool]:
        """The plan, and whether it may be beyond a limit."""
        planner, kind = self._policy.planner, (now.previous is None, now.outlook is not None)
        if condensed := self._policy.condensed.get(kind):
            return condensed.plan(now, self._plan, resting)
        if self._plan:
            return planner.following(now, self._plan), True
        return planner.settled(now, resting), True

    def _at_rest(self, readings: Array, rows: Array, action: Array | None) -> tuple[Belief, Array]:
        """The steady state that explains the first readings, and the action that holds it.

        If the action is known, a load makes up the difference. If not, there is taken to be none.
        """
        kalman, model, anchors = self._policy.kalman, self._model, self._policy.anchors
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
        for _ in range(REST_STEPS):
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
            change = times(
                np.linalg.pinv(np.concatenate([moving, sensed], 1), RANK_TOLERANCE), misses
            )
            # A long step would leave the part of a nonlinear model that the log supports.
            mean = mean + change / (
                1 if model.is_linear else np.abs(change[:, :n]).max(1, keepdims=True).clip(1)
            )
        doubt = (mean - guess)[:, :, None] * (mean - guess)[:, None]
        doubt[:, :n, :n] += anchors.covariance
        if action is None:
            u = (u + kalman.split(mean)[1] / model.drive_slope(u)).clip(
                *self._policy.planner.bounds
            )
            mean[:, n:] *= ~kalman.on_drive.any(0)
            doubt[:, n:], doubt[:, :, n:] = 0, 0
        return Belief(
            mean, self._policy.loads.covariance + doubt * (1 if action is None else UNREST**2)
        ), u


def _outside(values: Array, ends: Array) -> Mask:
    below, above = values < ends[:1], values > ends[1:]
    if not (some(below) or some(above)):
        return np.zeros(len(values), bool)
    return np.any((below | above).reshape(len(values), -1), axis=1)

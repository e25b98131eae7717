"""A controller's watch on its plant: whether it answers the actions as it did in the log.

A forecaster runs beside the controller, with a twin for each action that is deaf to that action.
The difference between the two is the action's part in the forecast. Page's CUSUM test then weighs
the errors for each way in which the plant may have changed, as in Basseville and Nikiforov,
"Detection of Abrupt Changes" (1993). The errors are taken to have heavy tails, so that a load's
jump counts for little.
"""

from dataclasses import dataclass
from functools import cached_property
from math import isnan, nan

import numpy as np

from ..numerics.batches import Array, Mask, clipped, every, some
from ..records import record
from .delays import DelayLine
from .forecasters import LOAD_RATE, Forecaster, Memory
from .valves import moved_stems

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: The degrees of freedom of the errors' Student distribution.
TAILS = 3.0
#: The share of an action's part in a forecast by which a healthy plant may differ from the model.
TOLERANCE = 0.2
#: The share of that allowance's square which is left after a row.
FADING = 0.7
#: The factor on the errors' size in the test for any other change.
LOUDER = 4.0
#: Evidence stops at this many times its threshold, so that an alarm ends soon after its cause.
CEILING_SHARE = 1.5
#: The share of evidence short of an alarm that is lost in a row, so that no slight misfit adds up.
FORGETTING = 1 / 64
#: The most rows for which a forecaster may settle, after a start or a gap in the readings.
SETTLING = 64
#: Each row with usual errors counts as this many of those.
CALM = 8
#: The fewest rows in which a stuck sensor has repeated its reading.
REPEATS = 3
#: The share of the largest sum of errors in an alarm under which the plant has made that up.
REPAID = 0.25
#: Beyond this many times its reach a value is never a reading.
ABSURD = 16.0


@record("Monitor")
@dataclass(frozen=True)
class Monitor:
    """What the log showed of a forecaster's errors, in the user's units.

    Attributes:
        deaf: Which actions each twin does not hear, shape (1 + twins, m). The first row, of zeros,
            is the forecaster itself. A twin takes those to stay as they first were.
        play: How far each action may move before its valve does, and how far short that then
            stops; shape (2, m). Both are 0 unless it sticks.
        centre: Of each column of an observation.
        reach: How far from that a value may be a marker for a missing one.
        noise: The usual size of each sensor's error.
        spike: An error beyond this is believed only if the next row's is too.
        travel: By how much the model may expect a sensor to move while that stands still.
        gains: The factors on an action's effect that are tested for.
        thresholds: Of the evidence for each of those on each twin's actions in turn; and then for
            larger errors in each sensor.
    """

    forecaster: Forecaster
    deaf: Array
    play: Array
    centre: Array
    reach: Array
    noise: Array
    spike: Array
    travel: Array
    gains: Array
    thresholds: Array

    @cached_property
    def sensors(self) -> list[int]:
        return list(self.forecaster.columns.sensors)

    @cached_property
    def angles(self) -> Mask:
        """Which sensors are."""
        return np.isin(self.sensors, self.forecaster.columns.angles)

    @cached_property
    def rivals(self) -> Array:
        """Maps the errors of the forecaster and its twins to each action's part in the forecast.

        Further rows give the errors under no change, under each of `gains` on each twin's actions,
        and as a share of louder ones.
        """
        own, *twins = np.eye(len(self.deaf))
        parts = np.array(twins) - own
        changed = (own + (1 - gain) * parts for gain in self.gains)
        return np.vstack([parts, own, *changed, own / LOUDER])

    @cached_property
    def contrasts(self) -> tuple[Array, Array]:
        """The slopes and the constants of the log likelihood ratios in those errors' surprises."""
        p, count = len(self.noise), len(self.thresholds) - len(self.noise)
        gains = (TAILS + 1) / 2 * np.vstack([np.ones(count + 1), -np.eye(count + 1)])
        slopes = np.hstack([gains[:, :-1].repeat(p, 0), np.kron(gains[:, -1:], np.eye(p))])
        return slopes, np.repeat([0, -np.log(LOUDER)], [count, p])[None]


class Forecasts:
    """A forecaster and its twins under way on a batch of plants, from complete first rows."""

    def __init__(self, monitor: Monitor, observations: Array, actions: Array | None) -> None:
        self._monitor, self._forecaster = monitor, monitor.forecaster
        self._count, self._sensors = len(monitor.deaf), np.array(monitor.sensors)
        self._has_play, self._has_angles = monitor.play.any(), monitor.angles.any()
        if actions is None:
            actions = self._forecaster.likely_actions(observations)
        self._stems, self._firsts = actions, actions.repeat(self._count, 0)
        self._deaf = np.tile(monitor.deaf, (len(actions), 1))
        heard = self._heard(actions)
        self._memory: Memory = self._forecaster.begin(observations.repeat(self._count, 0), heard)
        self._pending = DelayLine.holding(heard, self._forecaster.dead_time)

    def _heard(self, actions: Array) -> Array:
        if self._has_play:
            actions = self._stems = moved_stems(self._stems, actions, *self._monitor.play)
        return np.where(self._deaf, self._firsts, actions.repeat(self._count, 0))

    def errors(self, observations: Array, actions: Array) -> Array:
        """Of the new readings, given the last actions; shape (batch, 1 + twins, sensors)."""
        monitor, arriving = self._monitor, self._pending.push(self._heard(actions))
        rows = observations.repeat(self._count, 0)
        expected, self._memory = self._forecaster.forecast(self._memory, arriving, rows)
        errors = rows.take(self._sensors, 1) - expected
        if self._has_angles:
            errors -= monitor.angles * 2 * np.pi * np.round(errors / (2 * np.pi))
        return errors.reshape(len(observations), self._count, -1)

    def take_in(self, observations: Array, errors: Array, is_settling: Mask) -> None:
        """Follows each call of `errors`, with the values that are to stand."""
        given = observations, errors, is_settling, self._monitor.spike
        self._memory = self._forecaster.correct(self._memory, *given)


class Evidence:
    """The tests on a batch of plants.

    Attributes:
        changes: The log likelihood ratio for each of `Monitor.thresholds`.
        unmoved: The sum of each sensor's errors since its reading last changed.
        settling: The rows for which the forecaster may yet settle.
    """

    def __init__(self, monitor: Monitor, count: int) -> None:
        self._monitor, shape = monitor, (count, len(monitor.noise))
        self.changes = np.zeros((count, len(monitor.thresholds)))
        self.unmoved, self._allowance = np.zeros(shape), np.zeros((count, 1, shape[1]))
        self.settling = np.full(count, SETTLING)
        self._usual, self._thresholds = (
            TAILS * monitor.noise[None, None] ** 2,
            monitor.thresholds[None],
        )
        self._ceilings = CEILING_SHARE * self._thresholds

    @property
    def is_alarming(self) -> bool:
        """Whether any test is beyond its threshold."""
        return some(self.changes > self._thresholds)

    def weigh(self, errors: Array, repeats: Mask) -> None:
        """Takes `Forecasts.errors`, with zeros for a sensor that gave no reading."""
        monitor, twins = self._monitor, errors.shape[1] - 1
        squares, (slopes, constants) = np.square(monitor.rivals @ errors), monitor.contrasts
        parts = squares[:, :1] if twins == 1 else squares[:, :twins].sum(1, keepdims=True)
        self._allowance = np.maximum(FADING * self._allowance, parts)
        scales = self._usual + TAILS * TOLERANCE**2 * self._allowance
        surprises = np.log1p(squares[:, twins:] / scales).reshape(len(errors), -1)
        ratios = surprises.dot(slopes) + constants
        if np.count_nonzero(self.settling):
            is_settled, louder = (self.settling <= 0)[:, None], ratios[:, -errors.shape[2] :]
            self.settling = np.maximum(self.settling - np.where(louder.max(1) < 0, CALM, 1), 0)
            ratios, repeats = ratios * is_settled, repeats & is_settled
        kept = self.changes * (1 - FORGETTING)
        if some(is_alarm := self.changes >= self._thresholds):
            kept = np.where(is_alarm, self.changes, kept)
        self.changes = clipped(kept + ratios, 0.0, self._ceilings)
        if some(repeats) or np.count_nonzero(self.unmoved):
            self.unmoved = (self.unmoved + errors[:, 0]) * repeats


class _Column:
    """One column of an observation, which tells readings from markers for missing ones.

    Attributes:
        believed: Its last reading.
        has_moved: Whether the last value was a reading, and another than the one before.
    """

    def __init__(self, centre: float, reach: float) -> None:
        self._centre, self._reach = centre, reach
        self._raw = self.believed = nan
        self.has_moved = False

    def unmarked(self, value: float) -> float:
        """A value far from the log is a reading if it came there by degrees, or moves about."""
        reach, distance, step = self._reach, abs(value - self._centre), abs(value - self.believed)
        is_near = distance < reach or step < reach or 0 < abs(value - self._raw) < reach
        self._raw, self.has_moved = value, False
        if not (is_near and distance < ABSURD * reach):
            return nan
        self.believed, self.has_moved = value, step > 0
        return value


@dataclass
class _Sensor:
    """What a `Watch` knows of one. `Monitor` documents its three sizes.

    Attributes:
        place: In an observation.
        error: Its last reading less the expected one; NaN if either is lacking.
        repeats: The rows since its reading last changed.
        is_wild: Whether its last error was beyond ``spike``.
        owed: The fading sum of its errors, in units of ``noise``.
    """

    place: int
    noise: float
    spike: float
    travel: float
    error: float = nan
    repeats: int = 0
    is_wild: bool = False
    is_stuck: bool = False
    owed: float = 0.0


class Watch:
    """A monitor under way on one plant. It works on floats, since NumPy is slow on so few.

    Attributes:
        is_mismatch: Whether the plant no longer answers as it did.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._evidence = monitor, Evidence(monitor, 1)
        self._forecasts: Forecasts | None = None
        self._columns = list(map(_Column, monitor.centre.tolist(), monitor.reach.tolist()))
        sizes = monitor.noise.tolist(), monitor.spike.tolist(), monitor.travel.tolist()
        self._sensors = list(map(_Sensor, monitor.sensors, *sizes))
        self._absurd = ABSURD * np.tile(monitor.reach[monitor.sensors], (1, len(monitor.deaf), 1))
        self._most_owed, self.is_mismatch = 0.0, False

    @property
    def errors(self) -> Array:
        """The last readings less the expected ones; NaN if either is lacking."""
        return np.array([sensor.error for sensor in self._sensors])

    @property
    def stuck(self) -> list[bool]:
        """Whether each sensor is."""
        return [sensor.is_stuck for sensor in self._sensors]

    @np.errstate(all="ignore")
    def step(self, observation: Array, action: Array | None) -> Array:
        """The row for the controller: NaN for a marker, and the model's value for a stuck sensor.

        Args:
            observation: Shape (1, d), in which NaN marks a missing value.
            action: The last that the plant had, shape (1, m), if it is known.
        """
        row = list(map(_Column.unmarked, self._columns, observation.tolist()[0]))
        known = np.array([[column.believed for column in self._columns]])
        for sensor in self._sensors:
            sensor.error, sensor.repeats = nan, sensor.repeats + 1
            if self._columns[sensor.place].has_moved:
                sensor.repeats, sensor.is_stuck = 0, False
        if self._forecasts is None or action is None:
            if not np.isnan(known).any():
                self._forecasts = Forecasts(self._monitor, known, action)
        elif every(np.abs(errors := self._forecasts.errors(known, action)) < self._absurd):
            has_gap = self._withhold(errors, row, known)
            self._forecasts.take_in(known, errors, self._evidence.settling > 0)
            self._judge(errors, has_gap)
        else:  # It diverged.
            self._forecasts, self._evidence.settling[:] = None, SETTLING
        return np.array([row])

    def _withhold(self, errors: Array, row: list[float], known: Array) -> bool:
        """Puts the forecast for each reading that is in doubt. Returns whether any is lacking."""
        has_gap = False
        for i, sensor in enumerate(self._sensors):
            error, is_missing = errors.item(0, 0, i), isnan(row[sensor.place])
            was_wild, sensor.is_wild = sensor.is_wild, abs(error) > sensor.spike
            sensor.error, is_unread = nan if is_missing else error, is_missing or sensor.is_stuck
            if is_unread or (sensor.is_wild and not was_wild):
                known[0, sensor.place] -= error
                errors[..., i], has_gap = 0, has_gap or is_unread
            if sensor.is_stuck:
                row[sensor.place] -= error
        return has_gap

    def _judge(self, errors: Array, has_gap: bool) -> None:
        monitor, evidence = self._monitor, self._evidence
        evidence.weigh(errors, np.array([[sensor.repeats > 0 for sensor in self._sensors]]))
        fading, owed = 1 if self.is_mismatch else 1 - LOAD_RATE, 0.0
        for i, sensor in enumerate(self._sensors):
            if sensor.repeats >= REPEATS and abs(evidence.unmoved[0, i]) > sensor.travel:
                sensor.is_stuck = True
            if sensor.is_stuck:  # That explains the errors.
                evidence.changes[:] = 0
            sensor.owed = fading * sensor.owed + errors.item(0, 0, i) / sensor.noise
            owed = max(owed, abs(sensor.owed))
        if has_gap:
            evidence.settling = np.minimum(evidence.settling + 2 * CALM, SETTLING)
        # A held action gives no evidence. A mended actuator then shows as errors that undo the
        # earlier ones, by more than the actions' own moves could.
        if self.is_mismatch:
            moved = float((np.abs(errors[0, 1:] - errors[0, 0]) / monitor.noise).max())
            self._most_owed = max(self._most_owed - 2 * moved, owed)
        else:
            self._most_owed = 0.0
        if owed < REPAID * self._most_owed:
            evidence.changes *= 1 - LOAD_RATE
        self.is_mismatch = evidence.is_alarming

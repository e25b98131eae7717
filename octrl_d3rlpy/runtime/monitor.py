"""A controller's watch on its plant: whether it answers the actions as it did in the log.

A forecaster runs beside the controller, with a twin for each action that is deaf to that action.
The difference between the two is the action's part in the forecast. Page's CUSUM test then weighs
the errors for each way in which the plant may have changed, as in Basseville and Nikiforov,
"Detection of Abrupt Changes" (1993). The errors are taken to have heavy tails, so that a load's
jump counts for little.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.batches import Array, Mask
from ..records import record
from .delays import DelayLine
from .forecasters import LOAD_RATE, SETTLING_RATE, Forecaster, Memory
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


class Forecasts:
    """A forecaster and its twins under way on a batch of plants, from complete first rows."""

    def __init__(self, monitor: Monitor, observations: Array, actions: Array | None) -> None:
        self._monitor, self._forecaster, self._count = (
            monitor,
            monitor.forecaster,
            len(monitor.deaf),
        )
        if actions is None:
            actions = self._forecaster.likely_actions(observations)
        self._stems, self._firsts = actions, actions[:, None]
        heard = self._heard(actions)
        self._memory: Memory = self._forecaster.begin(observations.repeat(self._count, 0), heard)
        self._pending = DelayLine.holding(heard, self._forecaster.dead_time)

    def _heard(self, actions: Array) -> Array:
        self._stems = moved_stems(self._stems, actions, *self._monitor.play)
        heard = np.where(self._monitor.deaf, self._firsts, self._stems[:, None])
        return heard.reshape(-1, actions.shape[1])

    def errors(self, observations: Array, actions: Array) -> Array:
        """Of the new readings, given the last actions; shape (batch, 1 + twins, sensors)."""
        monitor, arriving = self._monitor, self._pending.push(self._heard(actions))
        rows = observations.repeat(self._count, 0)
        expected, self._memory = self._forecaster.forecast(self._memory, arriving, rows)
        errors = rows[:, monitor.sensors] - expected
        if monitor.angles.any():
            errors -= monitor.angles * 2 * np.pi * np.round(errors / (2 * np.pi))
        return errors.reshape(len(observations), self._count, -1)

    def take_in(self, observations: Array, errors: Array, is_settling: Mask) -> None:
        """Follows each call of `errors`, with the values that are to stand."""
        rows, flat = observations.repeat(self._count, 0), errors.reshape(-1, errors.shape[2])
        rate = np.where(is_settling, SETTLING_RATE, LOAD_RATE).repeat(self._count)[:, None]
        rate = rate / np.maximum(np.abs(flat) / self._monitor.spike, 1)  # A knock is no load.
        self._memory = self._forecaster.correct(self._memory, rows, flat, rate)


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
        self.unmoved, self._allowance = np.zeros(shape), np.zeros(shape)
        self.settling = np.full(count, SETTLING)

    def weigh(self, errors: Array, repeats: Mask) -> None:
        """Takes `Forecasts.errors`, with zeros for a sensor that gave no reading."""
        monitor, own, is_settled = self._monitor, errors[:, :1], (self.settling <= 0)[:, None]
        parts = errors[:, 1:] - own
        self._allowance = np.maximum(FADING * self._allowance, (parts**2).sum(1))
        scales = TAILS * (monitor.noise**2 + TOLERANCE**2 * self._allowance)[:, None]
        rivals = [own, *(own + (1 - gain) * parts for gain in monitor.gains), own / LOUDER]
        surprise = (TAILS + 1) / 2 * np.log1p(np.concatenate(rivals, 1) ** 2 / scales)
        gains = surprise[:, :1] - surprise[:, 1:]
        louder = gains[:, -1] - np.log(LOUDER)
        ratios = np.concatenate([gains[:, :-1].sum(2), louder], 1) * is_settled
        kept = self.changes * (1 - FORGETTING * (self.changes < monitor.thresholds))
        self.changes = (kept + ratios).clip(0, CEILING_SHARE * monitor.thresholds)
        self.unmoved = (self.unmoved + own[:, 0]) * (repeats & is_settled)
        self.settling = np.maximum(self.settling - np.where(louder.max(1) < 0, CALM, 1), 0)


class Watch:
    """A monitor under way on one plant.

    Attributes:
        errors: The last readings less the expected ones; NaN if either is lacking.
        stuck: Whether each sensor is.
        is_mismatch: Whether the plant no longer answers as it did.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, p = monitor, len(monitor.noise)
        self._forecasts: Forecasts | None = None
        self._evidence = Evidence(monitor, 1)
        self._raw = self._believed = np.full(len(monitor.centre), np.nan)
        self._repeats, self._is_wild = np.zeros(p, int), np.zeros(p, bool)
        self._owed, self._most_owed = np.zeros(p), 0.0
        self.errors, self.stuck, self.is_mismatch = np.full(p, np.nan), np.zeros(p, bool), False

    @np.errstate(all="ignore")
    def step(self, observation: Array, action: Array | None) -> Array:
        """The row for the controller: NaN for a marker, and the model's value for a stuck sensor.

        Args:
            observation: Shape (d,), in which NaN marks a missing value.
            action: The last that the plant had, shape (1, m), if it is known.
        """
        sensors, before = self._monitor.sensors, self._believed
        row = self._unmarked(observation)
        readings, known = row[sensors], self._believed[None].copy()
        self._repeats = np.where(np.abs(readings - before[sensors]) > 0, 0, self._repeats + 1)
        self.stuck = self.stuck & (self._repeats > 0)
        self.errors = np.full(len(sensors), np.nan)
        if self._forecasts is None or action is None:
            if not np.isnan(known).any():
                self._forecasts = Forecasts(self._monitor, known, action)
            return row
        errors = self._forecasts.errors(known, action)
        if not (np.abs(errors) < ABSURD * self._monitor.reach[sensors]).all():  # It diverged.
            self._forecasts, self._evidence.settling[:] = None, SETTLING
            return row
        own, is_wild = errors[0, 0], np.abs(errors[0, 0]) > self._monitor.spike
        self.errors = np.where(np.isnan(readings), np.nan, own)
        is_unread = np.isnan(readings) | self.stuck
        is_withheld, self._is_wild = is_unread | (is_wild & ~self._is_wild), is_wild
        known[0, sensors] -= own * is_withheld
        row[sensors] -= own * self.stuck
        errors = errors * ~is_withheld
        self._forecasts.take_in(known, errors, self._evidence.settling > 0)
        self._judge(errors, bool(is_unread.any()))
        return row

    def _unmarked(self, observation: Array) -> Array:
        """A value far from the log is a reading if it came there by degrees, or moves about."""
        centre, reach, raw = self._monitor.centre, self._monitor.reach, self._raw
        distance, change = np.abs(observation - centre), np.abs(observation - raw)
        is_reading = (distance < reach) | (np.abs(observation - self._believed) < reach)
        is_reading = (is_reading | ((change > 0) & (change < reach))) & (distance < ABSURD * reach)
        self._raw, self._believed = observation, np.where(is_reading, observation, self._believed)
        return np.where(is_reading, observation, np.nan)

    def _judge(self, errors: Array, has_gap: bool) -> None:
        monitor, evidence = self._monitor, self._evidence
        evidence.weigh(errors, self._repeats[None] > 0)
        self.stuck |= (self._repeats >= REPEATS) & (np.abs(evidence.unmoved[0]) > monitor.travel)
        if self.stuck.any():  # That explains the errors.
            evidence.changes[:] = 0
        if has_gap:
            evidence.settling = np.minimum(evidence.settling + 2 * CALM, SETTLING)
        # A held action gives no evidence. A mended actuator then shows as errors that undo the
        # earlier ones, by more than the actions' own moves could.
        fading = 1 if self.is_mismatch else 1 - LOAD_RATE
        self._owed = fading * self._owed + errors[0, 0] / monitor.noise
        owed = float(np.abs(self._owed).max())
        moved = float((np.abs(errors[0, 1:] - errors[0, 0]) / monitor.noise).max())
        self._most_owed = max(self._most_owed - 2 * moved, owed) * self.is_mismatch
        if owed < REPAID * self._most_owed:
            evidence.changes *= 1 - LOAD_RATE
        self.is_mismatch = bool((evidence.changes > monitor.thresholds).any())

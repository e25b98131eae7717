"""Whether the actions are persistently exciting, and whether they stand in the right rows.

A sum of k sines is persistently exciting of order 2k (Ljung, System Identification, section 13.2):
it fixes the gain and the phase at k frequencies. A gain, two lags and a dead time need more than
two, and a test of the model more still.
"""

import numpy as np
from scipy.optimize import least_squares

from ...numerics.batches import Index, with_one
from ...numerics.least_squares import residuals
from ...signals.columns import Columns
from ..rows import Array, Steps
from .quick_fits import thin
from .step_tests import steps_of

# The most sines that are too few.
_SINES = 2
# Share of an action's variance that they must hold. Two hold 90% of a square wave's.
_PURE = 0.95
# Share of the rest of a sensor's variance that the rest of the action must explain to count.
_SHOWS = 0.5
# Share of a signal's variance that is only rounding.
_ROUNDING = 1e-4
# The lags at which the blocks of the past end in that regression.
_EDGES = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
# The fewest rows of a run in which sines are fitted.
_MIN_RUN = 30
# The most rows in which they are: a budget.
_MAX_ROWS = 20_000
# The fewest cycles of a sine. With fewer it is a sweep, and any short run looks like one.
_CYCLES = 1.5
# The most runs in which a sweep is recognised.
_SWEEP_RUNS = 4
# Points of the periodogram in each of its bins.
_PADDING = 4
# The least share of a sine's power within a bin of its peak: 90%, less a margin.
_MAIN_LOBE = 0.7
# The fewest steps of a set-point that excite a loop.
_SETPOINT_STEPS = 3
# Rows of the past in the test for an action that acts on its own row.
_LAGS = 3
# The fewest rows for each term of a regression.
_ROWS_PER_TERM = 10
# Share of a signal's variance that the past explains, under which it is random.
_RANDOM = 0.15
# Share of a sensor's error that the action of its own row leaves, under which it acts there.
_SAME_ROW = 0.5
# How many of its largest move an action's moves must add up to, in energy. One may be a reset.
_MIN_MOVES = 3
# Share that the earlier actions leave, under which a sensor answers them.
_LATER_ROW = 0.9

#: The test to run in place of a poor one.
TEST_SIGNAL = (
    "Step the action to random levels, up and down, with holds both shorter and longer than the "
    "plant takes to settle. If a controller must stay on, step its set-point in that way."
)


def poor_excitation(steps: Steps, columns: Columns, has_memory: bool) -> str | None:
    """Names an action that is one or two sines, with nothing else that the sensors answer."""
    run = np.cumsum(~steps.follows[:_MAX_ROWS]) - 1
    rows = np.flatnonzero(np.bincount(run)[run] >= _MIN_RUN)
    wishes = (steps_of(steps.states[:, i]) for i in columns.setpoints)
    if len(rows) <= _PURE * len(run) or any(
        found is not None and len(found) >= _SETPOINT_STEPS for found in wishes
    ):
        return None
    sines, sensors = _Sines(run[rows]), steps.states[rows][:, list(columns.sensors)]
    sensors = sensors[:, np.ptp(sensors, axis=0) > 0]
    for name, action in zip(columns.action, steps.actions[rows].T, strict=True):
        if not np.ptp(action) or steps_of(action) is not None:
            continue
        if not len(found := sines.frequencies(action)):
            continue
        is_sweep = found[0] * sines.longest < _CYCLES
        rest = sines.rest(np.column_stack([action, sensors]), found)
        # A whole state that goes its own way, as from many starts, shows the dynamics by itself.
        if not has_memory and (rest[:, 1:].var(0) > _SHOWS * sensors.var(0)).any():
            continue
        if rest[:, 0].var() > _ROUNDING * action.var() and sines.shows(rest, sensors.var(0)):
            continue
        scale, unit = (columns.dt, "s") if columns.dt else (1, "rows")
        periods = " and ".join(f"{scale / f:.3g}" for f in found if f * sines.longest >= _CYCLES)
        shape = (
            "one slow sweep"
            if is_sweep
            else f"{'two sines' if ' and ' in periods else 'one sine'}, of period {periods} {unit}"
        )
        return (
            f"The log is too poor to fix a model: the action {name!r} is little but {shape}. So "
            "few frequencies cannot tell the gain, or even its sign, from the lags and the dead "
            "time."
        )
    return None


class _Sines:
    """Least squares on sines whose frequencies, in cycles a row, all the runs share."""

    def __init__(self, run: Index) -> None:
        opens = np.diff(run, prepend=-1) > 0
        self.heads, self.run = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.age = np.arange(len(run)) - self.heads[self.run]
        self.longest = int(self.age.max()) + 1

    def frequencies(self, action: Array) -> Array:
        """The fewest that hold nearly all of an action, the strongest first; else none."""
        found, rest, size = np.empty(0), action, _PADDING * self.longest
        for count in range(1, _SINES + 1):
            runs = np.split(rest, self.heads[1:])
            power = np.sum([np.abs(np.fft.rfft(r - r.mean(), size)) ** 2 for r in runs], axis=0)
            peak, lobe = max(int(power.argmax()), 1), size * len(runs) // len(action)
            found = np.append(found, peak / size)
            share = power[max(peak - lobe, 0) : peak + lobe + 1].sum() / (power.sum() or 1)
            is_sweep = len(runs) > _SWEEP_RUNS and peak < _CYCLES * lobe
            if is_sweep or share < _MAIN_LOBE / (_SINES + 1 - count):
                break
            found = least_squares(
                lambda f: self.rest(action[:, None], f)[:, 0] / action.std(),
                found,
                x_scale=1 / self.longest,
                max_nfev=10 * count,
            ).x
            rest = self.rest(action[:, None], found)[:, 0]
            if rest.var() < (1 - _PURE) * action.var():
                return np.abs(found)
        return np.empty(0)

    def rest(self, values: Array, frequencies: Array) -> Array:
        """The columns less those sines. Each run keeps its own mean, which shows the gain."""
        phases = 2 * np.pi * self.age[:, None] * frequencies
        terms = with_one(np.hstack([np.cos(phases), np.sin(phases)]))
        gram, cross = (
            np.add.reduceat(terms[:, :, None] * other[:, None], self.heads)
            for other in (terms, values)
        )
        weights = (np.linalg.pinv(gram, hermitian=True) @ cross)[self.run]
        rest = values - (terms[:, 1:, None] * weights[:, 1:]).sum(1)
        return rest - rest.mean(0)

    def shows(self, rest: Array, variances: Array) -> bool:
        """Whether the rest of an action, in column 0, explains that of a sensor or of its steps."""
        edges = _EDGES[: max(np.searchsorted(_EDGES, np.median(self.age) / 2), 2)]
        rows = np.flatnonzero(self.age >= edges[-1])
        sums = np.append(0, np.cumsum(rest[:, 0]))[rows[:, None] - edges]
        past, levels = np.diff(sums), rest[rows, 1:]
        # Under feedback the latest action holds the noise of the reading that a step starts from.
        for terms, targets in ((past, levels), (past[:, 1:], levels - rest[rows - 1, 1:])):
            explained = targets.var(0) - residuals(with_one(terms), targets).var(0)
            if (explained > np.maximum(_SHOWS * targets.var(0), _ROUNDING * variances)).any():
                return True
        return False


def same_row_action(steps: Steps, columns: Columns) -> tuple[str, float] | None:
    """An action that moves the sensors in its own row, and the share of their error that it leaves.

    Feedback also ties an action to the readings of its row. But it is not random while the
    readings are smooth, and does not hold still while they move.
    """
    index = np.arange(len(steps.states))
    rows = thin(np.flatnonzero(index - np.maximum.accumulate(index * ~steps.follows) >= _LAGS))
    lagged = rows[:, None] - np.arange(1, _LAGS + 1)
    sensors = [i for i in columns.sensors if np.ptp(steps.states[:, i])]
    width = _LAGS * (len(columns.state) + len(columns.action))
    if len(rows) < _ROWS_PER_TERM * width or not sensors:
        return None
    readings, actions = steps.states[rows][:, sensors], steps.actions[rows]
    seen, done = (
        (part[lagged] - part.mean(0)).reshape(len(rows), -1) / np.tile(part.std(0) + 1e-300, _LAGS)
        for part in (steps.states, steps.actions)
    )
    both = np.hstack([readings, actions])
    news = residuals(with_one(np.hstack([seen, done])), both)
    is_random = news.var(0) > (1 - _RANDOM) * both.var(0)
    is_free = is_random[len(sensors) :] | ((actions == steps.actions[rows - 1]).mean(0) > 1 / 2)
    surprises, moves = np.hsplit(news, [len(sensors)])
    is_free &= np.square(moves).max(0) * _MIN_MOVES < np.square(moves).sum(0)
    if not is_free.any():
        return None
    floor = _ROUNDING * readings.std(0) + 1e-300
    left = residuals(moves[:, is_free], surprises).std(0) + floor
    shares = left / (surprises.std(0) + floor)
    at_once = (shares < _SAME_ROW) & ~is_random[: len(sensors)]
    if not at_once.any():
        return None
    # One sensor may read the action back, while the others answer it a row later as they should.
    own = (steps.states[lagged][:, :, sensors] - readings.mean(0))[:, :, ~at_once]
    if own.size:
        terms = with_one(np.hstack([own.reshape(len(rows), -1), actions]))
        unaided = residuals(terms, readings[:, ~at_once]).std(0)
        if (left[~at_once] < _LATER_ROW * unaided).any():
            return None
    sensor = surprises[:, np.where(at_once, shares, np.inf).argmin()]
    ties = np.abs(sensor @ moves) / (np.linalg.norm(moves, axis=0) + 1e-300)
    return columns.action[int((ties * is_free).argmax())], float(shares[at_once].min())

"""The step response of each path from an action to a sensor, and what it comes to."""

from dataclasses import dataclass
from itertools import islice, product
from typing import Literal, NamedTuple, Self

import numpy as np

from ..numerics.batches import Array, Index
from ..simulation.step_response import Row, StepTest

# The rows after which the test ends if the fit has settled. The last is a budget.
_LENGTHS = (256, 512, 1024)
# The share of its peak within which a response has settled, or has come to nothing.
_SETTLED = 0.01
# The share of its peak within which a response needs no more drawing.
_DRAWN = 0.03
# A response, in usual sizes of the sensor for one of the action, that is too small to be read.
_NEGLIGIBLE = 1e-4
# The rise in the last quarter of a test over that in the one before, between which a response is a
# ramp. Under it is a lag of less than half of the test; a parabola has 1.4.
_RAMP = (0.6, 1.25)
# The same ratio, above which the fit is unstable even if a plausible model is not.
_UNSTABLE = 2.0
# The share of its rise within which a response keeps to a straight line, if it is one.
_STRAIGHT = 0.05
# The fewest rows from which the shape of a response is read.
_FEWEST_ROWS = 8
# Rows that are drawn of a response that does not settle.
_UNSETTLED_ROWS = 200
# A sensor's distance from its start, in its usual size, beyond which a run may have left the data.
_FAR = 2.0
# The most sensors, and the most actions, for which every path is drawn.
_ALL_SHOWN = 8
# The sensors and the actions that are drawn of a larger plant.
_SHOWN = (6, 4)

Kind = Literal["steady", "zero", "integrating", "unstable", "unsettled"]


class Gain(NamedTuple):
    """Of one path: its steady gain, or its slope a row if it integrates, and the range of that."""

    kind: Kind
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @property
    def is_in_doubt(self) -> bool:
        return self.low < 0 < self.high


@dataclass(frozen=True)
class Paths:
    """A step test that is long enough to show the gains.

    Attributes:
        response: Shape (rows, members, sensors, actions); the fit is the first member.
        near: For each action, the rows before a sensor of the fit has moved far.
        gains: By sensor, and then by action.
    """

    test: StepTest
    response: Array
    near: Index
    gains: list[list[Gain]]

    @classmethod
    def of(cls, test: StepTest) -> Self:
        rows, kept = test.rows(varied=True), list[Row]()
        for length in _LENGTHS:
            kept += islice(rows, length - len(kept))
            found = Row.stack(kept)
            fit = found.response[:, 0]
            if fit.any((0, 1)).all() and _has_settled(fit).all():
                break
        valid, near = (~found.has_run_away).sum(0), (found.distance[:, 0] <= _FAR).sum(0)
        is_read = _strengths(test, fit) > _NEGLIGIBLE

        def gain(i: int, j: int) -> Gain:
            members = [found.response[:end, k, i, j] for k, end in enumerate(valid[:, j])]
            return _gain(members, near[j], len(fit)) if is_read[i, j] else Gain("zero")

        p, m = is_read.shape
        gains = [[gain(i, j) for j in range(m)] for i in range(p)]
        # While a plant falls over, a sensor may happen to end on a slope without integrating.
        falls = [any(row[j].kind == "unstable" for row in gains) for j in range(m)]
        for i, j in np.ndindex(p, m):
            is_in_question = falls[j] and gains[i][j].kind == "integrating"
            if is_in_question and not _is_straight(fit[: valid[0, j], i, j]):
                gains[i][j] = Gain("unsettled")
        return cls(test, found.response, near, gains)

    def has(self, kind: Kind) -> bool:
        return any(gain.kind == kind for row in self.gains for gain in row)

    @property
    def has_doubt(self) -> bool:
        """Of the sign of a path that is drawn."""
        return any(self.gains[i][j].is_in_doubt for i, j in product(*self.shown))

    @property
    def is_all_shown(self) -> bool:
        return tuple(map(len, self.shown)) == self.response.shape[2:]

    @property
    def shown(self) -> tuple[Index, Index]:
        """The sensors and the actions to draw: of a large plant, those of the strongest paths."""
        early = _strengths(self.test, self.response[: max(self.near.min(), 2), 0])
        most = early.shape if max(early.shape) <= _ALL_SHOWN else _SHOWN
        sensors, actions = (np.sort(np.argsort(-early.max(1 - k))[: most[k]]) for k in (0, 1))
        return sensors, actions

    def rows_shown(self, action: int) -> int:
        """Until the action's paths have settled; or, if none does, while they mean something."""
        kinds, fit = [row[action].kind for row in self.gains], self.response[:, 0, :, action]
        if "unstable" in kinds and self.near[action] < len(fit):
            return max(self.near[action], 2)
        settled = fit[:, [kind == "steady" for kind in kinds]]
        moving = (np.abs(settled - settled[-1]) > _DRAWN * np.abs(settled).max(0)).any(1)
        rows = int(1.5 * np.flatnonzero(moving).max(initial=0)) + _FEWEST_ROWS
        if not settled.size or set(kinds) - {"steady", "zero"}:
            rows = max(rows, min(_UNSETTLED_ROWS, 2 * self.near[action]))
        held = np.flatnonzero(np.diff(fit, axis=0).any(1)).max(initial=len(fit)) + 2
        return min(rows, len(fit), held if "integrating" in kinds else rows)

    @property
    def leaves_data(self) -> bool:
        return any(self.near[j] < self.rows_shown(j) for j in self.shown[1])


def _strengths(test: StepTest, response: Array) -> Array:
    """Each path's peak, in usual sizes of its sensor for one of its action."""
    seen, acted = test.plant.sizes
    return np.abs(response).max(0) * acted / seen[list(test.plant.columns.sensors), None]


def _has_settled(response: Array) -> Array:
    return np.ptp(response[-len(response) // 4 :], axis=0) <= _SETTLED * np.abs(response).max(0)


def _is_straight(response: Array) -> bool:
    chord = np.linspace(response[0], response[-1], len(response))
    return bool(np.abs(response - chord).max() <= _STRAIGHT * np.ptp(response))


def _growth(response: Array) -> float:
    """The swing in the last quarter over that in the quarter before."""
    quarter = max((len(response) - 1) // 4, 1)
    last, before = np.ptp(response[-quarter - 1 :]), np.ptp(response[:-quarter][-quarter - 1 :])
    return float(last / before) if before else np.inf


def _runs_off(response: Array) -> bool:
    return not _has_settled(response) and _growth(response) > _UNSTABLE


def _limit(response: Array) -> float:
    """Where a response ends up; infinite if it ramps or grows, and NaN if it swings."""
    if len(response) < _FEWEST_ROWS:
        return np.copysign(np.inf, response[-1])
    if _has_settled(response):
        return float(response[-1])
    rise = response[-1] - response[-1 - (len(response) - 1) // 4]
    if abs(rise) < np.ptp(response[-len(response) // 4 :]) / 2 or _turns(response) > 2:
        return np.nan
    if (ratio := _growth(response)) >= _RAMP[0]:
        return np.copysign(np.inf, rise)
    return float(response[-1] + rise * ratio / (1 - ratio))  # The rest of a geometric series.


def _turns(response: Array) -> int:
    """How often the latter half changes direction."""
    return int(np.count_nonzero(np.diff(np.diff(response[len(response) // 2 :]) > 0)))


def _slope(response: Array) -> float:
    """A row, in the steepest eighth of the first half: a fitted integrator may leak."""
    eighth = max(len(response) // 8, 1)
    slopes = np.diff(response[::eighth][:5]) / eighth
    return float(slopes[np.abs(slopes).argmax()]) if len(slopes) else 0.0


def _gain(members: list[Array], near: int, rows: int) -> Gain:
    """From each member's response until it ran away, in a test of so many ``rows``."""
    fit = members[0]
    if len(fit) < _FEWEST_ROWS:
        return Gain("unstable")
    # A nonlinear plant that falls away from its rest may well come to another.
    if _FEWEST_ROWS <= near < rows and _runs_off(fit[:near]):
        return Gain("unstable")
    limits = np.array([_limit(member) for member in members])
    if np.isfinite(limits[0]):
        ends = np.where(np.isnan(limits), [m[len(m) // 2 :].mean() for m in members], limits)
        if np.abs(ends).max() <= _SETTLED * np.abs(fit).max():
            return Gain("zero")
        return Gain("steady", limits[0], ends.min(), ends.max())
    if _runs_off(fit) or all(len(m) < _FEWEST_ROWS or _growth(m) > _RAMP[1] for m in members):
        return Gain("unstable")
    if np.isnan(limits[0]):
        return Gain("unsettled")
    slopes = [_slope(member) for member in members]
    return Gain("integrating", slopes[0], min(slopes), max(slopes))

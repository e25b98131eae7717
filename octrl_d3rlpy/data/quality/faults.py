"""Finding the transitions that did not really happen: glitches, resets and wrapped angles.

Honest logs have impacts, saturation and long rests, so no single statistic is trusted. A step is
removed only if it is out of line with the whole log and with the steps beside it.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from ...numerics.least_squares import least_squares
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ..findings import Findings
from ..places import Route
from ..rows import Array, Mask, Steps
from .quick_fits import are_flags, polynomial, thin
from .stretches import bad_steps

# The fewest transitions in which faults are sought; fewer say too little about what is normal.
_MIN_ROWS = 50
# The most rows with an outlying reward that count as glitches; more are a bonus or a penalty.
_MAX_REWARD_GLITCHES = 3
# The largest share of the rows at which low spikes are glitches.
_RARE = 0.002
# Radians from half a turn within which a step is too long for an angle, and too short for its cut.
_HALFWAY = 1.0
# The most such steps, as resets make, for each one across the cut. A speed has far more.
_HALFWAY_RATIO = 4
# The steps that a model of the normal ones predicts at a time: a budget for memory.
_PIECE = 50_000


def repair(
    transitions: Transitions,
    columns: Columns,
    findings: Findings,
    origin: str = "",
    route: Route | None = None,
) -> Transitions:
    """Removes faulty transitions, and starts a new episode after each bad stretch or reset.

    Bad stretches are named by the ``route``, or else by episode and row after ``origin``.
    """
    if len(transitions) < _MIN_ROWS:
        return transitions
    numbered = Route.numbered(transitions.starts.numpy(), origin)
    bad = bad_steps(Steps.of(transitions, columns), columns, route or numbered, findings)
    transitions, sound = _without(transitions, bad, bad), np.flatnonzero(~bad)
    if len(transitions) < _MIN_ROWS:
        return transitions
    steps = _Steps(transitions, columns.embedded_indices(columns.exogenous))

    def place(row: int) -> str:
        return numbered.span(sound[row], sound[row])

    dropped = np.zeros(len(transitions), dtype=bool)
    for names, outliers in (
        (columns.embedded, steps.wild_states()),
        (columns.action, steps.wild_actions()),
        (("reward",), steps.wild_rewards()),
    ):
        for name, rows in zip(names, outliers, strict=True):
            findings.add(f"Steps with an outlier in {name!r} were left out.", rows, place)
            dropped |= rows
    for name, rows in zip(columns.embedded, steps.wraps() & ~dropped, strict=True):
        fault = (
            f"Steps where {name!r} jumps by 2 pi were left out. It looks like an angle: declare it "
            "with read_log's angle, or give its cosine and sine."
        )
        findings.add(fault, rows, place)
        dropped |= rows
    resets = steps.resets(~dropped)
    fault = (
        "The state jumps as if the system had been reset, but no episode ends there; it was split. "
        "Flag such rows as timeouts, or name the episode column."
    )
    findings.add(fault, resets, place)
    return _without(transitions, dropped | resets, resets)


def _without(transitions: Transitions, dropped: Mask, breaks: Mask) -> Transitions:
    """The other transitions, with a new episode after each of the ``breaks``."""
    if not dropped.any():
        return transitions
    # A start passes on to the next row that is kept.
    opened = np.cumsum(transitions.starts.numpy() | np.append(False, breaks[:-1]))[~dropped]
    starts = torch.from_numpy(np.diff(opened, prepend=0) > 0)
    return replace(transitions[torch.from_numpy(~dropped)], starts=starts)


class _Steps:
    """The statistics that the tests share. Arrays have one row for each column of the data."""

    def __init__(self, transitions: Transitions, exogenous: tuple[int, ...]) -> None:
        self.states = np.array(transitions.states.numpy().T, order="C")
        self.actions = np.ascontiguousarray(transitions.actions.numpy().T)
        self.arrivals = transitions.next_states.numpy().T
        # The operator, the weather and a 0/1 flag, such as a contact, may jump as they please, so
        # they only help to predict.
        free = are_flags(self.states) & are_flags(self.arrivals)
        free[list(exogenous)] = True
        self.free, self.given = free, self.states[free]
        self.change = np.subtract(self.arrivals, self.states, order="C")
        self.states[free] = self.change[free] = 0
        self.rewards, self.moving = transitions.rewards.numpy(), ~transitions.terminals.numpy()
        self.linked = (transitions.continues()[:-1] & ~transitions.terminals[1:]).numpy()
        # In float32, since the tests make many arrays of its shape, and a log may be long.
        self.size = np.abs(self.change).astype(np.float32)
        self.beside = self._beside(self.size)
        self.usual = np.quantile(thin(self.size), 0.8, axis=1, keepdims=True)
        low, high = np.quantile(thin(self.states), [0.02, 0.98], axis=1, keepdims=True)
        self.width = high - low
        least = np.where(self.size > 0, self.size, np.inf).min(axis=1, keepdims=True)
        is_coarse = np.isclose(self.size, least, rtol=1e-3).sum(1) > (self.size > 0).sum(1) / 2
        self.ticks = np.where(is_coarse[:, None], least, 0)
        # A step with no neighbour cannot be told from fast dynamics.
        self.judged = np.append(self.linked, False) | np.append(False, self.linked)

    def wild_states(self) -> Mask:
        """Steps to or from a reading that is far from all others, or that comes straight back."""
        wild = np.zeros(self.states.shape, dtype=bool)
        for i in np.flatnonzero(~self.free):
            both = np.append(self.states[i], self.arrivals[i])
            wild[i] = _isolated(both[None], 20).reshape(2, -1).any(axis=0)
        # A rare excursion is honest if the state got there step by step.
        wild &= (wild & (self.size > 10 * self.width)).any(axis=1, keepdims=True)
        height = np.minimum(self.size[:, :-1], self.size[:, 1:])
        spikes = self.linked & (height > np.maximum(10 * self.usual, self.width / 20))
        # Low ones that come often are the plant's answer to pulses, or a coarse sensor's flicker.
        spikes &= (height > self.width / 2) | (spikes.mean(axis=1, keepdims=True) < _RARE)
        for column, row in np.argwhere(spikes & (height > 1.5 * self.ticks)):
            around = self.change[column, max(row - 2, 0) : row + 4]
            half = height[column, row] / 2  # A controller's answer to the spike moves the plant.
            returned = abs(self.change[column, row : row + 2].sum()) < half
            if returned and (np.abs(around) > half).sum() == 2:
                wild[column, row : row + 2] = True
        return wild

    def wild_actions(self) -> Mask:
        """Actions far from all others, to which the state did not respond."""
        responded = (self.size > 3 * self.usual).any(axis=0)
        wild = _isolated(self.actions, 10)
        return wild & ((wild & responded).sum(axis=1) <= wild.sum(axis=1) / 4)[:, None]

    def wild_rewards(self) -> Mask:
        wild = _isolated(self.rewards[None] * self.moving, 100) & self.moving
        return wild & (wild.sum() <= _MAX_REWARD_GLITCHES)

    def wraps(self) -> Mask:
        """Steps across the cut of a column that spans one turn."""
        span = np.ptp(self.states, axis=1, keepdims=True)
        across = np.abs(self.size - 2 * np.pi) < 2 * self.beside + self.usual
        across &= self.judged & (self.beside < 1) & (np.abs(span - 5.79) < 0.5)
        halfway = np.abs(self.size - np.pi) < _HALFWAY
        return across & (halfway.sum(axis=1) <= _HALFWAY_RATIO * across.sum(axis=1))[:, None]

    def resets(self, sound: Mask) -> Mask:
        """Steps on which the state was set anew.

        An impact makes velocities jump, but never positions. So there are resets only if some step
        jumps in most columns at once, or if jumps come at a fixed spacing. Once that is known, a
        model of the normal steps finds the resets that happened to land nearby.
        """
        judged, none = sound & self.judged, np.zeros_like(sound)
        # A coarse sensor ticks by one level, after rests as long as any before a reset.
        judged_by_column = judged & (self.size > 2.5 * self.ticks)
        sudden = judged_by_column & (self.size > np.maximum(1.5 * self.beside, self.width / 10))
        normal = sound & self.moving & ~sudden.any(axis=0)
        if not sudden.any() or normal.sum() < _MIN_ROWS / 2:
            return none
        # The model cannot say what an action far beyond those of the normal steps would do.
        efforts = np.abs(self.actions - np.median(thin(self.actions), axis=1, keepdims=True))
        judged &= (efforts <= 2 * efforts[:, normal].max(axis=1, keepdims=True)).all(axis=0)
        error = self._errors(normal)
        most = (self.width > 0).sum() // 2 + 1
        # A lone column has no second witness against heavy-tailed noise.
        noise = (8 if most > 1 else 24) * np.quantile(thin(error), 0.7, axis=1, keepdims=True)
        floor = np.maximum(noise, self.width / 50)
        surprises = judged & (error > np.maximum(floor, 3 * self._beside(error * sound)))
        jumps = surprises & sudden & (error > self.width / 10)
        if (jumps.sum(axis=0) >= most).any():
            return jumps.any(axis=0) | (surprises.sum(axis=0) >= min(most, 2))
        spacings = np.diff(np.flatnonzero(jumps.any(axis=0)))
        periodic = np.bincount(spacings)[5:].max(initial=0) > max(0.6 * len(spacings), 3)
        return surprises.any(axis=0) if periodic else none

    def _errors(self, normal: Mask) -> Array:
        """The error of each step under a polynomial model that was fitted to normal steps."""
        parts, rows = (self.states, self.given, self.actions), thin(np.flatnonzero(normal))
        rounding = 1e-12 * np.hstack([np.abs(part).max(axis=1) for part in parts]) + 1e-300
        sample = np.vstack([part[:, rows] for part in parts])
        centre, spread = sample.mean(axis=1), sample.std(axis=1) + rounding

        def terms(which: NDArray | slice) -> Array:
            inputs = (np.vstack([part[:, which] for part in parts]).T - centre) / spread
            return polynomial(inputs, quadratic=len(sample) <= 6 and len(rows) >= 200)

        x, y, weights = terms(rows), self.change.T[rows], np.ones((len(rows), 1))
        for _ in range(4):  # Reweighting discounts the resets that remain among them.
            coefficients = least_squares(weights * x, weights * y)
            error = np.abs(y - x @ coefficients)
            usual = np.quantile(error, 0.8, axis=0) + rounding[: y.shape[1]]
            worst = (error / usual).max(axis=1, keepdims=True)
            weights = 1 / np.hypot(1, worst / 3)
        errors = np.empty_like(self.size)
        for first in range(0, len(normal), _PIECE):
            piece = slice(first, first + _PIECE)
            errors[:, piece] = np.abs(self.change[:, piece] - (terms(piece) @ coefficients).T)
        return errors * self.moving

    def _beside(self, values: Array) -> Array:
        """The larger of the values at the step before and the step after."""
        beside = np.zeros_like(values)
        beside[:, 1:] = values[:, :-1] * self.linked
        np.maximum(beside[:, :-1], values[:, 1:] * self.linked, out=beside[:, :-1])
        return beside


def _isolated(values: Array, ratio: float) -> Mask:
    """Marks the outer 2% of a column if they are ``ratio`` times further out than all the rest."""
    low, middle, high = np.quantile(thin(values), [0.02, 0.5, 0.98], axis=1)
    isolated = np.zeros(values.shape, dtype=bool)
    for i, bulk in enumerate(np.maximum(high - middle, middle - low)):
        if (
            bulk > 0
            and max(values[i].max() - middle[i], middle[i] - values[i].min()) > ratio * bulk
        ):
            distance = np.abs(values[i] - middle[i])
            outer = np.append(bulk, np.sort(distance[distance > bulk]))
            if (gaps := outer[1:] > ratio * outer[:-1]).any():
                isolated[i] = distance > outer[gaps.argmax()]
    return isolated

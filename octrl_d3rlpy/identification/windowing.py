"""Logs restated in the state of a `Window`, and the choice of that window."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ..observers.window import Window
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions, fold
from .lags import LagSearch
from .normaliser import Normaliser
from .state_space.scaling import scales_of, signals_of
from .stretches import ages
from .structure import choose_dynamics
from .summary import DatasetSummary

T = TypeVar("T")
# The windows that are tried, from the shortest: how many past changes and actions each keeps.
_LAGS = ((0, 0), (1, 0), (1, 1), (2, 2))
# Share of the held-out error to which a longer window, or a dead time, must cut it. It is strict
# because each lag adds dimensions for the solver.
_ERROR_RATIO = 0.6
# Held-out error, as a share of that of no change, under which no longer window is tried.
_ENOUGH = 0.03
# Rows on which windows are compared: a budget.
_ROWS = 5000
# Pins that leave the slower refinements of a fit out of that comparison.
_QUICK = {"robust": False, "actuator_curve": False}
# The fewest rows with a whole past on which a window is judged.
_LEAST_ROWS = 10


def windowed(window: Window, rows: Transitions) -> Transitions:
    """Each row with the window's state, and the action that takes effect in it.

    The first rows of each stretch are left out, since their past is unknown.
    """
    if not window.depth:
        return rows
    age = ages(rows)
    kept = (age >= window.depth).nonzero()[:, 0]
    seen, taken, following, at = (
        part.cpu().numpy() for part in (rows.states, rows.actions, rows.next_states, kept)
    )
    past = window.at_rest(seen[at], taken[at])
    for lag in range(max(window.lags) + 1, 0, -1):  # The oldest step only primes the next.
        past = window.advance(
            past, taken[(at - lag - window.dead_time).clip(0)], seen[at - lag + 1]
        )
    later = window.advance(past, taken[at - window.dead_time], following[at])
    states, ended = rows.states.new_tensor(past), rows.terminals[kept]
    actions = rows.actions[kept - window.dead_time]
    arrivals = states.where(ended[:, None], states.new_tensor(later))
    starts = (age[kept] == window.depth) & rows.starts[kept - window.depth]
    return Transitions(states, actions, rows.rewards[kept], arrivals, ended, starts)


@dataclass(frozen=True)
class _WindowedShards:
    window: Window
    source: Source

    def reduce(
        self, summarise: Callable[[Transitions], T], merge: Callable[[T, T], T], label: str
    ) -> T:
        found = self.source.reduce(
            partial(_summarise, self.window, summarise), partial(fold, merge=merge), label
        )
        if not found:
            raise _too_short(self.window)
        return found[0]


def _summarise(window: Window, summarise: Callable[[Transitions], T], rows: Transitions) -> list[T]:
    return [summarise(rows)] if len(rows := windowed(window, rows)) else []


def _too_short(window: Window) -> ValueError:
    return ValueError(
        f"The model looks {window.depth} rows back, and no run of the log is longer than that. "
        "Log longer runs, or raise max_gap."
    )


def through(window: Window, source: Source) -> Source:
    """`windowed` for a log in memory or in shards."""
    if not isinstance(source, Transitions):
        return _WindowedShards(window, source) if window.depth else source
    if not len(rows := windowed(window, source)):
        raise _too_short(window)
    return rows


def no_window(columns: Columns) -> Window:
    return Window(
        len(columns.embedded), columns.embedded_indices(columns.sensors), len(columns.action)
    )


class WindowChoice(NamedTuple):
    """A window, with its held-out error over runs of ``lead`` rows as a share of no change's."""

    window: Window
    error: float
    lead: int


def choose_window(
    rows: Transitions, columns: Columns, pins: Mapping[str, Any], memory: int | None, seed: int
) -> WindowChoice:
    """The shortest window whose one-step model forecasts about the best.

    Args:
        rows: In logged order.
        columns: Their roles.
        pins: Any of ``lags`` and ``dead_time``.
        memory: The most rows to look back; by default, what the log allows.
        seed: Of every random choice.
    """
    search = LagSearch.over(signals_of(scales_of(columns, rows), rows), memory)
    plain, reach, rows = no_window(columns), search.reach, rows[:_ROWS]
    dead_times = {pins["dead_time"]} if "dead_time" in pins else {0, *search.candidates(10 * reach)}

    def judged(lags: tuple[int, int], dead_time: int) -> WindowChoice:
        window = replace(plain, lags=lags, dead_time=dead_time)
        if len(seen := windowed(window, rows)) < max(len(rows) / 2, _LEAST_ROWS):
            return WindowChoice(window, math.inf, 1)
        summary = DatasetSummary.of(seen, seed)
        dynamics = choose_dynamics(summary, *Normaliser.fit(summary, columns), _QUICK)
        runs, error = (
            dynamics.validation.runs,
            dynamics.validation.errors[list(window.sensors)].mean(),
        )
        return WindowChoice(window, float(error), len(runs) // int(runs.starts.sum()))

    def best_with(lags: tuple[int, int]) -> WindowChoice:
        tried = (judged(lags, dead_time) for dead_time in sorted(dead_times))
        return min(tried, key=lambda c: c.error / _ERROR_RATIO if c.window.dead_time else c.error)

    if "lags" in pins:
        return best_with(tuple(pins["lags"]))
    best = best_with(_LAGS[0])
    for lags in _LAGS[1:]:
        if best.error < _ENOUGH or max(lags) > (memory or reach):
            break
        if (longer := best_with(lags)).error < _ERROR_RATIO * best.error:
            best = longer
    return best

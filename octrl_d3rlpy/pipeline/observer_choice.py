"""For a plant with memory, set-points or requirements: a Kalman filter, or a window on the past.

A state-space model, a filter and a planner suit noisy sensors and set-points, but plan locally. A
window makes the log Markov for the global solvers, but passes noise on. It is taken where the first
cannot apply, or has no set-point to follow and forecasts much worse.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..identification.state_space.plant import MAX_CHANNELS, MIN_ROWS, MIN_STRETCH, StateSpacePlant
from ..identification.stretches import ages
from ..identification.summary import summarise
from ..identification.windowing import choose_window, no_window
from ..observers.window import Window
from ..problem.settings import Settings, warn_unused
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions

#: The pins of a Kalman filter and a planner; a window takes those of the one-step model instead.
KALMAN_PINS = frozenset(
    {"order", "nonlinear", "horizon", "move_price", "switch_price"}
    | {"load_drift", "sensor_doubt", "gain_bias"}
)
_SHARED_PINS = frozenset({"observer", "dead_time", "policy"})
# Rows ahead at which the state-space model's forecast is judged. A window's must reach over half.
_LEAD = 16
# Its error there, as a share of that of predicting no change, above which a window is also tried.
_POOR_ERROR = 0.1
# The share of that model's error that a window must get under: a clear win, as it passes noise on.
_WINDOW_ERROR_RATIO = 0.5


class Observer(NamedTuple):
    """A state-space model to filter by; or else None, and the window that is the state."""

    state_space: StateSpacePlant | None
    window: Window


def select_observer(
    source: Source, columns: Columns, settings: Settings, under_relay: bool = False
) -> Observer:
    summary = summarise(source, settings.seed, "cpu")
    rows, pins = summary.stretches, settings.pins
    assert rows is not None
    settings.check_values()
    own = {name for name in pins.keys() - _SHARED_PINS if not name.startswith("reward_")}
    wanted = pins.get("observer") or (
        "kalman" if own & KALMAN_PINS else "window" if own or settings.lookahead else None
    )
    if (late := pins.get("dead_time", 0)) and (ages(rows) >= 2 * late).sum() < MIN_ROWS / 2:
        raise ValueError(
            f"dead_time is pinned to {late} rows, and the log's runs are too short for that."
        )
    refusal = _refusal(rows, columns, summary.terminals)
    if refusal and wanted == "kalman":
        raise ValueError(
            f"A Kalman filter and a planner cannot be used, since {refusal}. Leave out the pins."
        )
    if not settings.memory:
        pins = {"dead_time": 0, "order": len(columns.sensors), "lags": (0, 0)} | pins
    arguments = (
        rows,
        columns,
        pins,
        settings.memory if isinstance(settings.memory, int) and settings.memory else None,
        settings.seed,
    )
    plant = (
        None
        if refusal or wanted == "window"
        else StateSpacePlant.identify(
            *arguments, settings.gain_signs, bool(settings.memory), under_relay
        )
    )
    if plant is None or (
        wanted is None
        and not (columns.setpoints or under_relay)
        and plant.relative_error(_LEAD) > _POOR_ERROR
    ):
        window, error, lead = choose_window(*arguments)
        # The held-out runs of a short log are too short to tell.
        if plant is None or (
            lead > _LEAD / 2 and error < _WINDOW_ERROR_RATIO * plant.relative_error(lead)
        ):
            for name in sorted(own & KALMAN_PINS):
                warn_unused(name, "the observer is a window")
            least = int(settings.requirements.needs_last_action or under_relay)
            return Observer(
                None, replace(window, lags=(window.lags[0], max(window.lags[1], least)))
            )
    for name in sorted(own - KALMAN_PINS) + (["lookahead"] if settings.lookahead else []):
        warn_unused(name, "the observer is a Kalman filter")
    return Observer(plant, no_window(columns))


def _refusal(rows: Transitions, columns: Columns, terminals: int) -> str | None:
    """Why a state-space model and a planner cannot apply; None if they can."""
    if terminals:
        return "episodes terminate"
    if columns.choices:
        return "the action is a choice"
    if max(map(len, (columns.sensors, columns.action, columns.disturbances))) > MAX_CHANNELS:
        return f"they take at most {MAX_CHANNELS} sensors, actions and disturbances each"
    if (ages(rows) >= MIN_STRETCH).sum() < MIN_ROWS:
        return f"the log has too few runs of over {MIN_STRETCH} consecutive rows"
    # This test was probably set on Pendulum without its velocity.
    squares = columns.restore(rows.states)[:, columns.sensors].numpy() ** 2
    moving = np.ptp(squares, axis=0) > 0.1
    on_circle = np.abs(squares[:, None] + squares[..., None] - 1).mean(0) < 0.01
    if np.triu(on_circle & moving, 1).any():
        return "two sensors are the cosine and sine of one angle"
    return None

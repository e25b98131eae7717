"""Closes the loop round a plant: to write its log, and to judge a controller."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from baselines.pid import PID, Gains

from ..harness.store import Json
from . import scenarios
from .catalogue import PLANTS, Plant
from .scenarios import HOLD, Scenario


class Controller(Protocol):
    def reset(self, action: Any) -> Any:
        """Starts a run, given the action now applied."""

    def step(self, observation: NDArray) -> Any:
        """The action for one row: measured, then set-point, then disturbance."""


@dataclass(frozen=True)
class SideBySide:
    """Makes one batched controller of several, each of which gets its own row."""

    controllers: Sequence[Controller]

    def reset(self, action: NDArray) -> None:
        for controller, row in zip(self.controllers, action, strict=True):
            controller.reset(action=row)

    def step(self, observation: NDArray) -> NDArray:
        return np.array([c.step(row) for c, row in zip(self.controllers, observation, strict=True)])


@dataclass(frozen=True)
class Trajectory:
    """True outputs, readings and actions, shape (rows, batch, columns), and each mean cost."""

    outputs: NDArray
    readings: NDArray
    actions: NDArray
    cost: NDArray


def close_loop(
    plant: Plant, scenario: Scenario, controller: Controller, batch: int | None = None
) -> Trajectory:
    """Runs from rest. With ``batch``, the controller gets and gives that many rows at each step.

    The scenario's arrays may have an axis of draws after that of rows. The batch then goes round
    the draws.

    Raises:
        FloatingPointError: The controller gave NaN or infinity.
    """
    count, m = batch or 1, len(plant.action)
    state, held = (np.tile(part, (count, 1)) for part in plant.rest)
    controller.reset(action=held.copy() if batch else held[0].copy())
    shown = _spread(count, scenario.setpoint, scenario.disturbance)
    acting = _spread(count, scenario.disturbance, scenario.load)
    outputs, actions = [], [held] * (plant.dead_time + 1)
    readings: list[NDArray] = []
    low, high = np.array(plant.bounds)
    for row, noise in enumerate(_spread(count, scenario.noise)):
        outputs.append(plant.output(state))
        reading = outputs[-1] + noise
        if scenario.resolution:
            reading = scenario.resolution * np.rint(reading / scenario.resolution)
        if row in scenario.frozen:
            reading[:, m - 1] = readings[-1][:, m - 1]
        readings.append(reading)
        observation = np.concatenate([reading, shown[row]], 1)
        action = np.reshape(controller.step(observation if batch else observation[0]), (count, m))
        if not np.isfinite(action).all():
            raise FloatingPointError(f"The controller gave NaN or infinity at row {row}.")
        if row in scenario.stopped:
            action = np.zeros_like(held)
            controller.reset(action=action if batch else action[0])
        actions.append(np.minimum(np.maximum(action, low), high))
        inputs = np.concatenate([actions[-1 - plant.dead_time], acting[row]], 1)
        state = plant.transition(state, inputs)
    y, u = np.array(outputs), np.array(actions[plant.dead_time :])
    errors, moves = y[..., :m] - shown[..., :m], np.diff(u, axis=0)
    cost = (errors**2 + plant.action_rate_cost * moves**2).sum(2).mean(0)
    return Trajectory(y, np.array(readings), u[1:], cost)


def _spread(count: int, *signals: NDArray) -> NDArray:
    """The signals side by side, with shape (rows, count, columns)."""
    joined = np.concatenate(signals, axis=-1)
    draws = joined.reshape(len(joined), -1, joined.shape[-1])
    return np.tile(draws, (1, count // draws.shape[1], 1))


def pid(plant: Plant, gains: Gains) -> PID:
    return PID(gains, plant.bounds, len(plant.measured))


def log(name: str, seed: int, loads: bool = True) -> pd.DataFrame:
    """10,000 rows under the plant's logging controller, with a column ``time`` in seconds."""
    return _log(name, seed, loads).copy()


@cache
def _log(name: str, seed: int, loads: bool) -> pd.DataFrame:
    return table_of(PLANTS[name], scenarios.logged(PLANTS[name], seed, loads))


def table_of(plant: Plant, scenario: Scenario) -> pd.DataFrame:
    """The logging controller's run."""
    run = close_loop(plant, scenario, pid(plant, plant.logger))
    time = plant.dt * np.arange(len(scenario.noise))
    values = [time, run.readings[:, 0], scenario.setpoint, scenario.disturbance, run.actions[:, 0]]
    names = ["time", *plant.measured, *plant.setpoint, *plant.disturbance, *plant.action]
    return pd.DataFrame(np.column_stack(values), columns=names)


def trial(name: str, seed: int, tuning: bool = False) -> Scenario:
    """The test that goes with ``log(name, seed)``, or another like it on which to tune."""
    return scenarios.stepped(PLANTS[name], seed, tuning)


def judge(name: str, controller: Controller, seed: int) -> Json:
    """Runs the test that goes with ``log(name, seed)``.

    Returns:
        ``cost``, the mean of squared true error plus the price on moves; ``offset``, the largest
        mean error of a loop once the loads have settled, beside the sensor's ``noise``; and, for a
        plant with limits, ``excess``, the worst true one as a share of the signal's logged range.
    """
    plant = PLANTS[name]
    scenario = trial(name, seed)
    run = close_loop(plant, scenario, controller)
    errors = run.outputs[-HOLD:, 0, : len(plant.action)] - scenario.setpoint[-HOLD:]
    figures = {"cost": run.cost[0], "offset": np.abs(errors.mean(0)).max(), "noise": plant.noise}
    for signal, (_, high) in plant.limits.items():
        excess = run.outputs[:, 0, plant.measured.index(signal)].max() - high
        figures["excess"] = max(figures.get("excess", 0), excess / np.ptp(log(name, seed)[signal]))
    return {key: float(value) for key, value in figures.items()}

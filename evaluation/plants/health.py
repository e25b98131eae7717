"""Whether a running controller notices a fault in time, and stays quiet without one."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..harness.compiled import Library
from ..harness.store import Json
from . import control, scenarios
from .catalogue import MEAN_OUTDOOR, PLANTS, Plant
from .loop import Controller, close_loop, pid
from .margins import linearised
from .scenarios import Scenario

#: The last controlled sensor repeats its reading; or the last actuator stays where it was, or moves
#: the other way about that.
FAULTS = ("frozen", "dead", "reversed")
#: The statuses that count as a flag.
FLAGS = {"stuck", "mismatch"}
#: Trials of each fault for one fit.
TRIALS = 20
#: Healthy steps for one fit. Three seeds make over 100,000.
HEALTHY_ROWS = 34_000
# The row of a trial in which a set-point steps, and the fault begins.
_ONSET = 100
# The least and the most of that step, as shares of the span.
_STEP = 0.25, 0.5
# Rows after which a step response counts as steady.
_STEADY = 3000


@cache
def deadline(name: str) -> int:
    """Two dead times and two time constants of the last loop, in rows.

    The time constant is the rise to 63% of a step response. A plant that integrates or is unstable
    has none, so it is then that of the logging controller's loop.
    """
    plant, m = PLANTS[name], len(PLANTS[name].action)
    model, response = linearised(plant), []
    state = np.zeros(len(model.a))
    is_stable = np.abs(np.linalg.eigvals(model.a)).max() < 1 - 1 / _STEADY
    for _ in range(_STEADY if is_stable else scenarios.HOLD):
        state = model.a @ state + model.b[:, -1]
        response.append(model.c[m - 1] @ state)
    dead_time = int(np.argmax(np.abs(response) > 1e-9 * np.abs(response[:50]).max()))
    if not is_stable:
        ones = np.ones((_STEADY // 10, 1))
        targets = ones * plant.within_span(0.5)
        targets[1:] = plant.within_span(0.6)
        weather = ones * np.full(len(plant.disturbance), MEAN_OUTDOOR)
        quiet = Scenario(targets, weather, 0 * ones * plant.loads, ones * np.zeros(len(model.c)))
        outputs = close_loop(plant, quiet, pid(plant, plant.logger)).outputs[1:, 0, m - 1]
        response = list(outputs[1:] - outputs[0])
    rise = 1 + int(np.argmax(np.divide(response, response[-1]) >= 1 - np.exp(-1)))
    return 2 * dead_time + 2 * (rise - dead_time)


@dataclass
class Watched:
    """Notes each row's flag, and breaks the last actuator from a row on."""

    controller: Any
    fault: str | None = None
    onset: int = 0

    def reset(self, action: NDArray) -> None:
        self.controller.reset(action)
        self.flags: list[bool] = []
        self._place = action[-1]

    def step(self, observation: NDArray) -> NDArray:
        action = np.array(self.controller.step(observation))
        if len(self.flags) < self.onset:
            self._place = action[-1]
        elif self.fault in ("dead", "reversed"):
            action[-1] = self._place - (self.fault == "reversed") * (action[-1] - self._place)
        self.flags.append(bool(FLAGS.intersection(self.controller.faults)))
        return action


def _trial(plant: Plant, seed: int, number: int, rows: int) -> Scenario:
    """From the middle of the span, under the usual loads and noise."""
    random = np.random.default_rng([seed, number])
    shares = np.full((_ONSET + rows + 1 - scenarios.REST, len(plant.action)), 0.5)
    shares[_ONSET - scenarios.REST :, -1] += random.choice([-1, 1]) * random.uniform(*_STEP)
    return scenarios.complete(plant, shares, random)


def delays(name: str, controller: Controller, fault: str, seed: int) -> NDArray:
    """The rows from the fault to the first flag in each trial; infinite past the deadline."""
    plant, rows, found = PLANTS[name], deadline(name), []
    for number in range(TRIALS):
        scenario, watched = _trial(plant, seed, number, rows), Watched(controller, fault, _ONSET)
        if fault == "frozen":
            scenario = replace(scenario, frozen=range(_ONSET, _ONSET + rows + 1))
        with np.errstate(all="ignore"):
            close_loop(plant, scenario, watched)
        flags = watched.flags[_ONSET:]
        found.append(flags.index(True) if any(flags) else np.inf)
    return np.array(found)


def healthy_flags(name: str, controller: Controller, seed: int, rows: int = HEALTHY_ROWS) -> int:
    """Under set-points and loads like a log's, but drawn afresh."""
    plant, watched = PLANTS[name], Watched(controller)
    close_loop(plant, scenarios.running(plant, seed, rows), watched)
    return sum(watched.flags)


def figures(name: str, seed: int) -> Json:
    """The trials of each fault that were flagged in time, and the healthy steps that were.

    The exported C runs them, since it is many times quicker.
    """
    with tempfile.TemporaryDirectory() as folder:
        controller = Library(control.fit(name, seed)[0], Path(folder)).controller()
    found = {f: int(np.isfinite(delays(name, controller, f, seed)).sum()) for f in FAULTS}
    return found | {"healthy": healthy_flags(name, controller, seed)}

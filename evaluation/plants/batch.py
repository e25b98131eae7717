"""A batch reactor on ramp-and-soak profiles, with and without a preview of its set-point."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from baselines.pid import Gains
from octrl_d3rlpy import Controller

from ..harness.store import Json
from . import control
from .catalogue import Plant
from .dynamics import runge_kutta
from .loop import close_loop, pid, table_of
from .scenarios import REST, Scenario, moving_load
from .tuning import DRAWS, tune

# The batches of a log, and of a test.
_BATCHES = 24, 4
# The least and the most rows of a ramp, and of a soak.
_ROWS = 35, 75
# The least and the most of each soak's temperature, in degrees C: to dissolve, to react, to empty.
_SOAKS = np.array([[50, 75, 30], [60, 90, 40]])


def _reactor(
    contents: NDArray,
    jacket: NDArray,
    reactant: NDArray,
    inlet: NDArray,
    feed: NDArray,
    loss: NDArray,
) -> tuple:
    """In minutes: two temperatures, and the kelvins that the reactant would give."""
    reaction = 0.15 * np.exp(0.04 * (contents - 80)) * reactant
    return (
        (jacket - contents) / 12 + (20 - contents) / 150 + reaction + loss,
        (inlet - jacket) / 3 + (contents - jacket) / 10,
        feed - reaction,
    )


REACTOR = Plant(
    "batch reactor",
    runge_kutta(_reactor, 0.5, substeps=1),
    dt=30,
    dead_time=3,
    measured=("contents",),
    action=("jacket_inlet",),
    bounds=(5, 140),
    span=(30, 90),
    noise=0.05,
    loads=(0.5, 0.05),
    resolution=0.1,
    logger=Gains(2.5, 40),
    guess=(60, 63, 0),
)


def profile(purpose: int, seed: int, batches: int, rows: int | None = None) -> Scenario:
    """Each batch has a recipe of its own. Nobody logs the feed, which runs in the hottest soak."""
    random = np.random.default_rng([purpose, seed])
    levels = np.r_[60, random.uniform(_SOAKS[0], _SOAKS[1], (batches, 3)).ravel()].repeat(2)
    times = np.cumsum(np.r_[0, REST, random.integers(*_ROWS, len(levels) - 2)])
    time = np.arange(rows or times[-1])
    is_fed = np.searchsorted(times, time, "right") % 6 == 5
    loads = np.column_stack([is_fed, moving_load(len(time), random)]) * REACTOR.loads
    noise = random.normal(0, REACTOR.noise, (len(time), 1))
    setpoints = np.interp(time, times, levels)[:, None]
    return Scenario(setpoints, setpoints[:, :0], loads, noise, REACTOR.resolution)


@dataclass
class Ahead:
    """Shows a controller the rest of a scenario's set-points."""

    controller: Controller
    scenario: Scenario

    def reset(self, action: NDArray) -> None:
        self.controller.reset(action)
        self._rest = self.scenario.setpoint

    def step(self, observation: NDArray) -> NDArray:
        self._rest = self._rest[1:]
        return self.controller.step(observation, preview=self._rest)


@cache
def best_pid() -> Gains:
    """On the true equations and on profiles like the test's, with OCTRL's margins."""
    rows = 6 * _BATCHES[1] * _ROWS[0]
    gains = tune(REACTOR, [profile(3, seed, _BATCHES[1], rows) for seed in range(DRAWS)])
    assert gains is not None
    return gains


def figures(seed: int) -> Json:
    """The mean cost of each controller in the test."""
    logged, test = profile(1, seed, _BATCHES[0]), profile(2, seed, _BATCHES[1])
    algo, seconds = control.fit_to(REACTOR, table_of(REACTOR, logged), seed)
    controllers: Json = {
        "logger": pid(REACTOR, REACTOR.logger),
        "reference": pid(REACTOR, best_pid()),
        "blind": algo.controller(),
        "previewed": Ahead(algo.controller(), test),
    }
    costs = {name: float(close_loop(REACTOR, test, c).cost[0]) for name, c in controllers.items()}
    found = {"policy": algo.choices["policy"], "verdict": algo.verdict(preview=True).level}
    return costs | found | {"fit_seconds": seconds}

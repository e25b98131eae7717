"""A house with a slow heating floor, whose heat pump is on or off, from its thermostat's log."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import MDPDataset
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.signal import lfilter

from baselines.discrete import CONFIGS, train_discrete
from octrl_d3rlpy import OCTRLConfig, read_log

from ..harness.pages import markdown_table, tally
from ..harness.publish import publish, with_baselines
from ..harness.store import Json, Store

# Seconds between rows.
DT = 900
# Rows in a day.
DAY = 96
# The days of a log, and those of a test, which has other weather.
_DAYS = 28, 56
# The rows for which the compressor must run or rest: an hour.
_DWELL = 4
# Heat capacities in J/K: the water, the floor, the room and the walls.
_CAPACITIES = np.array([2e6, 20e6, 5e6, 30e6])
# Conductances in W/K between each of those and the next.
_LINKS = 500, 900, 500
# Those from each to the outside.
_LOSSES = np.array([0, 0, 110, 90])
# The heat pump's output, in W.
_POWER = 8000
# Kelvins from the set-point at which the thermostat switches.
_BAND = 0.35
_OBSERVED = ["room", "target", "outside"]

#: Maps the room's reading, its set-point and the outside temperature to 0 or 1.
Control = Callable[[list[float]], float]


@cache
def thermal_model() -> tuple[NDArray, NDArray]:
    """The step from the temperatures and the inputs, and the steady state from the inputs.

    The inputs are the heat pump, the outside temperature and the room's free heat.
    """
    differences = np.diff(np.eye(4), axis=0)
    flows = np.zeros((7, 7))
    flows[:4, :4] = -differences.T * _LINKS @ differences - np.diag(_LOSSES)
    flows[0, 4], flows[:4, 5], flows[2, 6] = _POWER, _LOSSES, 1
    flows[:4] /= _CAPACITIES[:, None]
    return expm(flows * DT)[:4], -np.linalg.solve(flows[:4, :4], flows[:4, 4:])


def wander(random: np.random.Generator, count: int, rows: float) -> NDArray:
    """Of unit variance, with this time constant."""
    pole, shocks = np.exp(-1 / rows), random.normal(size=count)
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks, zi=[pole * random.normal()])[0]


def thermostat() -> Control:
    is_on = False

    def control(observation: list[float]) -> float:
        nonlocal is_on
        is_on = observation[0] - observation[1] < (_BAND if is_on else -_BAND)
        return float(is_on)

    return control


@dataclass(frozen=True)
class House:
    """The sun and the occupants are not measured, and the sensors read to 0.1 K.

    Attributes:
        outside: The mean temperature there.
        setback: Kelvins by which the set-point is lower from 22:00 to 5:00.
    """

    outside: float
    setback: float = 0.0

    def run(self, control: Control, days: int, seed: int) -> pd.DataFrame:
        """The log, and the room's ``true`` temperature."""
        random, count, (step, rest) = np.random.default_rng(seed), days * DAY, thermal_model()
        hours = np.arange(count) % DAY * 24 / DAY
        outside = self.outside + 3 * np.sin((hours - 9) * np.pi / 12)
        outside += 3 * wander(random, count, 3 * DAY)
        sun = np.sin((hours.clip(8, 16) - 8) * np.pi / 8) * random.uniform(0, 2000, days).repeat(
            DAY
        )
        free = sun + (300 + 150 * wander(random, count, 12)).clip(0)
        targets = 21 - self.setback * ((hours < 5) | (hours >= 22))
        given = outside[0], free.mean()
        x, rows = rest @ [(21 - rest[2, 1:] @ given) / rest[2, 0], *given], []
        for target, weather, heat in zip(targets, outside, free, strict=True):
            seen = [round(x[2] + random.normal(0, 0.03), 1), target, round(weather, 1)]
            rows.append((*seen, on := control(seen), x[2]))
            x = step @ [*x, on, weather, heat]
        return pd.DataFrame(rows, columns=[*_OBSERVED, "heat", "true"])

    def log(self, seed: int) -> pd.DataFrame:
        return self.run(thermostat(), _DAYS[0], seed).drop(columns="true")

    def judge(self, control: Control, seed: int) -> Json:
        """The mean squared error and the starts a day, beside the thermostat's in that weather."""
        found = {}
        for prefix, each in (("", control), ("thermostat_", thermostat())):
            run = self.run(each, _DAYS[1], 1000 + seed)
            found[f"{prefix}error"] = float(((run.true - run.target) ** 2).mean())
            found[f"{prefix}starts"] = float((run.heat.diff() > 0).sum() / _DAYS[1])
        return found


HOUSES = {"winter": House(3), "spring": House(10), "winter, 2 K lower at night": House(3, 2)}


def run_octrl(house: House, seed: int) -> Json:
    roles: dict[str, Any] = {"measured": "room", "setpoint": "target", "disturbance": "outside"}
    log = read_log(house.log(seed), action="heat", reward="-(room - target)**2", dt=DT, **roles)
    algo, start = (
        OCTRLConfig(action_levels=[0, 1], min_dwell=_DWELL, seed=seed).create(),
        time.process_time(),
    )
    algo.fit(log, show_progress=False)
    seconds, controller = time.process_time() - start, algo.controller()
    controller.reset([0])
    result = house.judge(lambda seen: float(np.ravel(controller.step(seen))[0]), seed)
    kinds = {"policy": algo.choices["policy"], "verdict": algo.verdict().level}
    return result | kinds | {"fit_seconds": seconds}


def run_baseline(name: str, house: House, seed: int, seconds: float) -> Json:
    """It is also shown the last action and the room's change in an hour, and keeps the dwell."""
    log, start = house.log(seed), time.process_time()
    seen = log[_OBSERVED].assign(last=log.heat.shift(), trend=log.room.diff(_DWELL)).fillna(0)
    rewards, never = -((log.room - log.target) ** 2).to_numpy(), np.zeros(len(log))
    rows = (
        seen.to_numpy(np.float32),
        log.heat.to_numpy(int),
        rewards,
        never,
        log.index == len(log) - 1,
    )
    algo = train_discrete(name, MDPDataset(*rows, action_space=ActionSpace.DISCRETE), seconds, seed)
    seconds, rooms, actions = time.process_time() - start, list[float](), [0.0] * _DWELL

    def control(observation: list[float]) -> float:
        rooms.append(observation[0])
        row = [*observation, actions[-1], rooms[-1] - rooms[-_DWELL - 1 :][0]]
        is_free = len(set(actions[-_DWELL:])) == 1
        actions.append(
            float(algo.predict(np.array([row], np.float32))[0]) if is_free else actions[-1]
        )
        return actions[-1]

    return house.judge(control, seed) | {"fit_seconds": seconds}


def table(results: pd.DataFrame) -> str:
    """One row for each house and method; each cell has a figure for each seed."""
    rows = []
    for (house, method), runs in results.groupby(["house", "method"], sort=False):
        shares = runs.error / runs.thermostat_error
        figures = runs.thermostat_error, shares, runs.thermostat_starts, runs.starts
        cells = [", ".join(f"{figure:.2f}" for figure in each) for each in figures]
        said = (tally(runs[column].dropna()) for column in ("policy", "verdict"))
        ending = f"{runs.fit_seconds.max():.0f}", *said
        rows.append([house, method.replace("octrl", "OCTRL"), *cells, *ending])
    errors = "thermostat's error, K²", "share of that"
    starts = "thermostat's starts a day", "starts a day"
    return markdown_table(
        ["house", "method", *errors, *starts, "fit, s", "policies", "verdicts"], rows
    )


def study(store: Store, every: Sequence[int], seeds: dict[str, Sequence[int]], rerun: bool) -> None:
    """Runs each method on its ``seeds``, and publishes what is known of ``every`` seed.

    The baselines run only in the first house, for at least OCTRL's CPU time.
    """
    runs: list[Json] = [
        {"house": name, "method": method, "seed": seed}
        for number, name in enumerate(HOUSES)
        for method in ("octrl", *(() if number else CONFIGS))
        for seed in every
    ]
    for run in runs:
        house, method, seed = HOUSES[run["house"]], run["method"], run["seed"]
        if seed in seeds.get(method, ()):
            work = partial(run_octrl, house, seed)
            if method != "octrl":
                seconds = store.run(run | {"method": "octrl"}, work)["fit_seconds"]
                work = partial(run_baseline, method, house, seed, seconds)
            print(run, store.run(run, work, rerun), flush=True)
    results = pd.DataFrame(run | store.load(run)["result"] for run in runs if run in store)
    results = with_baselines("house", results)
    publish("house", results, table(results), page="discrete/README.md")

"""The house with a slow floor, a heat pump that modulates, a comfort band and a tariff."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from octrl_d3rlpy import OCTRL, OCTRLConfig, read_log

from ..discrete.house import DAY, DT, thermal_model, wander
from ..harness.store import Json
from .fitting import timed_fit

# The days of a log, and of a test.
_DAYS = 42, 14
# The days at the start of a test that do not count, since the house starts as the logger keeps it.
_UNCOUNTED = 2
# The kWh that the heat pump draws in a row at full power.
_ENERGY = 0.6
# The top of the comfort band, in degrees C.
_HIGH = 24
# What a row costs for each kelvin outside the band.
_DISCOMFORT = 0.1
REWARD = (
    f"-{_ENERGY} * price * heat - {_DISCOMFORT} * (max(low - room, 0) + max(room - {_HIGH}, 0))"
)
_KNOWN = ["low", "outside", "sun", "price"]

#: Maps an observation, and the known columns of the rows after it, to the heat pump's share.
Control = Callable[[NDArray, NDArray], float]


def conditions(seed: int, days: int) -> pd.DataFrame:
    """The occupants' heat is not measured. They choose the band's bottom anew every few days."""
    random, count = np.random.default_rng(seed), days * DAY
    hours = np.arange(count) % DAY * 24 / DAY
    comfort = random.uniform(19.5, 21, days).repeat(3 * DAY)[:count]
    outside = 4 + 3 * np.sin((hours - 9) * np.pi / 12) + 3 * wander(random, count, 3 * DAY)
    sun = np.sin((hours.clip(8, 16) - 8) * np.pi / 8) * random.uniform(0, 2000, days).repeat(DAY)
    columns = {
        "low": (comfort - 2 * ((hours < 6) | (hours >= 23))).round(1),
        "outside": outside.round(1),
        "sun": sun.round(),
        "price": np.select([hours < 7, (hours >= 16) & (hours < 20)], [0.1, 0.45], 0.3),
        "occupants": (300 + 150 * wander(random, count, 12)).clip(0),
        "noise": random.normal(0, 0.03, count),
    }
    return pd.DataFrame(columns)


def _first_state(given: pd.DataFrame) -> NDArray:
    rest, others = thermal_model()[1], [given.outside[0], (given.sun + given.occupants).mean()]
    return rest @ [(20.5 - rest[2, 1:] @ others) / rest[2, 0], *others]


def run(control: Control, given: pd.DataFrame) -> pd.DataFrame:
    """The log, with the room's ``true`` temperature."""
    step, x, rows = thermal_model()[0], _first_state(given), []
    known, free = given[_KNOWN].to_numpy(), given.sun + given.occupants
    for time, (row, heat, noise) in enumerate(zip(known, free, given.noise, strict=True)):
        seen = np.r_[round(x[2] + noise, 1), row]
        rows.append((*seen, share := control(seen, known[time + 1 :]), x[2]))
        x = step @ [*x, share, row[1], heat]
    return pd.DataFrame(rows, columns=["room", *_KNOWN, "heat", "true"])


def cost(log: pd.DataFrame, days: int) -> float:
    """A day's, in a test of so many."""
    rows = log[_UNCOUNTED * DAY : days * DAY]
    beyond = (rows.low - rows.true).clip(0) + (rows.true - _HIGH).clip(0)
    return float((_ENERGY * rows.price * rows.heat + _DISCOMFORT * beyond).mean() * DAY)


def pi() -> Control:
    """It aims 1 K above the band's bottom."""
    integral = 0.3

    def control(seen: NDArray, _: NDArray) -> float:
        nonlocal integral
        error = seen[1] + 1 - seen[0]
        integral = float(np.clip(integral + 0.2 / 48 * error, 0, 1))
        return float(np.clip(integral + 0.2 * error, 0, 1))

    return control


def optimum(given: pd.DataFrame) -> Control:
    """The linear programme on the true equations, which also knows the state and the occupants."""
    step, n = thermal_model()[0], len(given)
    one, before = sparse.eye(n), sparse.eye(n, k=-1)
    # The unknowns are each row's state, its action, and how far it is outside the band.
    moves = sparse.eye(4 * n) - sparse.kron(before, step[:, :4]), -sparse.kron(before, step[:, 4:5])
    forcing = np.column_stack([given.outside, given.sun + given.occupants]) @ step[:, 5:].T
    room = sparse.kron(one, np.eye(4)[2:3])
    found = linprog(
        np.r_[np.zeros(4 * n), _ENERGY * given.price, np.full(n, _DISCOMFORT)],
        sparse.bmat([[-room, 0 * one, -one], [room, None, -one]]),
        np.r_[-given.low, np.full(n, _HIGH)],
        sparse.hstack([*moves, sparse.csr_matrix((4 * n, n))]),
        np.r_[_first_state(given), forcing[:-1].ravel()],
        [(None, None)] * (4 * n) + [(0, 1)] * n + [(0, None)] * n,
    )
    actions = iter(found.x[4 * n : 5 * n])
    return lambda *_: float(next(actions))


def fit(seed: int, reward: str = REWARD) -> tuple[OCTRL, float]:
    log = run(pi(), conditions(seed, _DAYS[0]))
    roles: Json = {"measured": "room", "setpoint": _KNOWN[0], "disturbance": _KNOWN[1:]}
    data = read_log(log, action="heat", reward=reward, dt=DT, **roles)
    return timed_fit(OCTRLConfig(seed=seed, action_low=0, action_high=1), data)


def of_octrl(algo: OCTRL, is_shown: bool) -> Control:
    """With forecasts for a day and a half, or with none."""
    controller = algo.controller()
    controller.reset([0.3])
    return lambda seen, ahead: float(
        controller.step(seen, preview=ahead[: 3 * DAY // 2] if is_shown else None)[0]
    )


def figures(seed: int) -> Json:
    """Two more days follow the test, so that no controller runs the house down at its end."""
    (algo, seconds), given = fit(seed), conditions(1000 + seed, _DAYS[1] + 2)
    controls = {"logger": pi(), "reference": optimum(given)}
    controls |= {"blind": of_octrl(algo, False), "previewed": of_octrl(algo, True)}
    costs = {name: cost(run(control, given), _DAYS[1]) for name, control in controls.items()}
    found = {"policy": algo.choices["policy"], "verdict": algo.verdict(preview=True).level}
    return costs | found | {"fit_seconds": seconds}

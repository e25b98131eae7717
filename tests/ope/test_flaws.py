"""A flaw of the model is no change of the plant. Here the model lacks a dead time of three rows."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from octrl_d3rlpy import OCTRLConfig, read_log


def log(seed, hold, gain=1.0, late=3, poles=(0.9,)):
    """Random actions, each held for so many rows; or three sines, if that is None."""
    rng, rows = np.random.default_rng(seed), np.arange(600)
    if hold:
        u = rng.uniform(-1, 1, len(rows))[rows // hold]
    else:
        u = np.sin(rows[:, None] * [0.05, 0.17, 0.41] + rng.uniform(0, 6, 3)).mean(1)
    lag = np.poly(poles)
    x = lfilter([0] * (1 + late) + [gain * lag.sum()], lag, u)
    return read_log(pd.DataFrame({"x": x, "u": u}), state="x", action="u", reward="-x**2", dt=1)


@cache
def fitted(hold):
    algo = OCTRLConfig(effort=0).create()
    with warnings.catch_warnings(action="ignore"):
        algo.fit(log(2, hold))
    return algo


@pytest.mark.parametrize("first", [1, 8])
@pytest.mark.parametrize("later", [1, 3, 20, None])
def test_the_same_plant_under_any_actions_has_not_changed(first, later):
    assert {fitted(first).check(log(seed, later)).level for seed in (2, 3, 4)} == {"unchanged"}


@pytest.mark.parametrize("hold", [1, 8])
@pytest.mark.parametrize(("gain", "late"), [(0.5, 0), (-1, 0), (1, 4), (1.6, -2)])
def test_a_change_is_measured_in_spite_of_the_flaw(hold, gain, late):
    (change,) = fitted(hold).check(log(5, hold, gain, 3 + late)).changes
    assert change.dead_time == late and change.gain == pytest.approx(gain, rel=0.1)


def test_other_dynamics_are_no_flaw(spring, spring_algo):
    stiffer = type("Stiffer", (type(spring),), {"a": spring.a - [[0, 0], [0.03, 0]]})()
    found = spring_algo.check(stiffer.dataset(seed=3))
    assert (found.level, found.changes) == ("changed", ())
    assert fitted(8).check(log(5, 8, poles=(0.85 + 0.28j, 0.85 - 0.28j))).level == "changed"


@pytest.mark.filterwarnings("ignore")
def test_partial_fit_keeps_the_old_data():
    grown = copy.deepcopy(fitted(8))
    grown.partial_fit(log(3, None))
    assert grown.model.plant.count == 2 * 599

"""A poor test is refused for what it lacks."""

import numpy as np
import pandas as pd
import pytest
from known_logs import ROLES, lag

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.quality.checks import check


def checked(log):
    dataset = read_log(log, **ROLES)
    check(to_transitions(dataset.episodes, dataset.columns), dataset.columns)


def response(u, rate, noise=0.0):
    y = np.zeros(len(u))
    for k in range(len(u) - 1):
        y[k + 1] = y[k] + rate * (u[k] - y[k])
    y += noise * np.random.default_rng(0).normal(size=len(u))
    return pd.DataFrame({"t": 0.05 * np.arange(len(u)), "y": y, "u": u})


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_step_that_begins_at_a_repeated_stamp(noise):
    step = response(np.full(200, 5.0), 0.05, noise)
    with pytest.warns(DataWarning, match="repeats"), pytest.raises(ValueError) as refusal:
        checked(pd.concat([step[:1].assign(u=0.0), step]))
    assert "single step test" in str(refusal.value) and "never varies" not in str(refusal.value)


def test_a_plant_at_rest_is_no_step_test():
    with pytest.raises(ValueError, match="never varies"):
        checked(response(np.zeros(200), 0.05, 0.1))


def test_a_step_from_rest_is_fitted_with_a_warning():
    with pytest.warns(DataWarning, match="single step test, between 0 and 5"):
        checked(response(np.repeat([0.0, 5], [20, 200]), 0.05))


@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")
@pytest.mark.parametrize("pause", [0, 10])
def test_a_staircase_that_settles_within_a_row_is_not_under_feedback(pause):
    u = np.repeat([800.0, 60, 30, 0, -30, -60, -90, -60, 0], 200)
    y = 0.99 * u + np.random.default_rng(0).normal(0, 0.3, len(u))
    t = 0.005 * np.arange(len(u)) + pause * (np.arange(len(u)) // 200)
    with pytest.raises(ValueError, match=r"No transient was logged.*Log faster") as refusal:
        checked(pd.DataFrame({"t": t, "y": y, "u": u}))
    assert "feedback" not in str(refusal.value)


@pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")
def test_a_staircase_with_transients_passes():
    checked(lag(2000, hold=200))


def test_quantised_feedback_is_still_feedback():
    y = np.exp(-np.arange(4000) / 4000)
    with pytest.warns(DataWarning, match="under feedback"):
        checked(pd.DataFrame({"t": np.arange(4000), "y": y, "u": (-800 * y).round()}))

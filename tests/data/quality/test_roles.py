import numpy as np
import pandas as pd
import pytest
from known_plants import TRACKING, Lags, pi
from scipy.signal import lfilter

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.quality.checks import check
from octrl_d3rlpy.data.quality.roles import with_found_roles


def roles(log, **names):
    data = read_log(log, action="u", **names)
    rows = to_transitions(data.episodes, data.columns)
    columns = with_found_roles(data.columns, rows)
    assert len(check(rows, columns)) == len(rows)
    return columns.setpoints, columns.disturbances


@pytest.mark.filterwarnings("error")
def test_columns_that_hold_and_jump_are_told_apart_and_are_no_resets():
    log = Lags().log(loads=np.random.default_rng(0).uniform(-1, 1, 8).repeat(250))
    assert roles(log, state="load,y,target", reward=TRACKING) == ((2,), (0,))


def test_a_goal_that_differs_between_episodes_is_a_set_point_given_memory():
    log = Lags().log().assign(run=lambda rows: rows.index // 80)
    assert roles(log, measured="y,target", episode="run", reward=TRACKING) == ((1,), ())
    assert roles(log, state="y,target", episode="run", reward=TRACKING) == ((), ())


def test_a_coarse_sensor_and_a_fast_state_are_not_taken_for_roles():
    log = Lags(noise=0).log()
    log["coarse"] = (5 * log.y).round() / 5
    assert roles(log, state="y,coarse", reward="-coarse**2") == ((), ())
    u = np.random.default_rng(0).uniform(-1, 1, 40).repeat(30)
    run = Lags(0).run(lambda y, u, _: u, u).assign(quick=np.roll(u, 1))
    data = read_log(run, state="y,quick", action="u", reward="-quick**2")
    assert not with_found_roles(data.columns, to_transitions(data.episodes, data.columns)).exogenous


def test_a_set_point_is_held_when_a_log_is_resampled():
    log = pd.DataFrame(
        {"t": [0, 2, 4, 6.0], "y": [0, 2, 4, 6.0], "target": [1, 5, 5, 2.0], "u": 0.0}
    )
    with pytest.warns(DataWarning, match="interpolated"):
        data = read_log(log, time="t", dt=1, measured="y", setpoint="target", action="u")
    assert data.episodes[0].observations.T.tolist() == [list(range(7)), [1, 1, 5, 5, 5, 5, 2]]


def test_a_reward_of_a_column_that_the_policy_lacks_names_setpoint():
    with pytest.warns(DataWarning, match="depends on 'target'.*--setpoint"):
        read_log(Lags().log(160), state="y", action="u", reward=TRACKING)
    with pytest.raises(ValueError, match="state or measured, not both"):
        read_log(Lags().log(160), state="y", measured="fast", action="u")


@pytest.mark.filterwarnings("error")
def test_the_ticks_of_a_coarse_sensor_are_no_resets():
    log = Lags(noise=0, sensor=lambda y: np.round(5 * y) / 5).log()
    assert roles(log, measured="y", setpoint="target") == ((1,), ())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("touching", [0, 1])
def test_a_contact_flag_is_an_ordinary_state_and_no_outlier(touching):
    """A height wanders, and touches the ground at times for a single row."""
    u = np.random.default_rng(0).normal(size=6000)
    y = lfilter([0, 0.1], [1, -0.98], u)
    flag = 1.0 * ((y < -0.8) == touching)
    assert (np.convolve(flag == touching, [-1, 1, -1]) == 1).any()
    log = pd.DataFrame({"y": y, "flag": flag, "u": u})
    assert roles(log, state="y,flag", reward="flag - y**2") == ((), ())


@pytest.mark.parametrize("holds", [np.full(24, 80), np.random.default_rng(0).integers(40, 160, 24)])
def test_a_set_point_of_0_and_1_is_no_contact(holds):
    log = Lags(noise=0).run(pi(), np.repeat(np.arange(24.0) % 2, holds))
    data = read_log(log, state="y,fast,target", action="u", reward=TRACKING)
    found = with_found_roles(data.columns, to_transitions(data.episodes, data.columns))
    assert found.exogenous == (2,)

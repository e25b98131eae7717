"""Frozen sensors, shutdowns and wraps are named and left out, and honest holds are not."""

import json

import numpy as np
import pandas as pd
import pytest
from d3rlpy import ActionSpace
from d3rlpy.dataset import MDPDataset
from plant_logs import BAD, ROWS, T, checked, lag, levels, read

from octrl_d3rlpy import DataWarning, open_shards
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.signals.columns import Columns

IS_BAD = np.isin(T, BAD)


def motor(period=2**16, low=-(2**15), gain=240, scale=1):
    u, speeds = levels(25, -4, 6), [0.0]
    for action in u[:-1]:
        speeds.append(speeds[-1] + (0.4 * action - speeds[-1]) / 10)
    count = np.round(gain * np.cumsum(speeds))
    wrapped = (count - low) % period + low
    return pd.DataFrame({"t": 2 * T, "y": scale * wrapped, "y2": speeds, "u": u}), count


def friction():
    u, rows = levels(30, -1.5, 1.5), [(0.0, 0.0)]
    for action in u[:-1]:
        x, v = rows[-1]
        free = v + (action - v) / 10
        rows.append((x + v / 10, np.sign(free) * max(abs(free) - 0.05, 0)))
    return pd.DataFrame(rows, columns=["y", "y2"]).assign(u=u)


def bouncing():
    u, rows = levels(1, -0.5, 0.5), [(1.0, 0.0)]
    for action in u[:-1]:
        height, speed = rows[-1][0] + rows[-1][1] / 100, rows[-1][1] + (action - 9.8) / 100
        rows.append((abs(height), speed if height > 0 else -speed))
    return pd.DataFrame(rows, columns=["y", "y2"]).assign(u=u)


def in_deviations(log):
    return log.assign(y=log.y - 50, r=log.r - 50, u=(log.u - 50) * ~IS_BAD)


FAULTY = {
    "frozen in the loop": ("frozen", lambda: lag(frozen=BAD)),
    "frozen without noise": ("frozen", lambda: lag(frozen=BAD, noise=0)),
    "frozen and coarse": ("frozen", lambda: lag(frozen=BAD, tick=0.5)),
    "frozen in a step test": ("frozen", lambda: lag(levels(50), frozen=BAD)),
    "a sensor that reads zero": ("frozen", lambda: lag(frozen=BAD, reads=0)),
    "a sensor at its rail": ("frozen", lambda: lag(frozen=BAD, reads=850)),
    "a fall to ambient": ("shut down", lambda: lag(off=BAD)),
    "all at zero": ("shut down", lambda: lag(off=BAD, frozen=BAD, reads=0)),
    "off in a step test": ("shut down", lambda: lag(levels(20), off=BAD)),
    "off in mid-range": ("shut down", lambda: in_deviations(lag(off=BAD))),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_bad_stretch_is_named_once_and_breaks_the_run(name):
    fault, make = FAULTY[name]
    log = make()
    rows, warned = checked(log)
    assert len(warned) == 1 and fault in warned[0]
    assert rows.starts.sum() == 2 and rows.continues().sum() == len(rows) - 2
    before = int(rows.starts.nonzero()[1])
    assert BAD.start - 5 <= before < BAD.start
    after = log.y[ROWS - 1 - (len(rows) - before) : ROWS - 1]
    assert BAD.stop <= after.index[0] <= BAD.stop + 2
    np.testing.assert_allclose(rows.states[before:, 0], after)


HONEST = {
    "a coarse sensor at rest": lambda: lag(tick=0.5, noise=0.08),
    "a coarse sensor in a step test": lambda: lag(levels(150, 0, 100), tick=0.5, noise=0.1),
    "no noise": lambda: lag(noise=0).round(3),
    "saturated above": lambda: lag(r=np.where(IS_BAD, 130, levels(150))),
    "saturated at zero": lambda: lag(r=np.where(IS_BAD, -10, levels(150))),
    "an overflow": lambda: lag(levels(60, 20, 90), top=60),
    "one overflow": lambda: lag(levels(5) + 40 * IS_BAD, top=70, noise=0),
    "a flag": lambda: lag().assign(y2=1.0 * IS_BAD),
    "a step test from cold": lambda: lag(np.repeat([0.0, 50, 100, 30, 0, 0], 250), start=0),
    "a slow sensor": lambda: (log := lag()).assign(y=log.y[::15].to_numpy().repeat(15)),
    "friction": friction,
    "an elastic bounce": bouncing,
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_holds_are_kept(name):
    _, warned = checked(HONEST[name]())
    assert not [text for text in warned if any(w in text for w in ("frozen", "shut", "wraps"))]


def test_each_stretch_is_named_on_the_log_s_own_clock():
    log = lag(frozen=[*BAD, *range(1200, 1260)])
    assert "t 1218 to 1578 (the DataFrame, rows 609 to 789); t 2398 to 2518" in checked(log)[1][0]
    stamps = pd.date_range("2024-03-01", periods=ROWS, freq="min").strftime("%d.%m.%Y %H:%M")
    dated = log.assign(t=stamps.str.replace("01.03", "13.03").str.replace("02.03", "14.03"))
    assert "t 13.03.2024 10:09 to 13.03.2024 13:09" in checked(dated)[1][0]
    assert "at the DataFrame, rows 609 to 789;" in checked(log.drop(columns="t"))[1][0]


def test_a_plain_dataset_is_named_by_episode_and_row():
    log, ends = lag(levels(20), frozen=BAD), T % 500 == 499
    arrays = log[["y"]].to_numpy(), log[["u"]].to_numpy(), 0.0 * T, 0 * T, ends
    dataset = MDPDataset(*arrays, action_space=ActionSpace.CONTINUOUS)
    rows, warned = checked(dataset, columns=Columns.default(1, 1))
    assert "'s0' is frozen at episode 1, rows 109 to 289" in warned[0] and rows.starts.sum() == 4


def test_inspect_and_shards_find_the_same(tmp_path, capsys):
    log, path = lag(frozen=BAD), tmp_path / "log.parquet"
    log.to_parquet(path)
    assert main(["inspect", str(path), "--action", "u", "--setpoint", "r", "--json"]) == 0
    [found] = json.loads(capsys.readouterr().out)["warnings"]
    assert found.replace(str(path), "the DataFrame") == checked(log)[1][0]
    shards = open_shards(path, measured="y", action="u", setpoint="r", time="t")
    with pytest.warns(DataWarning, match="'y' is frozen at .*rows 609 to 789"):
        assert shards.reduce(len, int.__add__, "") == len(checked(log)[0])


@pytest.mark.parametrize(
    ("period", "low", "gain"), [(2**16, -(2**15), 240), (2**8, 0, 15), (2**32, 0, 2e7)]
)
def test_a_counter_is_unwrapped_before_it_is_resampled_or_rewarded(period, low, gain):
    log, count = motor(period, low, gain)
    with pytest.warns(DataWarning, match=rf"{np.log2(period):.0f}-bit counter that wraps at t \d"):
        [episode] = read(log, dt=3, reward="y").episodes
    expected = np.interp(3 * np.arange(len(episode)), log.t, count)
    np.testing.assert_allclose(episode.observations[:, 0], expected, atol=1e-3)
    np.testing.assert_allclose(episode.rewards[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: motor(scale=0.001)[0],
        lambda: motor(36_000, 0, scale=0.01)[0],
        lambda: motor()[0].assign(r=levels(100)),
    ],
    ids=["scaled", "degrees", "with a set-point"],
)
def test_other_wraps_are_left_out(make):
    log = make()
    wraps = (log.y.diff().abs() > np.ptp(log.y) / 2).sum()
    rows, warned = checked(log)
    assert "'y' wraps round" in warned[0] and wraps > 1
    assert len(rows) == ROWS - 1 - wraps and rows.starts.sum() == 1 + wraps

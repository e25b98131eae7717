"""Sensors are interpolated and commands are held, whatever clock each was logged on."""

import numpy as np
import pandas as pd
import pytest
from known_logs import ROLES, changes, lag, long, values

from octrl_d3rlpy import DataWarning, read_log

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")


def signal(name, times, law):
    times = np.asarray(times, float)
    return pd.DataFrame({"t": times, name: law(times) if callable(law) else law})


Y = signal("y", range(10), lambda t: t)
U = signal("u", [0, 2.25, 6], [1.0, 5, 3])


def test_each_kind_of_signal_between_its_readings():
    odd = np.arange(-0.3, 10, 0.7)
    logs = [
        signal("v", odd, lambda t: 3 * t + 1),
        signal("angle", odd, lambda t: (2 * t + np.pi) % (2 * np.pi) - np.pi),
        signal("sp", [-50, 4.5], [20.0, 30]),
        signal("load", [0, 4, 8], [0.0, 4, 0]),
        signal("done", [3, 9.2], [0, 1]),
        U,
        Y,
    ]
    roles = {"state": "y,v,angle", "angle": "angle", "setpoint": "sp", "disturbance": "load"}
    dataset = read_log(logs, **ROLES | roles, terminal="done", reward="y - sp")
    (rows,), t = values(dataset), np.arange(10)
    np.testing.assert_allclose(rows[:, :2], np.c_[t, 3 * t + 1])
    np.testing.assert_allclose(np.exp(1j * rows[:, 2]), np.exp(2j * t))
    assert rows[:, 3].tolist() == [20] * 5 + [30] * 5
    assert rows[:, 4].tolist() == [0, 1, 2, 3, 4, 3, 2, 1, 0, 0]
    assert rows[:, 5].tolist() == [1, 1, 4, 5, 5, 5, 3, 3, 3, 3]
    assert dataset.episodes[0].terminated and dataset.formula.names == ("y", "sp")


def test_rows_follow_the_slowest_sensor_unless_dt_is_given():
    logs, roles = [Y, U, signal("v", np.arange(0, 9.1, 0.25), np.sin)], ROLES | {"state": "y,v"}
    with pytest.warns(DataWarning, match="slowest sensor, 'y'.*every 1 s"):
        assert read_log(logs, **roles).columns.dt == 1
    (rows,), t = values(read_log(logs, **roles, dt=0.25)), np.arange(37) / 4
    np.testing.assert_allclose(rows[:, :2], np.c_[t, np.sin(t)])


def test_nothing_is_invented_before_the_first_command_or_across_a_silent_sensor():
    y = signal("y", range(40), lambda t: t)
    v = signal("v", np.r_[0:20, 30:40], lambda t: t)
    with pytest.warns(DataWarning) as caught:
        runs = values(read_log([y, v, U[1:]], **ROLES | {"state": "y,v"}))
    assert [(rows[0, 0], rows[-1, 0]) for rows in runs] == [(3, 19), (30, 39)]
    assert len(caught) == 3


def test_a_periodic_action_that_falls_silent_is_reported():
    log = lag(hold=1)
    with pytest.warns(DataWarning, match="falls silent.*row 102"):
        read_log([log[["t", "y"]], log[["t", "u"]][:100]], **ROLES)


def test_a_few_missing_actions_are_not_held():
    log = lag()
    log.loc[55, "u"] = np.nan
    with pytest.warns(DataWarning, match="missing cells"):
        assert len(values(read_log(log, **ROLES))) == 2


def test_commands_are_held_without_a_time_column_and_if_they_change_often():
    log = lag()
    (rows,) = values(read_log(log.assign(u=log.u.where(changes(log))), state="y", action="u"))
    np.testing.assert_array_equal(rows, log[["y", "u"]])
    log = lag(hold=1)
    log.loc[1::4, "u"] = np.nan
    with pytest.warns(DataWarning, match="looks logged on change"):
        np.testing.assert_array_equal(values(read_log(log, **ROLES))[0][:, 1], log.u.ffill())


@pytest.mark.parametrize("shift", [0, 100])
@pytest.mark.parametrize("form", ["whole", "topics", "long", "one sparse table", "labels"])
def test_runs_stay_apart(form, shift):
    runs = [lag(60, seed=seed).assign(t=lambda log, k=seed: log.t + k * shift) for seed in (0, 1)]
    sparse = [log.assign(u=log.u.where(changes(log)), run=k) for k, log in enumerate(runs)]
    logs = {
        "whole": runs,
        "topics": [log[["t", name]].dropna() for name in "uy" for log in sparse],
        "long": list(map(long, runs)),
        "one sparse table": pd.concat(sparse),
        "labels": [
            pd.concat(sparse)[["t", "y", "run"]],
            pd.concat(sparse[::-1])[["t", "u", "run"]],
        ],
    }[form]
    options = {"episode": "run"} if form in ("labels", "one sparse table") else {}
    found = values(read_log(logs, **ROLES, **options))
    np.testing.assert_array_equal(found, [log[["y", "u"]] for log in runs])


def test_a_historians_faults_and_switches():
    tags = long(lag(30)).astype({"state": object}).reset_index(drop=True)
    tags.loc[tags.entity_id == "number.u", "state"] = ["on", "off", "ON"]
    tags.loc[[5, 15], "state"] = "unavailable", "Bad Input"
    with pytest.warns(DataWarning, match="without numbers.*row 15"):
        (rows,) = values(read_log(tags, **ROLES, max_gap=0.2))
    assert rows[:, 1].tolist() == [1] * 10 + [0] * 10 + [1] * 10


def test_a_files_name_tells_its_columns_apart(tmp_path):
    Y.assign(q=0).to_csv(tmp_path / "tank.csv", index=False)
    U.rename(columns={"u": "y"}).to_csv(tmp_path / "pump.csv", index=False)
    (rows,) = values(read_log(tmp_path, time="t", state="tank.y", action="pump.y"))
    assert rows[-1].tolist() == [9, 3]
    U.rename(columns={"u": "w"}).to_csv(tmp_path / "valve.csv", index=False)
    with pytest.raises(ValueError, match=r"'y' is in both.*as in 'pump\.y'"):
        read_log(tmp_path, time="t", state="y,q", action="w")


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        ([Y, U], {"time": None}, "no column 'u' in DataFrame 0. To join it.*name the time"),
        ([Y, U.assign(t=U.t + 1.7e9)], {}, "cannot be joined on time"),
        ([Y.assign(t=Y.t + 1.7e9), U], {}, "cannot be joined on time"),
        ([Y, Y, Y, U, U], {}, "2 runs whose times overlap.*sensor has 3"),
        ([Y, U], {"action": "uu"}, "no column 'uu'.*Did you mean 'u'"),
        ([lag(), Y], {}, "no column 'u' in DataFrame 1"),
        ([lag(), U.rename(columns={"u": "w"})], {}, "no column 'y' in DataFrame 1"),
        (long(lag()), {"action": "number.v"}, "Did you mean 'number.u'"),
        (long(lag()), {"state": "sensor.x", "action": "number.v"}, "Did you mean 'sensor.y'"),
        (lag().assign(u=["on", 50] * 100), {}, "'on' is not a number"),
    ],
)
def test_refusals_name_the_cause(logs, options, message):
    with pytest.raises(ValueError, match=message):
        read_log(logs, **ROLES | options)


def test_actions_stay_exact_beside_a_sensor_that_is_logged_on_change():
    logs = [signal("y", [0, 1, 7, 8, 12], lambda t: t), signal("u", [0, 3, 5], [1.0, 5, 3])]
    with pytest.warns(DataWarning, match="less often than dt=1"):
        (rows,) = values(read_log(logs, **ROLES, dt=1, max_gap=10))
    np.testing.assert_allclose(rows, np.c_[np.arange(13), np.repeat([1, 5, 3], [3, 2, 8])])


@pytest.mark.parametrize("marks", [("Good", "Bad"), (192, 0)])
def test_readings_of_bad_quality_are_left_out(marks):
    tags = long(lag(30)).reset_index(drop=True).assign(Quality=marks[0])
    tags.loc[7, ["state", "Quality"]] = -99.0, marks[1]
    with pytest.warns(DataWarning, match="bad quality.*row 7"):
        assert values(read_log(tags, **ROLES, max_gap=0.2))[0].min() == 0


def test_an_unused_clock_between_the_signals_is_reported():
    with pytest.warns(DataWarning, match="another time column, 'Time u'"):
        read_log(lag().assign(**{"Time u": 0})[["t", "y", "Time u", "u"]], **ROLES)

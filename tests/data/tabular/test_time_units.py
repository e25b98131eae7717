"""A time column's unit is known, or guessed aloud."""

import numpy as np
import pandas as pd
import pytest
from known_logs import ROLES, lag, ticks, values

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.data.tabular.time_units import unit_in

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")


def interval(start, step, label="t", **options):
    log = lag(30).drop(columns="t").assign(**{label: start + step * np.arange(30)})
    return read_log(log, **ROLES | {"time": label} | options).columns.dt


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        *((label, "ms") for label in ("time_boot_ms", "Time(ms)", "timeMs", "tMs", "millis()")),
        *((label, "us") for label in ("Zeit [\u00b5s]", "t/\u03bcs", "micros")),
        ("Elapsed (seconds since midnight)", "s"),
        ("Time, h", "h"),
        *((label, None) for label in ("t", "h", "timestamps", "items", "%time", "d_time")),
    ],
)
def test_units_in_headers(label, unit):
    assert unit_in(label) == unit


@pytest.mark.parametrize(
    ("start", "step", "dt"),
    [
        (0, 1, 1),
        (0, 10, 10),
        (0, 60, 60),
        (0, 3600, 3600),
        (1.7e9, 10, 10),
        (1.7e12, 3.6e6, 3600),
        (45e3, 0.01, 0.01),
    ],
)
def test_clear_cases_need_no_warning(start, step, dt):
    assert interval(start, step) == dt


@pytest.mark.parametrize(
    ("start", "step", "unit", "dt"),
    [
        (13_550_000, 10_000, "microseconds", 0.01),  # PX4.
        (1.5e9, 4000, "microseconds", 0.004),  # The same after 25 minutes, as large as an epoch.
        (1.7e12, 1e7, "nanoseconds", 0.01),
        (0, 1000, "milliseconds", 1),
        (1200, 50, "seconds", 50),
        (1203, 10, "seconds", 10),
        (6.38e17, 1e6, "microseconds", 1),  # .NET's ticks are no epoch.
        (45_000, 1 / 1440, "days", 60),
        (739_000, 1 / 24, "days", 3600),
    ],
)
def test_a_guess_warns(start, step, unit, dt):
    with pytest.warns(DataWarning, match=f"read as {unit}, so rows are {dt:g} s apart.*time_unit"):
        assert interval(start, step) == dt


def test_a_stated_unit_wins_and_a_header_that_cannot_be_true_does_not():
    assert interval(1.7e12, 50, "t (ms)", time_unit="us") == 5e-5
    assert interval(0, 50, time_unit="Seconds") == interval(0, 50, dt=50) == 50
    with pytest.warns(DataWarning, match="read as milliseconds"):
        assert interval(1.7e12, 50, "t (s)") == 0.05
    with pytest.raises(ValueError, match="one of ns, us, ms"):
        interval(0, 1, time_unit="ticks")
    with pytest.raises(ValueError, match="Name that with time"):
        read_log(lag(), state="y", action="u", time_unit="ms")


def test_a_row_of_units_gives_the_unit(tmp_path):
    head, body = lag().assign(t=ticks(lag(), 1000)).to_csv(index=False).split("\n", 1)
    (tmp_path / "log.csv").write_text(f"{head}\n[ms],,\n{body}")
    with pytest.warns(DataWarning, match="without numbers"):
        assert read_log(tmp_path, **ROLES).columns.dt == 0.05


def test_intervals_in_the_columns_own_unit_keep_their_rows():
    log = lag().assign(millis=ticks(lag(), 1000))
    expected = read_log(log, **ROLES, dt=0.1)
    assert read_log(log, **ROLES | {"time": "millis"}, dt=0.1).columns.dt == 0.1
    with pytest.warns(DataWarning, match="dt=100 is taken to be in milliseconds"):
        dataset = read_log(log, **ROLES | {"time": "millis"}, dt=100)
    np.testing.assert_array_equal(values(dataset), values(expected))


def test_a_short_file_takes_the_unit_of_a_long_one():
    state = pd.DataFrame({"t": 10_000 * np.arange(30), "y": np.arange(30.0)})
    command = pd.DataFrame({"t": [0], "u": [1.0]}), pd.DataFrame({"t": [100_000], "u": [2.0]})
    with pytest.warns(DataWarning, match="microseconds") as caught:
        (rows,) = values(read_log([*command, state], **ROLES))
    assert len(caught) == 1 and rows[:, 1].tolist() == [1] * 10 + [2] * 20


@pytest.mark.parametrize(("label", "unit"), [("t_us", None), ("clock", "us")])
def test_shards_know_units_too(tmp_path, label, unit):
    lag().assign(**{label: ticks(lag(), 10**6)}).to_parquet(tmp_path / "log.parquet")
    shards = open_shards(tmp_path, **ROLES | {"time": label}, time_unit=unit, shard_rows=70)
    assert shards.columns.dt == 0.05
    np.testing.assert_array_equal(values(shards.head())[0], lag()[["y", "u"]])


def test_a_unit_that_is_not_understood_warns():
    with pytest.warns(DataWarning, match="in doubt"):
        interval(0, 1, "Time (10ms)")


def test_minutes_and_seconds():
    log = lag(200).assign(t=[f"{k // 60:02}:{k % 60:02}" for k in range(200)])
    with pytest.warns(DataWarning, match="hours and minutes"):
        assert read_log(log, **ROLES).columns.dt == 60
    assert read_log(log.rename(columns={"t": "t (mm:ss)"}), **ROLES).columns.dt == 1


@pytest.mark.parametrize(("dt", "tick"), [(0.0025, 0.001), (1 / 30, 0.01), (0.02, 1 / 64)])
def test_times_that_a_coarse_clock_rounded(dt, tick):
    log = lag(600, dt)
    dataset = read_log(log.assign(t=(log.t / tick + 0.1).round() * tick), **ROLES)
    assert dataset.columns.dt == pytest.approx(dt, rel=2e-3)
    np.testing.assert_array_equal(values(dataset), [log[["y", "u"]]])

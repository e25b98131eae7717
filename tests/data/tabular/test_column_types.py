"""A log reads the same whatever types hold its columns."""

import json
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.cli import main

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

ROLES = {"state": "x", "action": "u", "time": "t"}
UNITS = ["s", "ms", "us", "ns"]
START = pd.Timestamp("2024-03-31 00:59:30", tz="UTC")  # Berlin's clocks go forward in 30 s.


def table(step=2.0):
    """Long enough for its last row to be examined as a total, and with times before zero."""
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 60)
    x = np.convolve(np.append(0, u), 0.8 ** np.arange(60))[:60] + random.normal(0, 0.01, 60)
    return pd.DataFrame({"t": step * np.arange(-3, 57), "x": x, "u": u})


def durations(seconds, unit="ns"):
    return pd.to_timedelta(seconds, unit="s").dt.as_unit(unit)


def arrow(column, kind):
    return column.astype(pd.ArrowDtype(kind))


def assert_same(found, expected):
    assert found.columns.dt == pytest.approx(expected.columns.dt)
    for ours, theirs in zip(found.episodes, expected.episodes, strict=True):
        np.testing.assert_allclose(ours.observations, theirs.observations, atol=1e-6)
        np.testing.assert_allclose(ours.actions, theirs.actions, atol=1e-6)


TIMES = {
    **{unit: lambda t, unit=unit: durations(t, unit) for unit in UNITS},
    **{f"arrow {u}": lambda t, u=u: arrow(durations(t, u), pa.duration(u)) for u in UNITS},
    "python durations": lambda t: pd.Series([timedelta(seconds=s) for s in t], dtype=object),
    "numpy scalars": lambda t: pd.Series(list(durations(t).to_numpy()), dtype=object),
    "spelled durations": lambda t: durations(t).astype(str),
    "zoned": lambda t: (START + durations(t)).dt.tz_convert("Europe/Berlin"),
    "arrow stamps": lambda t: arrow(START + durations(t), pa.timestamp("ns", "UTC")),
    "periods": lambda t: (START.tz_localize(None) + durations(t)).dt.to_period("s"),
    "times of day": lambda t: (START + durations(t)).dt.time,
    "categories": lambda t: t.astype("category"),
    "nullable": lambda t: t.astype("Int64"),
    "decimals": lambda t: t.map(Decimal),
    "big-endian": lambda t: pd.Series(t.to_numpy().astype(">f8")),
}


@pytest.mark.parametrize("place", ["column", "index", "unused"])
@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_type(kind, place):
    plain = table()
    frame = plain.assign(**{"spare" if place == "unused" else "t": TIMES[kind](plain.t)})
    frame = frame.set_index("t") if place == "index" else frame
    assert_same(read_log(frame, **ROLES), read_log(plain, **ROLES))


@pytest.mark.parametrize("kind", ["ms", "ns", "arrow ms", "arrow ns", "python durations"])
@pytest.mark.parametrize("row", [0, 30, 59])
def test_a_missing_duration_is_a_missing_time(kind, row):
    plain = table(0.125)
    gap = plain.index == row
    with pytest.warns(DataWarning) as caught:
        found = read_log(plain.assign(t=TIMES[kind](plain.t).mask(gap)), **ROLES)
        expected = read_log(plain.assign(t=plain.t.mask(gap)), **ROLES)
    assert "'t' has missing cells" in str(caught[0].message)
    assert_same(found, expected)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("is_index", [False, True])
def test_durations_in_parquet_are_read_streamed_and_inspected(unit, is_index, workdir, capsys):
    plain = table()
    frame = plain.assign(t=durations(plain.t, unit))
    (frame.set_index("t") if is_index else frame).to_parquet("log.parquet")
    expected = read_log(plain, **ROLES)
    assert_same(read_log("log.parquet", **ROLES), expected)
    assert_same(open_shards("log.parquet", **ROLES, shard_rows=25).head(), expected)
    assert main(["inspect", "log.parquet", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["time"], facts["dt"], facts["steps"]) == ("t", 2, 59)


@pytest.mark.parametrize("unit", ["W", "D", "h", "m", *UNITS, "10ms", "ps"])
def test_durations_in_a_numpy_archive(unit, workdir):
    count = 10**9 if unit in ("us", "ns", "ps") else 2
    plain = table(np.timedelta64(count, unit) / np.timedelta64(1, "s"))
    stamps = (count * np.arange(-3, 57)).astype(f"m8[{unit}]")
    np.savez("log.npz", t=stamps, x=plain.x, u=plain.u)
    assert_same(read_log("log.npz", **ROLES), read_log(plain, **ROLES, time_unit="s"))


@pytest.mark.parametrize("step", [0.125, 3600, 864_000])
@pytest.mark.parametrize("name", ["log.csv", "log.xlsx"])
def test_durations_in_text_and_workbooks(name, step, workdir):
    plain = table(step).assign(t=lambda rows: rows.t - rows.t[0])
    frame = plain.assign(t=durations(plain.t))
    if name == "log.csv":
        frame.to_csv(name, index=False)
    else:
        with pd.ExcelWriter(name, engine="openpyxl") as book:
            frame.to_excel(book, index=False)
            for cell in book.sheets["Sheet1"]["A"][1:]:
                cell.number_format = "[h]:mm:ss.000"
    assert_same(read_log(name, **ROLES), read_log(plain, **ROLES, time_unit="s"))


@pytest.mark.parametrize("kind", ["Float64", "float64[pyarrow]", "category", ">f8", object])
def test_readings_of_any_type(kind):
    plain = table()
    assert_same(read_log(plain.astype({"x": kind}), **ROLES), read_log(plain, **ROLES))


@pytest.mark.parametrize("kind", ["boolean", "bool[pyarrow]", "Int64", "timedelta64[s]"])
def test_episode_labels_of_any_type_may_be_missing(kind):
    plain = table().assign(run=np.arange(60) // 30)
    labels = plain.run.astype(bool).astype(kind) if "bool" in kind else plain.run.astype(kind)
    with pytest.warns(DataWarning, match="'run' has missing cells"):
        found = read_log(plain.assign(run=labels.mask(plain.index == 59)), **ROLES, episode="run")
    assert_same(found, read_log(plain[:59], **ROLES, episode="run"))


def test_a_total_is_found_beside_durations():
    frame = table().assign(t=lambda rows: durations(rows.t))
    total = pd.concat([frame, frame[["x", "u"]].agg(["sum"])], ignore_index=True)
    with pytest.warns(DataWarning, match="summary row"):
        assert_same(read_log(total, **ROLES), read_log(frame, **ROLES))

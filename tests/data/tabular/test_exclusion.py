"""``exclude`` leaves rows out, in every form of table, and no transition spans them."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.cli import main

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

ROWS = np.arange(200)
MANUAL = (ROWS >= 80) & (ROWS < 83)
KEPT = [list(range(80)), list(range(83, 200))]
ROLES = {"measured": "y", "action": "u", "time": "t"}


def table():
    u = np.random.default_rng(0).random(200)
    state = np.where(MANUAL, "Manual", "auto")
    return pd.DataFrame({"t": ROWS, "y": 1.0 * ROWS, "u": u, "mode": 1 + MANUAL, "state": state})


def runs(log, exclude, **options):
    dataset = read_log(log, exclude=exclude, **ROLES | options)
    return [episode.observations[:, 0].round(6).tolist() for episode in dataset.episodes]


@pytest.mark.parametrize(
    "exclude",
    [
        "mode != 1",
        "MODE - 1",
        "80 <= t < 83",
        "time >= 80 and time <= 82",
        "abs(y - 81) < 2",
        "state == 'manual'",
        '"auto" != `state`',
        "state == \u201cManual\u201d or mode == '3'",
    ],
)
def test_a_formula_breaks_the_run_even_within_max_gap(exclude):
    assert runs(table(), exclude, max_gap=10) == KEPT


def test_without_time_newest_first_and_in_a_file(tmp_path):
    assert runs(table(), "mode != 1", time=None) == KEPT
    assert runs(table()[::-1], "mode != 1") == KEPT
    for name, write in (("log.csv", table().to_csv), ("log.parquet", table().to_parquet)):
        write(tmp_path / name)
        assert runs(tmp_path / name, "state != 'auto'") == KEPT


@pytest.mark.parametrize(
    "spell",
    [
        lambda stamps: stamps,
        lambda stamps: stamps.tz_localize("Asia/Tokyo"),
        lambda stamps: stamps.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
        lambda stamps: stamps.strftime("%d.%m.%Y %H:%M"),
    ],
)
@pytest.mark.parametrize("day", ["2024-03-20 ", ""])
def test_a_time_in_quotes_is_on_the_log_s_own_clock(spell, day):
    log = table().assign(t=spell(pd.date_range("2024-03-20", periods=200, freq="min")))
    assert runs(log, f"'{day}01:20' <= t < '{day}01:23'") == KEPT


def test_words_match_however_their_accents_and_spaces_were_typed():
    log = table().replace({"Manual": "Arre\u0302t\u00a0total"})
    assert runs(log, "state == 'arr\u00eat total'") == KEPT


def test_excluded_rows_may_hold_anything():
    log = table().astype({"y": object})
    log.loc[MANUAL, "y"], log.loc[81, "u"] = "Bad Input", np.nan
    assert runs(log, "mode != 1") == KEPT


def test_a_mode_is_held_through_empty_cells_and_a_mark_is_not():
    log = table()
    log["alarm"], log["mode"] = (
        np.where(MANUAL, 1, np.nan),
        log["mode"].where(log["mode"].diff() != 0),
    )
    assert runs(log, "mode != 1") == runs(log, "alarm") == KEPT


def test_signals_on_their_own_clocks():
    log = table()
    changes = log.loc[[0, 80, 83], ["t", "state"]]
    assert runs([log[["t", "y", "u"]], changes], "state != 'auto'") == KEPT
    assert runs([log[["t", "y"]], log[["t", "u"]], changes], "state != 'auto' or t < 0") == KEPT
    long = log.drop(columns="state").melt("t", var_name="tag").sort_values("t", kind="stable")
    assert runs(long, "mode != 1") == KEPT


def test_a_whole_file_may_be_excluded():
    assert runs([table().assign(mode=0), table()], "mode != 1") == KEPT


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("mode > 0", "leaves no two consecutive rows"),
        ("t % 2", "leaves no two consecutive rows"),
        ("mod != 1", "no column 'mod'.*Did you mean 'mode'"),
        ("mode = 1", "with == for equality"),
        ("(mode > 1) & (t > 2)", "cannot contain"),
        ("state == 1", "holds 'auto'.*in quotes"),
        ("state == manual", "in quotes"),
        ("mode == 'manual'", "holds numbers"),
        ("t > '2024-01-01'", "has no dates"),
        ("state > 'a'", "not a time"),
        ("next(y) > 1", "cannot hold next"),
        ("1 > 0", "names no column"),
        ("", "must be a formula"),
        (MANUAL, "must be a formula"),
    ],
)
def test_mistakes_are_explained(exclude, message):
    with pytest.raises(ValueError, match=f"(?s)exclude.*{message}"):
        runs(table(), exclude)


def test_a_formula_that_is_never_true_is_reported():
    with pytest.warns(DataWarning, match="true in no row"):
        assert runs(table(), "mode == 7") == [list(range(200))]


@pytest.mark.parametrize("shard_rows", [81, 1000])
@pytest.mark.parametrize("exclude", ["state != 'auto'", "80 <= time < 83"])
def test_shards_leave_out_the_same_rows(tmp_path, shard_rows, exclude):
    log = table().assign(y=ROWS / 256)
    log.to_parquet(path := tmp_path / "log.parquet", row_group_size=shard_rows)
    shards = open_shards(path, exclude=exclude, shard_rows=shard_rows, max_gap=10, **ROLES)
    firsts = shards.reduce(lambda rows: (256 * rows.states[:, 0]).tolist(), list.__add__, "")
    assert firsts == KEPT[0][:-1] + KEPT[1][:-1]
    with pytest.raises(ValueError, match="leaves no two"):
        open_shards(path, exclude="mode > 0", **ROLES)


def test_inspect_counts_the_rows_and_passes_the_formula_on(tmp_path, capsys):
    table().to_csv(tmp_path / "log.csv", index=False)
    assert (
        main(
            ["inspect", str(tmp_path / "log.csv"), "--measured=y", "--exclude=mode != 1", "--json"]
        )
        == 0
    )
    facts = json.loads(capsys.readouterr().out)
    assert (facts["excluded"], facts["runs"], facts["steps"]) == (3, 2, 195)
    assert "mode != 1" in shlex.split(facts["command"]) and facts["command"].count("mode") == 1

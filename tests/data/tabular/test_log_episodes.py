"""How `read_log` finds episodes and resamples them."""

import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from d3rlpy.constants import ActionSpace

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.quality.checks import check

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")


def read(frame, **options):
    return read_log(frame, **{"state": "x", "action": "u", "time": "t"} | options)


def ramp(times, **more):
    return pd.DataFrame({"t": times, "x": np.arange(len(times)) * 1.0, "u": 1.0} | more)


def states(dataset):
    return [episode.observations[:, 0].tolist() for episode in dataset.episodes]


def integrator(times):
    """dx/dt = u, exactly, with each action held until the next row."""
    actions = np.random.default_rng(0).normal(size=len(times))
    return ramp(times, u=actions, x=np.append(0, np.cumsum(actions[:-1] * np.diff(times))))


def test_every_format_gives_the_logged_rows_exactly(spring, spring_data, tmp_path):
    table = spring.table()
    table.to_parquet(tmp_path / "log.parquet")
    (tmp_path / "runs").mkdir()
    for number, run in table.groupby("run"):
        run.to_csv(tmp_path / "runs" / f"run{number}.tsv", sep="\t")
    stamps = pd.Timestamp("2024-01-01", tz="CET") + pd.to_timedelta(table.t, "s")
    for source in (
        table,
        table.assign(t=stamps).set_index("t"),
        table.sort_values("t", kind="stable"),  # Interleaves the episodes.
        [table[:21], table[21:]],
        tmp_path / "log.parquet",
        tmp_path / "runs",
        f"{tmp_path}/runs/run*.tsv",
    ):
        dataset = read(source, state=["x", "v"], reward="r", episode="run")
        assert dataset.columns.dt == 0.1
        for ours, logged in zip(dataset.episodes, spring_data.episodes, strict=True):
            for array in ("observations", "actions", "rewards"):
                np.testing.assert_allclose(getattr(ours, array), getattr(logged, array), atol=1e-14)


def test_flags_and_whole_number_actions():
    frame = ramp(range(8), done=[0, 1, 0, 1, 0, 0, 0, 0], cut=[0, 0, 0, 1, 0, 1, 0, 0])
    dataset = read(frame, time=None, terminal="done", timeout="cut", dt=0.3)
    assert states(dataset) == [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert [episode.terminated for episode in dataset.episodes] == [True, True, False, False]
    assert dataset.dataset_info.action_space == ActionSpace.CONTINUOUS
    assert dataset.columns.dt == 0.3


@pytest.mark.parametrize("dt", [0.004, 0.02, 0.0333])
def test_resampled_actions_account_exactly_for_an_integrator(dt):
    times = np.cumsum(np.random.default_rng(1).uniform(0.001, 0.005, 500))
    (episode,) = read(integrator(times), dt=dt, reward="-x**2 - u**2").episodes
    x, u = episode.observations[:, 0], episode.actions[:, 0]
    assert abs(len(x) - np.ptp(times) / dt) <= 1
    # Intervals within 1% of dt / k are snapped to it, which costs up to that much.
    np.testing.assert_allclose(np.diff(x) / dt, u[:-1], atol=0.02)
    np.testing.assert_allclose(episode.rewards[:, 0], -(x**2) - u**2)


def test_coarser_steps_average_actions_and_rewards_but_keep_a_final_bonus():
    frame = ramp(np.arange(6) / 10, u=np.arange(6.0), r=[1, 3, 5, 7, 0, 100], done=np.eye(6)[5])
    (episode,) = read(frame, dt=0.2, reward="r", terminal="done").episodes
    assert episode.observations[:, 0].tolist() == [0, 2, 4]
    assert episode.actions[:, 0].tolist() == [0.5, 2.5, 4.5]
    assert episode.rewards[:, 0].tolist() == [2, 6, 100]
    assert episode.terminated


def test_jitter_in_the_stamps_does_not_blur_the_rows():
    times = np.arange(50) * 0.01 + np.random.default_rng(0).uniform(-2e-5, 2e-5, 50)
    assert states(read(ramp(times))) == [list(range(50))]


def test_angles_are_interpolated_the_short_way_round():
    times = np.arange(100) * 0.03
    frame = ramp(times, x=np.angle(np.exp(5j * times)))
    dataset = read(frame, angle="X", dt=0.05)
    rows = to_transitions(dataset.episodes, dataset.columns)
    exact = 5 * 0.05 * np.arange(len(rows))
    np.testing.assert_allclose(rows.states, np.c_[np.cos(exact), np.sin(exact)], atol=1e-6)


@pytest.mark.parametrize(
    ("times", "message", "expected"),
    [
        ([0, 1, 2, 4, 5, 6], "gaps over max_gap=1.5 s.*row 3", [[0, 1, 2], [3, 4, 5]]),
        ([0, 1, 2, 0, 1, 2], "backwards.*row 3", [[0, 1, 2], [3, 4, 5]]),
        ([0, 1, 1, 2, 3, 4], "repeats.*row 2", [[0, 1, 3, 4, 5]]),
        (45_000 + np.arange(3) / 86_400, "read as days, so rows are 1 s apart", [[0, 1, 2]]),
    ],
)
def test_faulty_clocks_are_repaired(times, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert states(read(ramp(times))) == expected


def test_max_gap_bridges_a_pause():
    assert states(read(ramp([0, 1, 2, 4, 5]), max_gap=2)) == [[0, 1, 2, 2.5, 3, 4]]


@pytest.mark.parametrize(
    ("column", "options", "expected"),
    [
        ("x", {"time": None}, [[0, 1, 2], [4, 5, 6]]),
        ("x", {"dt": 2}, [[0, 2, 4, 6]]),
        ("u", {}, [[0, 1, 2, 3], [4, 5, 6]]),
    ],
)
def test_missing_cells_lose_only_the_steps_that_need_them(column, options, expected):
    frame = ramp(range(7))
    frame.loc[3, column] = np.nan
    with pytest.warns(DataWarning, match=f"'{column}' has missing cells.*row 3"):
        dataset = read(frame, **options)
    assert states(dataset) == expected
    assert all(np.isfinite(episode.actions).all() for episode in dataset.episodes)


@pytest.mark.parametrize(
    ("reward", "scale", "message"), [("-x**2", 1, "whole turn"), (None, 30, "degrees")]
)
def test_misused_angles_are_pointed_out(reward, scale, message):
    with pytest.warns(DataWarning, match=message):
        read(ramp(range(9), x=scale * np.arange(9.0)), angle="x", reward=reward)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (np.arange(20) // 5, {}, "too coarse"),
        (np.random.default_rng(0).permutation(20), {}, "Sort the rows"),
        (range(5), {"dt": 10}, "No episode has two rows"),
        (range(5), {"dt": 0}, "dt must be a positive"),
        (range(5), {"max_gap": np.nan}, "max_gap must be a positive"),
        (range(5), {"angle": "u"}, "no column 'u' in the state"),
        (range(5), {"state": None}, "Name the columns"),
        (range(5), {"reward": "1 / (x - 2)"}, "reward is inf at the DataFrame, row 2"),
    ],
)
def test_refusals(times, options, message):
    with pytest.raises(ValueError, match=message):
        read(ramp(times), **options)


def test_absent_sources(tmp_path):
    for source in (tmp_path, tmp_path / "run.csv"):
        with pytest.raises(FileNotFoundError):
            read(source)
    with pytest.raises(ValueError, match="paths and pandas DataFrames"):
        read(np.zeros((3, 3)))


def test_closed_loop_hardware_logs_lose_no_more_than_their_one_glitch():
    """In it the logged speed leaps by 9 rad/s in 20 ms, and comes back."""
    if os.environ.get("OCTRL_DATA"):
        source, runs = Path(os.environ["OCTRL_DATA"]).parent / "hardware_pendulum", 6
    else:
        times = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.02, 2000))
        source, runs = integrator(times).assign(velocity=np.sin(times)), 1
        source = source.rename(columns={"t": "time", "x": "position", "u": "torque"})
    dataset = read_log(
        source,
        state="position,velocity",
        action="torque",
        time="time",
        angle="position",
        dt=0.02,
        reward="-wrap(position - pi)**2 - 0.01 * torque**2",
    )
    assert len(dataset.episodes) == runs
    rows = to_transitions(dataset.episodes, dataset.columns)
    is_real = runs > 1
    with pytest.warns(DataWarning, match="outlier in 'velocity'") if is_real else nullcontext():
        assert len(check(rows, dataset.columns)) == len(rows) - 2 * is_real > 1000


@pytest.mark.parametrize("dtype", [object, "category", "binary[pyarrow]"])
@pytest.mark.parametrize("ids", [(b"\xff\x01", b"\xfe\x01"), (b"a ", b"a\t"), (b"-", b"?")])
def test_binary_labels_are_compared_byte_by_byte(dtype, ids):
    runs = pd.Series([ids[0], ids[0], ids[1], ids[1]], dtype=dtype)
    assert states(read(ramp(range(4), run=runs), episode="run")) == [[0, 1], [2, 3]]


def test_bytes_among_numbers_are_located():
    with pytest.raises(ValueError, match=r"row 1, column 'u'.* not a number"):
        read(ramp(range(3), u=[b"1", b"\xff", b"2"]))


@pytest.mark.parametrize(
    "twin",
    ["é\u00a01", "é\u202f1", "é  1", "é 1\0", "é 1\u2009", "é\u200b 1", "e\u0301 1"],
    ids=ascii,
)
def test_labels_that_look_the_same_are_one_episode(twin):
    frame = ramp(range(8), run=["é 1", "é 1", twin, "é 1", "é 1", "é 2", "é 2", "é 2"])
    assert states(read(frame, episode="run")) == [[0, 1, 2, 3, 4], [5, 6, 7]]


@pytest.mark.parametrize("row", [0, 3, 7])
def test_a_row_lost_to_a_mistyped_label_is_reported(row):
    frame = ramp(range(8), run=["rnu" if i == row else "run" for i in range(8)])
    with pytest.warns(DataWarning, match=f"alone in its episode.*'run'.*row {row}"):
        read(frame, episode="run")

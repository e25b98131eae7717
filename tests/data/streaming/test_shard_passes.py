import os
import signal
import tracemalloc
from dataclasses import fields

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow
import pytest
import torch
from distributed import Client, LocalCluster

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.transitions import Transitions

ROLES = {"state": "x,v", "action": "u", "reward": "r", "episode": "run"}


def gather(shards):
    return Transitions.concatenate(shards.reduce(lambda rows: [rows], list.__add__, "gathering"))


def whole(frame, **options):
    dataset = read_log(frame, **options)
    return to_transitions(dataset.episodes, dataset.columns)


def assert_same(ours, theirs):
    for field in fields(Transitions):
        torch.testing.assert_close(
            getattr(ours, field.name), getattr(theirs, field.name), atol=1e-10, rtol=0
        )


def write_parts(frame, folder, cuts, **options):
    for i, rows in enumerate(np.split(np.arange(len(frame)), cuts)):
        frame.iloc[rows].to_parquet(folder / f"part.{i}.parquet", **options)
    return folder


def messy(rng, size=150):
    """Uneven stamps with gaps, repeats and restarts; flags; missing cells."""
    steps = rng.choice(
        [0.01, 0.013, 0.007, 0.0, 0.3, -1.0], size, p=[0.5, 0.2, 0.2, 0.06, 0.02, 0.02]
    )
    frame = pd.DataFrame(rng.uniform(-3, 3, (size, 4)), columns=list("xvur"))
    frame = frame.mask(rng.random(frame.shape) < 0.01)
    rare = rng.random((3, size)) < 0.025
    return frame.assign(t=np.cumsum(steps), run=np.cumsum(rare[0]), done=rare[1], cut=rare[2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "timing", [{}, {"time": "t"}, {"time": "t", "dt": 0.045}, {"time": "t", "dt": 0.004}]
)
def test_any_split_gives_the_transitions_of_the_whole(tmp_path, seed, timing):
    rng = np.random.default_rng(seed)
    frame = messy(rng)
    options = ROLES | timing | {"terminal": "done", "timeout": "cut", "angle": "x"}
    options["reward"] = "r + u * cos(x)"
    cuts = np.sort(
        [*rng.integers(0, len(frame), 8), 70, 70, 71, 72, *np.flatnonzero(frame.done) + 1]
    )
    write_parts(frame, tmp_path, cuts, row_group_size=20)
    assert_same(gather(open_shards(tmp_path, shard_rows=9, **options)), whole(frame, **options))


def test_dask_dataframe_and_head(spring):
    frame = spring.table()
    shards = open_shards(dd.from_pandas(frame, npartitions=7), time="t", **ROLES)
    rows = whole(frame, **ROLES)
    assert shards.columns.dt == 0.1
    assert_same(gather(shards), rows)
    assert_same(to_transitions(shards.head().episodes, shards.columns), rows)


def test_separate_files(spring, tmp_path):
    write_parts(spring.table(episodes=1, length=40), tmp_path, [10, 25])
    assert len(gather(open_shards(tmp_path, **ROLES))) == 39
    assert_same(
        gather(open_shards(tmp_path, separate_files=True, **ROLES)), whole(tmp_path, **ROLES)
    )


def test_faults_are_repaired_and_reported_once(spring, tmp_path):
    frame = spring.table()
    frame.loc[[30, 400], "x"] = np.nan
    frame.loc[500, "v"] = 9999.0
    with pytest.warns(DataWarning) as caught:
        shards = open_shards(write_parts(frame, tmp_path, [300]), **ROLES)
        assert len(gather(shards)) == len(gather(shards)) == 600 - 3 * 2
    missing, outlier = (str(warning.message) for warning in caught)
    assert "2 times" in missing and "part.0.parquet, row 30" in missing
    assert "outlier in 'v'" in outlier and "part.1.parquet" in outlier


def test_refusals(spring, tmp_path):
    frame, path = spring.table(), tmp_path / "log.parquet"
    for faulty, message in (
        (frame.assign(u=1.0), "never varies"),
        (frame.assign(v=frame.v.mask(frame.index == 555, np.inf)), "row 555, column 'v'"),
        (frame.assign(run=frame.index), "No episode has two rows"),
        (frame.drop(columns="u"), "no column 'u'"),
        (frame[:0], "no rows"),
    ):
        faulty.to_parquet(path, row_group_size=100)
        with pytest.raises(ValueError, match=message):
            open_shards(path, shard_rows=150, **ROLES)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ValueError, match="not a complete Parquet file"):
        open_shards(path, **ROLES)
    with pytest.raises(ValueError, match="use read_log"):
        open_shards(frame, **ROLES)


@pytest.mark.slow
def test_memory_does_not_grow_with_a_single_row_group(tmp_path):
    def peak(size):
        frame = pd.DataFrame(np.random.default_rng(0).random((size, 4)), columns=list("xvur"))
        frame.to_parquet(tmp_path / "log.parquet", row_group_size=size, use_dictionary=False)
        del frame
        shards = open_shards(tmp_path, state="x,v", action="u", reward="r", shard_rows=50_000)
        before = pyarrow.total_allocated_bytes()
        tracemalloc.start()
        try:
            arrow = shards.reduce(lambda _: pyarrow.total_allocated_bytes() - before, max, "")
            return arrow + tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(600_000) < 1.2 * peak(200_000)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # Where the scheduler's health check listens.
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def noisy_log(spring, tmp_path_factory):
    """A table, its folder of Parquet files, and the model fitted to it in memory."""
    frame = spring.table(episodes=20, length=51)
    frame["x"] += 1e-3 * np.random.default_rng(0).normal(size=len(frame))
    folder = write_parts(frame, tmp_path_factory.mktemp("parts"), range(130, len(frame), 130))
    return frame, folder, fit_problem(whole(frame, **ROLES), Settings())


def assert_same_world(ours, theirs):
    states, actions = theirs.sample.states[:100], theirs.sample.actions[:100]
    assert ours.count == theirs.count == 1000
    for method in ("step", "reward"):
        results = (getattr(world, method)(states, actions) for world in (ours, theirs))
        torch.testing.assert_close(*results, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_shards_fit_the_same_model_in_process(noisy_log):
    _, folder, world = noisy_log
    assert_same_world(fit_problem(open_shards(folder, shard_rows=90, **ROLES), Settings()), world)


@pytest.mark.slow
def test_a_cluster_fits_the_same_model(noisy_log, client):
    frame, _, world = noisy_log
    table = dd.from_pandas(frame, npartitions=9)
    shards = open_shards(table, scheduler=client.scheduler.address, **ROLES)
    assert_same_world(fit_problem(shards, Settings()), world)
    workers = shards.reduce(lambda _: {os.getpid()}, set.union, "")
    assert workers and workers <= set(client.run(os.getpid).values())


@pytest.mark.slow
def test_a_worker_s_refusal_reaches_the_user(noisy_log, client):
    frame = noisy_log[0].assign(v=lambda rows: rows.v.mask(rows.index == 3, np.inf))
    with pytest.raises(ValueError, match="partition 0, row 3, column 'v'"):
        open_shards(dd.from_pandas(frame, npartitions=2), scheduler=client, **ROLES)


@pytest.mark.slow
def test_the_model_survives_the_death_of_a_worker(noisy_log, client, tmp_path):
    _, folder, world = noisy_log
    shards, grave = open_shards(folder, scheduler=client, **ROLES), tmp_path / "killed"
    workers, victim = set(client.run(os.getpid).values()), world.sample.states[0]

    class Sabotaged:
        def reduce(self, summarise, merge, label):
            def fatal(rows):
                if (
                    label == "fitting"
                    and (rows.states == victim).all(1).any()
                    and not grave.exists()
                ):
                    assert os.getpid() in workers
                    grave.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                return summarise(rows)

            return shards.reduce(fatal, merge, label)

    assert_same_world(fit_problem(Sabotaged(), Settings()), world)
    assert grave.exists()


@pytest.mark.parametrize("collection", [reversed, set, np.array, pd.Series, list])
def test_any_iterable_of_files_is_one_table(tmp_path, spring, collection):
    frame = spring.table(episodes=3)
    write_parts(frame, tmp_path, range(5, 60, 5))
    files = collection([str(tmp_path / f"part.{i}.parquet") for i in range(12)])
    assert_same(gather(open_shards(files, **ROLES)), whole(frame, **ROLES))


def test_a_list_keeps_its_order_and_an_empty_listing_is_refused(tmp_path, spring):
    frame = spring.table(episodes=3)
    frame[:30].to_parquet(tmp_path / "b.parquet")
    frame[30:].to_parquet(tmp_path / "a.parquet")
    shards = open_shards([tmp_path / "b.parquet", tmp_path / "a.parquet"], **ROLES)
    assert_same(gather(shards), whole(frame, **ROLES))
    with pytest.raises(ValueError, match="no files"):
        open_shards(tmp_path.glob("*.pq"), **ROLES)


def test_binary_labels_are_read_and_a_lone_one_is_reported(tmp_path, spring):
    frame = spring.table(episodes=3)
    frame.loc[25, "run"] = 9
    frame.assign(run=[bytes([255, run]) for run in frame.run]).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(DataWarning, match="alone in its episode.* Found at .*row 25"):
        assert_same(gather(open_shards(tmp_path, shard_rows=20, **ROLES)), whole(frame, **ROLES))

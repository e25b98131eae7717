import numpy as np
import pandas as pd
import pytest

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.data.episodes import to_transitions

ROLES = {"state": "x,v", "action": "u", "episode": "run", "reward": "r * gain"}


def by_read_log(source):
    dataset = read_log(source, **ROLES)
    return to_transitions(dataset.episodes, dataset.columns).rewards.tolist()


def by_open_shards(source):
    shards = open_shards(source, shard_rows=8, **ROLES)
    return shards.reduce(lambda rows: rows.rewards.tolist(), list.__add__, "gathering")


@pytest.fixture(params=[by_read_log, by_open_shards])
def rewards(request):
    return request.param


@pytest.fixture
def table(spring):
    return spring.table(episodes=12).assign(gain=lambda rows: np.where(rows.run < 6, 0.5, 2.5))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["logs", "logs/*/*/*.parquet"])
@pytest.mark.parametrize("label", [int, "rig/{} a".format])
def test_folder_names_give_columns(workdir, table, rewards, source, label):
    table.assign(run=table.run.map(label)).to_parquet("logs", partition_cols=["gain", "run"])
    assert rewards(source) == by_read_log(table)


def test_a_stored_column_wins_over_a_folder(tmp_path, table, rewards):
    (tmp_path / "gain=9").mkdir()
    table.to_parquet(tmp_path / "gain=9" / "log.parquet")
    assert rewards(tmp_path) == by_read_log(table)


def test_the_partition_of_missing_values_is_missing(tmp_path, table, rewards):
    runs = pd.array(table.run.where(table.run < 11), "Int64")
    table.assign(run=runs).to_parquet(tmp_path, partition_cols=["run"])
    with pytest.warns(DataWarning, match="'run' has missing cells"):
        assert rewards(tmp_path) == by_read_log(table[table.run < 11])

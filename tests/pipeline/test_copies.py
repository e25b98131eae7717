import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from octrl_d3rlpy import (
    OCTRLConfig,
)


def predict_there(algo, x):
    torch.set_num_threads(1)
    return algo.predict(x)


@pytest.fixture(scope="module")
def tabular(spring_data):
    algo = OCTRLConfig(pinned={"value_basis": "local", "value_nodes": 6000}).create()
    algo.fit(spring_data)
    return algo


@pytest.mark.slow
def test_sending_a_policy_to_a_worker_changes_neither_side(tabular, spring_starts):
    before = tabular.predict(spring_starts)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(pool.submit(predict_there, tabular, spring_starts).result(), before)
    assert not tabular.model.solved.critic.nodes.points.is_shared()
    assert_array_equal(tabular.predict(spring_starts), before)


def test_a_policy_outlives_the_move_of_its_tensors_to_shared_memory(tabular, spring_starts):
    """That is what torch does to the parts of a model that are sent by themselves."""
    algo = copy.deepcopy(tabular)
    before, nodes = algo.predict(spring_starts), algo.model.solved.critic.nodes
    assert not np.shares_memory(nodes.points.numpy(), nodes._tree.data)
    nodes.points.share_memory_()
    assert_array_equal(algo.predict(spring_starts), before)


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_fresh_fit_can_be_copied_whole_or_in_part(each_solver_algo, spring_starts, duplicate):
    algo, x = each_solver_algo, torch.tensor(spring_starts)
    assert_array_equal(duplicate(algo).predict(spring_starts), algo.predict(spring_starts))
    assert torch.equal(duplicate(algo.model.solved).act(x), algo.model.solved.act(x))


@pytest.mark.slow
def test_a_pickle_is_no_larger_than_a_model_file(each_solver_algo, tmp_path):
    each_solver_algo.verdict(horizon=5)  # Fills the caches.
    each_solver_algo.save(tmp_path / "policy.d3")
    assert len(pickle.dumps(each_solver_algo)) < 1.05 * (tmp_path / "policy.d3").stat().st_size

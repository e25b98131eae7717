"""The file format: every released version still opens, and the present one does not drift."""

import io
import pickle
from dataclasses import dataclass

import d3rlpy
import numpy as np
import pytest
import torch
from make_fixtures import FIXTURES, answers, stored, tags_in
from numpy.testing import assert_allclose

from octrl_d3rlpy import load
from octrl_d3rlpy.records import class_of, record, schema
from octrl_d3rlpy.storage.model_file import FORMAT

VERSIONS = range(1, FORMAT + 1)


def assert_answers(algo, expected):
    for query, found in answers(algo).items():
        assert_allclose(found, expected[query], rtol=1e-5, atol=1e-5, err_msg=query)


def test_the_records_are_those_of_the_present_format():
    own = {tag: f for tag, f in schema().items() if class_of(tag).__module__.startswith("octrl")}
    assert own == stored(FORMAT, "schema"), "See 'Change the format' in CONTRIBUTING.md."


@pytest.mark.parametrize("version", VERSIONS)
def test_the_fixtures_hold_every_record_of_their_format(version):
    containers = [pickle.loads(path.read_bytes()) for path in FIXTURES.glob(f"v{version}_*.d3")]
    trees = [torch.load(io.BytesIO(container["torch"])) for container in containers]
    assert {tree["octrl_format"] for tree in trees} == {version}
    assert tags_in(trees) - {"ndarray"} == set(stored(version, "schema"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Algorithm 1 stopped")
@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in VERSIONS for name in stored(v, "answers")]
)
def test_a_saved_model_answers_as_it_did_and_can_be_solved_again(version, name, tmp_path):
    path, expected = FIXTURES / f"v{version}_{name}.d3", stored(version, "answers")[name]
    algo = load(path)
    algo.save(tmp_path / "again.d3")
    for opened in (algo, d3rlpy.load_learnable(path), load(tmp_path / "again.d3")):
        assert_answers(opened, expected)
    thrifty = answers(algo.with_reward(action_cost=100.0))
    share = np.abs(thrifty["action"]).sum() / np.abs(expected["action"]).sum()
    is_pinned_clone = name in ("sticky", "choices", "relay")
    assert share == pytest.approx(1) if is_pinned_clone else share < 0.5


def test_release_1_pickles_of_the_operator_api_open():
    saved = pickle.loads((FIXTURES / "v1_operators.pkl").read_bytes())
    policy = saved["policy"]
    assert_allclose(policy.act(saved["states"]), saved["actions"], atol=1e-9)
    assert policy.solution.status == "converged" and "converged" in repr(policy)
    assert policy.model.drift([0.5], [0.0]) == pytest.approx(-0.5, abs=0.05)
    assert saved["diagnostics"].discretisation == 0.01
    assert saved["others"][-1](torch.zeros(1, 1).double(), torch.zeros(1, 1).double()) == 0


def test_a_release_1_pickle_of_a_whole_algorithm_opens():
    algo = pickle.loads((FIXTURES / "v1_handover.pkl").read_bytes())
    assert_answers(algo, stored(1, "answers")["handover"])


def test_a_tag_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="belongs to Columns"):

        @record("Columns")
        @dataclass
        class Impostor:
            pass

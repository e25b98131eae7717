"""A saved model of any release acts, simulates and is judged as it was when it was recorded."""

import pytest
from make_fixtures import FIXTURES, stored
from numpy.testing import assert_allclose
from recorded_runs import in_the_model, judged, linearised, replayed

from octrl_d3rlpy import load
from octrl_d3rlpy.storage.model_file import FORMAT

RUNS = {
    f"v{version}_{name}": runs
    for version in range(1, FORMAT + 1)
    for name, runs in stored(version, "runs").items()
}


def assert_same(found, expected, tolerance, path=""):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, tolerance, f"{path}/{key}")
    elif expected is None or isinstance(expected, str) or path.endswith("findings"):
        assert found == expected, path
    else:
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=path)


@pytest.mark.parametrize("name", RUNS)
def test_the_controller_acts_as_it_did(name, tmp_path):
    algo, runs = load(FIXTURES / f"{name}.d3"), RUNS[name]
    algo.save(tmp_path / "again.d3")
    for opened in (algo, load(tmp_path / "again.d3")):
        assert_same(replayed(opened.controller(), runs["rows"]), runs["controller"], 1e-6)


@pytest.mark.parametrize("name", RUNS)
def test_the_model_simulates_and_judges_as_it_did(name):
    algo, runs = load(FIXTURES / f"{name}.d3"), RUNS[name]
    assert_same(in_the_model(algo, runs["rows"][0]), runs["model"], 1e-5)
    assert_same(linearised(algo), runs["linearised"], 1e-4)
    assert_same(judged(algo, None), runs["verdict"], 1e-4)
    assert_same(judged(algo, runs["rows"][:2]), runs["verdict_from_starts"], 1e-4)

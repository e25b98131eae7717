"""A saved model of any release acts, simulates and is judged as it was when it was recorded."""

import pytest
from make_fixtures import FIXTURES, stored
from numpy.testing import assert_allclose
from recorded_runs import in_the_model, judged, linearised, replayed

from octrl_d3rlpy import load
from octrl_d3rlpy.problem.stage_cost import StageCostOptions
from octrl_d3rlpy.solvers.offset import OffsetOptions
from octrl_d3rlpy.storage.model_file import FORMAT

RUNS = {
    f"v{version}_{name}": runs
    for version in range(1, FORMAT + 1)
    for name, runs in stored(version, "runs").items()
}
# One of each kind of plant and of policy, since a verdict takes seconds.
JUDGED = [
    "v1_handover",
    *(f"v2_{name}" for name in ("network", "paper", "switching", "refuted", "setpoint", "window")),
    *(f"v2_{name}" for name in ("delayed", "priced", "valve", "planner_stateless")),
]
# What release 2 had wrong under a price on moves. With a window, it capped the interval at a logged
# row's reward less that row's move.
MENDED = {"v2_priced": ("mean", "low", "high", "model_margin"), "v2_window": ("high",)}


def assert_same(found, expected, tolerance, path=""):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, tolerance, f"{path}/{key}")
    elif expected is None or isinstance(expected, str) or path.endswith("findings"):
        assert found == expected, path
    else:
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=path)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_controller_acts_as_it_did(name, tmp_path):
    algo, runs = load(FIXTURES / f"{name}.d3"), RUNS[name]
    algo.save(tmp_path / "again.d3")
    for opened in (algo, load(tmp_path / "again.d3")):
        assert_same(replayed(opened.controller(), runs["rows"]), runs["controller"], 1e-6)


@pytest.mark.parametrize("name", ["v2_switching", "v2_priced", "v3_local", "v3_planner"])
def test_no_constant_of_a_design_changes_a_saved_controller(name, monkeypatch):
    for options in (OffsetOptions, StageCostOptions):
        others = tuple(3 * default + 1 for default in options.__init__.__defaults__)
        monkeypatch.setattr(options.__init__, "__defaults__", others)
    controller, runs = load(FIXTURES / f"{name}.d3").controller(), RUNS[name]
    assert_same(replayed(controller, runs["rows"]), runs["controller"], 1e-6)


@pytest.mark.parametrize("name", RUNS)
def test_the_model_simulates_as_it_did(name):
    runs = RUNS[name]
    assert_same(in_the_model(load(FIXTURES / f"{name}.d3"), runs["rows"][0]), runs["model"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", JUDGED)
def test_it_is_linearised_and_judged_as_it_was(name):
    algo, runs = load(FIXTURES / f"{name}.d3"), RUNS[name]
    row = None if runs["verdict"]["margins"] else runs["rows"][0]
    assert_same(linearised(algo, row), runs["linearised"], 1e-4)
    for key, starts in (("verdict", None), ("verdict_from_starts", runs["rows"][:2])):
        found, expected = judged(algo, starts), runs[key]
        if name == "v2_priced":  # Release 2 left a planner's first move free.
            assert 0 < expected["estimate"]["mean"] - found["estimate"]["mean"] < 0.06
        mended = MENDED.get(name, ())
        estimate = {k: v for k, v in expected["estimate"].items() if k not in mended}
        assert_same(found, expected | {"estimate": estimate}, 1e-3)

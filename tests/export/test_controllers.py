"""The NumPy runtime is the fitted algorithm's own controller. tests/system compiles the C."""

import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import KINDS, STEP_KINDS, policy, run
from known_systems import python

from octrl_d3rlpy import OCTRLConfig, PNormCost, runtime
from octrl_d3rlpy.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")]


@pytest.mark.parametrize("kind", KINDS + STEP_KINDS)
def test_the_runtime_matches_the_algorithm_in_closed_loop(kind, tmp_path):
    policy(kind).save_policy(tmp_path / "policy.npz")
    _, expected, statuses = run(kind, policy(kind).controller(), [0.25])
    _, actions, own = run(kind, runtime.load(tmp_path / "policy.npz").controller(), [0.25])
    np.testing.assert_allclose(actions, expected, atol=1e-9)
    assert own == statuses and expected.std() > 0.05


@pytest.mark.parametrize("kind", ["kernel law", "planner with a fitted reward"])
def test_the_status_tells_when_the_plant_has_left_the_data(kind):
    for reading, status in ((0.1, "ok"), (12.0, "off_data")):
        controller = policy(kind).controller()
        controller.step([reading] * len(policy(kind).model.columns.state))
        assert controller.status == status


@pytest.mark.parametrize("kind", KINDS[:5])
def test_the_plain_arrays_are_the_fitted_tensors(kind):
    model, random = policy(kind).model, np.random.default_rng(0)
    rows = model.plant.data.sample[:200]
    states = rows.states.numpy() + 0.1 * random.normal(size=rows.states.shape)
    states[:3] *= np.array([[3], [100], [1e5]])
    expected = model.policy.solved.act(torch.tensor(states))
    np.testing.assert_allclose(model.policy.law(states)[3:], expected[3:], atol=1e-5)
    np.testing.assert_allclose(model.policy.law(states)[:3], expected[:3], atol=1e-3)
    arrivals = model.specification.model.step(states[3:], rows.actions[3:].numpy())
    expected = model.plant.step(torch.tensor(states[3:]), rows.actions[3:])
    np.testing.assert_allclose(arrivals, expected, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[-3:] + STEP_KINDS)
def test_a_plain_reward_is_the_objective(kind):
    model = policy(kind).model
    rows, reward = model.plant.data.sample[:100], model.specification.planner.cost.reward
    step = rows.states, rows.actions, rows.next_states
    found = reward(*(part.numpy() for part in step))
    np.testing.assert_allclose(found, model.problem.objective.reward(*step), atol=1e-7)


@pytest.mark.parametrize("suffix", [".c", ".npz"])
def test_what_cannot_be_exported_is_refused_by_name(suffix, spring, tmp_path):
    planner = policy("linear planner")
    refused = {
        "Python function": planner.with_reward(lambda rows: -np.abs(rows[:, 0])),
        "PNormCost": planner.with_reward(action_cost=PNormCost(0.1, 4.0, low=-4, high=4)),
    }
    for name, config in (
        ("lookahead", {"lookahead": 2, "pinned": {"value_basis": "quadratic"}}),
        ("paper", {"method": "paper", "dt": 0.1}),
    ):
        refused[name] = OCTRLConfig(**config).create()
        refused[name].fit(spring.dataset(episodes=5))
    for name, algo in refused.items():
        with pytest.raises(ValueError, match=f"cannot hold .*{name}"):
            algo.save_policy(tmp_path / f"policy{suffix}")
        assert np.isfinite(algo.controller().step(np.zeros(len(algo.model.columns.state)))).all()
    assert not list(tmp_path.iterdir())


def test_the_runtime_loads_numpy_alone(tmp_path):
    for i, kind in enumerate(KINDS):
        policy(kind).save_policy(tmp_path / f"{i}.npz")
    code = f"""
import glob, sys, numpy
before = set(sys.modules)
sys.modules["pickle"] = None
from octrl_d3rlpy import runtime
for path in glob.glob({str(tmp_path / "*.npz")!r}):
    policy = runtime.load(path)
    assert numpy.isfinite(policy.controller().step([0.1] * len(policy.columns.state))).all()
print({{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names)
"""
    assert set(re.findall(r"\w+", python(code))) - {"numpy"} == {"octrl_d3rlpy"}


def test_a_damaged_foreign_or_newer_file_is_named(tmp_path):
    policy("linear law").save_policy(tmp_path / "policy.npz")
    content = (tmp_path / "policy.npz").read_bytes()

    def archive(specification):
        np.savez(
            file := io.BytesIO(), policy=np.frombuffer(json.dumps(specification).encode(), "u1")
        )
        return file.getvalue()

    np.savez(pickled := io.BytesIO(), policy=np.array([print]))
    middle = zipfile.ZipFile(io.BytesIO(content)).getinfo("0.npy").header_offset + 185
    for data, message in (
        (content[:-100], "damaged"),
        (content[:middle] + b"x" + content[middle + 1 :], "damaged"),
        (pickled.getvalue(), "damaged.*allow_pickle"),
        (archive({"format": 1, "policy": {"kind": "os.system"}}), "no policy for the runtime"),
        (archive({"format": 3}), "newer release"),
    ):
        (tmp_path / "bad.npz").write_bytes(data)
        with pytest.raises(ValueError, match=f"bad.npz.*{message}"):
            runtime.load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "fixtures").glob("*.npz")), ids=lambda p: p.stem
)
def test_the_files_of_every_format_give_their_recorded_actions(path):
    with np.load(path) as recorded:
        controller = runtime.load(path).controller()
        actions = [controller.step(row) for row in recorded["rows"]]
        np.testing.assert_allclose(actions, recorded["actions"], atol=1e-5)


def test_the_command_writes_both_files_and_says_what_they_need(workdir, capsys):
    policy("linear planner").save("heater.d3")
    assert main(["export", "heater.d3"]) == 0
    assert re.search(
        r"heater.c and heater.h: .* kB of flash, .* kB of RAM and .* operations a step",
        capsys.readouterr().out,
    )
    assert main(["export", "heater.d3", "out/pump.c", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (
        facts["files"] == ["out/pump.c", "out/pump.h"]
        and facts["operations"] < facts["most_operations"]
    )
    Path("heater.h").chmod(0o444)
    Path("heater.c").write_text("kept")
    assert main(["export", "heater.d3"]) == 1 and Path("heater.c").read_text() == "kept"
    assert (
        main(["export", "heater.d3", "heater.onnx"]) == 1
        and ".c or .npz" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("name", "message"), [("math.c", "hide C's own"), ("mine.c", "would be lost")]
)
def test_no_other_header_is_replaced_or_hidden(name, message, tmp_path):
    (tmp_path / "mine.h").write_text("int mine;")
    with pytest.raises(ValueError, match=message):
        policy("linear law").save_policy(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["int mine;"]


def test_a_planner_doubts_a_spike_after_a_gap_and_reports_a_broken_limit():
    def after(*rows):
        controller = policy("linear planner").controller()
        actions = [controller.step([*row, 0.0, 0.0]) for row in [(0.0, 0.0)] * 3 + list(rows)]
        return actions[-1], controller.status

    gap = np.nan, np.nan
    assert after(gap, (50.0, np.nan)) == after(gap, gap)
    assert after((0.0, 1.2))[1] == "limit"
    with pytest.raises(ValueError, match="near its bounds"):
        policy("linear planner").controller().reset([1e9])


def test_a_law_that_saturates_but_for_rounding_is_not_shifted_at_the_start():
    specification = policy("linear law").model.specification
    high = specification.bounds[1]
    nearly = replace(
        specification, law=lambda states: high[None] - 1e-12, noise=specification.noise + 1
    )
    np.testing.assert_allclose(nearly.start(np.zeros((1, 1))).step(np.zeros((1, 2))), [high])

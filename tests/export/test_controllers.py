"""The NumPy runtime and the C source are the fitted algorithm's own controller."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import KINDS, policy, run, with_faults
from known_systems import python

from evaluation.harness.compiled import WARNINGS, Library, run_tool
from octrl_d3rlpy import OCTRLConfig, PNormCost, read_log, runtime
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.export.c.formulas import statements
from octrl_d3rlpy.runtime.rewards import Summand
from octrl_d3rlpy.signals.formula import OPERATIONS

pytestmark = pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def library(kind, tmp_path_factory):
    return Library(policy(kind), tmp_path_factory.mktemp("c"))


def span(kind):
    return np.ptp(policy(kind).model.description.bounds)


@pytest.mark.parametrize("first", [None, [0.25]])
def test_both_back_ends_match_python_in_closed_loop(kind, library, first, tmp_path):
    policy(kind).save_policy(tmp_path / "policy.npz")
    _, expected, statuses = run(kind, policy(kind).controller(), first)
    assert expected.std() > 0.01 * span(kind)
    _, actions, own = run(kind, runtime.load(tmp_path / "policy.npz").controller(), first)
    np.testing.assert_allclose(actions, expected, atol=1e-9)
    assert own == statuses
    _, actions, own = run(kind, library.controller(), first)
    np.testing.assert_allclose(actions, expected, atol=2e-3 * span(kind))
    assert own == statuses


def test_c_rides_out_faults_as_python_does(kind, library):
    rows, applied, _ = run(kind, policy(kind).controller(), None)
    ours, theirs, statuses = policy(kind).controller(), library.controller(), set()
    description, earlier = policy(kind).model.description, None
    for row, action in zip(with_faults(rows)[:60], np.float32(applied), strict=False):
        expected, found = ours.step(row, earlier), theirs.step(row, earlier)
        assert (description.bounds[0] <= found).all() and (found <= description.bounds[1]).all()
        assert earlier is None or (np.abs(found - earlier) <= description.max_change).all()
        np.testing.assert_allclose(found, expected, atol=5e-3 * span(kind))
        assert theirs.status == ours.status
        statuses.add(theirs.status)
        earlier = action
    assert "missing" in statuses and np.isfinite(theirs.step(None)).all()


@pytest.mark.parametrize("kind", ["kernel law", "planner with a fitted reward"])
def test_the_status_tells_when_the_plant_has_left_the_data(kind, tmp_path):
    size = len(policy(kind).model.columns.state)
    for controller in (policy(kind).controller(), Library(policy(kind), tmp_path).controller()):
        for reading, status in ((0.1, "ok"), (12.0, "off_data")):
            controller.reset()
            controller.step([reading] * size)
            assert controller.status == status


@pytest.mark.parametrize("kind", KINDS[:5])
def test_the_plain_arrays_are_the_fitted_tensors(kind):
    model, random = policy(kind).model, np.random.default_rng(0)
    rows = model.plant.sample[:200]
    states = rows.states.numpy() + 0.1 * random.normal(size=rows.states.shape)
    states[:3] *= np.array([[3], [100], [1e5]])
    expected = model.solved.act(torch.tensor(states))
    np.testing.assert_allclose(model.law(states)[3:], expected[3:], atol=1e-5)
    np.testing.assert_allclose(model.law(states)[:3], expected[:3], atol=1e-3)
    arrivals = model.description.model.step(states[3:], rows.actions[3:].numpy())
    expected = model.plant.step(torch.tensor(states[3:]), rows.actions[3:])
    np.testing.assert_allclose(arrivals, expected, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[-2:])
def test_a_plain_reward_is_the_objective(kind):
    model = policy(kind).model
    rows, reward = model.plant.sample[:100], model.description.planner.cost.reward
    found = reward(rows.states.numpy(), rows.actions.numpy())
    np.testing.assert_allclose(found, model.reward(rows.states, rows.actions), atol=1e-7)


def test_every_operation_of_a_formula_is_the_same_in_c(tmp_path):
    points = [(0.7, -1.3, 2.0), (-4.0, -4.0, 0.0), (0.0, 2.5, 1.0), (np.nan, 1.0, 2.0)]
    binary = {"atan2", "hypot", "min", "max", "and", "or"}
    blocks, expected = [], []
    for name, function in OPERATIONS.items():
        count = (
            3 if name in ("clip", "where") else 2 if name in binary else getattr(function, "nin", 1)
        )
        term = (name, *["o0", "o1", "a0"][:count])
        for point in points:
            given = ", ".join(map(repr, point)).replace("nan", "NAN")
            lines = " ".join(statements(term))
            blocks.append(
                f"{{ const double observation[] = {{{given}}}, *action = observation + 2;"
                f'{lines} printf("%.17g ", fabs(value) <= 1e18 ? value : 99.0); }}'
            )
            expected.append(Summand(term, 99.0)(np.array([point[:2]]), np.array([point[2:]]))[0])
    head = f"#include <math.h>\n#include <stdio.h>\n#define TURN {2 * np.pi!r}\n"
    (tmp_path / "main.c").write_text(head + "int main(void) {" + "\n".join(blocks) + "}")
    run_tool("cc", tmp_path / "main.c", "-o", tmp_path / "main", "-lm")
    np.testing.assert_allclose(
        np.array(run_tool(tmp_path / "main").split(), float), expected, atol=1e-14
    )


def test_names_reach_c_only_as_inert_comments(spring, tmp_path):
    names = {"x": "*/ int injected; /*", "v": "v\n#error no ??/", "u": "\u00b5 (N/m)\\"}
    log = spring.table(episodes=5).rename(columns=names)
    algo = OCTRLConfig(pinned={"value_basis": "quadratic"}).create()
    algo.fit(
        read_log(
            log, state=[names["x"], names["v"]], action=[names["u"]], reward="r", episode="run"
        )
    )
    algo.save_policy(tmp_path / "2nd rig-a.c")
    run_tool("cc", *WARNINGS, "-fsyntax-only", tmp_path / "2nd rig-a.c")
    code = run_tool("cc", "-E", tmp_path / "2nd rig-a.c")
    assert "injected" not in code and "policy_2nd_rig_a_step" in code
    assert "int injected" in (tmp_path / "2nd rig-a.h").read_text()
    with pytest.raises(ValueError, match="becomes that of its C functions"):
        algo.save_policy(tmp_path / 'a"b.c')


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

    def archive(description):
        np.savez(file := io.BytesIO(), policy=np.frombuffer(json.dumps(description).encode(), "u1"))
        return file.getvalue()

    np.savez(pickled := io.BytesIO(), policy=np.array([print]))
    middle = zipfile.ZipFile(io.BytesIO(content)).getinfo("0.npy").header_offset + 185
    for data, message in (
        (content[:-100], "damaged"),
        (content[:middle] + b"x" + content[middle + 1 :], "damaged"),
        (pickled.getvalue(), "damaged.*allow_pickle"),
        (archive({"format": 1, "policy": {"kind": "os.system"}}), "no policy for the runtime"),
        (archive({"format": 2}), "newer release"),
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

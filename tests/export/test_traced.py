import warnings

import numpy as np
import onnxruntime
import pytest
import torch
from d3rlpy.preprocessing import (
    MinMaxActionScaler,
)
from known_systems import (
    EVERY_OPERATION,
    python,
)
from numpy.testing import assert_allclose

from octrl_d3rlpy import (
    OCTRLConfig,
    read_log,
)
from octrl_d3rlpy.policies.kernel import KernelFunction

RUN_EXPORTS = """
import pathlib, sys
sys.modules["octrl_d3rlpy"] = sys.modules["d3rlpy"] = None  # Importing either now fails.
import numpy as np, onnxruntime, torch
x = np.load("x.npy")
for path in pathlib.Path().glob("*.pt"):
    script = torch.jit.load(path)
    session = onnxruntime.InferenceSession(path.with_suffix(".onnx"))
    runs = [
        lambda rows: script(torch.from_numpy(rows)).numpy(),
        lambda rows: session.run(["output_0"], {"input_0": rows})[0],
    ]
    np.save(path.stem, [np.vstack([run(x[:1]), run(x[1:4]), run(x[4:])]) for run in runs])
"""


@pytest.mark.slow
def test_exports_match_predict_without_this_package(spring, spring_algo, spring_data, workdir):
    angular = read_log(
        spring.table(), state="x,v", action="u", reward="r", episode="run", angle="x"
    )
    algos = {
        "linear": spring_algo,
        "bumpy": spring_algo.with_reward(lambda s: np.cos(3 * s[:, 0])),
    }
    for name, dataset, settings in [
        ("angle", angular, {"action_scaler": MinMaxActionScaler()}),
        ("lookahead", spring_data, {"lookahead": 2}),
        ("formula", angular, {"lookahead": 2, "pinned": {"value_basis": "quadratic"}}),
        ("smooth", spring_data, {"pinned": {"value_basis": "smooth", "value_nodes": 300}}),
        ("paper", spring_data, {"method": "paper", "dt": 0.1, "max_samples": 200}),
    ]:
        algos[name] = OCTRLConfig(**settings).create()
        algos[name].fit(dataset)
    algos["formula"] = algos["formula"].with_reward(f"-x**2 - v**2 + 0.01 * ({EVERY_OPERATION})")
    assert isinstance(algos["smooth"].model.solved.policy, KernelFunction)
    x = np.random.default_rng(0).uniform(-2, 2, (600, 2)).astype(np.float32)
    np.save("x.npy", x)
    for name, algo in algos.items():
        algo.save_policy(f"{name}.pt")
        algo.save_policy(f"{name}.onnx")
    python(RUN_EXPORTS)
    for name, algo in algos.items():
        for actions in np.load(f"{name}.npy"):
            assert_allclose(actions, algo.predict(x), atol=1e-5, err_msg=name)
    with pytest.raises(ValueError, match=r"\.onnx"):
        spring_algo.save_policy("policy.h5")


def exported(algo):
    """The two exports, as functions of a float32 batch."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        algo.save_policy("policy.pt")
        algo.save_policy("policy.onnx")
    script, session = torch.jit.load("policy.pt"), onnxruntime.InferenceSession("policy.onnx")
    return lambda x: script(torch.from_numpy(x)).numpy(), lambda x: session.run(
        None, {"input_0": x}
    )[0]


@pytest.mark.slow
def test_a_far_off_reading_gives_an_action_within_bounds(each_solver_algo, spring, workdir):
    sizes = [1e3, 1e9, 1e20, 3e38]
    far = np.array([[a, b] for s in sizes for a, b in ((s, 0), (0, -s), (s, -s))], np.float32)
    for act in exported(each_solver_algo):
        assert np.abs(act(far)).max() <= spring.bound
        assert np.abs(act(np.array([[np.inf, -np.inf]], np.float32))).max() <= spring.bound
    assert np.abs(each_solver_algo.predict([[1e155, 0], [1e308, -1e308]])).max() <= spring.bound


@pytest.fixture(scope="module")
def angular_algo(spring):
    algo = OCTRLConfig(pinned={"value_basis": "quadratic"}).create()
    algo.fit(
        read_log(spring.table(), state="x,v", action="u", reward="r", episode="run", angle="x")
    )
    return algo


@pytest.mark.parametrize("width", [1, 3, 4])
def test_torchscript_refuses_another_number_of_columns(angular_algo, workdir, width):
    with pytest.raises(RuntimeError, match="shape"):
        exported(angular_algo)[0](np.zeros((2, width), np.float32))


def test_an_angle_needs_no_cosine_which_older_runtimes_lack_in_float64(angular_algo, workdir):
    import onnx

    x = np.array([[0.3, 0.1], [40.0, 0.0]], np.float32)
    assert_allclose(exported(angular_algo)[1](x), angular_algo.predict(x), atol=1e-6)
    operators = {node.op_type for node in onnx.load("policy.onnx").graph.node}
    assert "Sin" in operators and "Cos" not in operators


def test_a_tracer_s_deprecation_stays_quiet(spring_algo, workdir, monkeypatch):
    def trace(*arguments, real=torch.jit.trace, **options):
        warnings.warn("jit.trace is deprecated", FutureWarning, stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(torch.jit, "trace", trace)
    x = np.zeros((1, 2), np.float32)
    assert_allclose(exported(spring_algo)[0](x), spring_algo.predict(x))

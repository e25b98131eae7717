"""Model files."""

import errno
import io
import pickle
import resource
import signal
from dataclasses import astuple

import d3rlpy
import numpy as np
import pytest
import torch
from d3rlpy.preprocessing import MinMaxActionScaler, StandardObservationScaler, StandardRewardScaler
from known_systems import python
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import OCTRLConfig, load
from octrl_d3rlpy.storage import container, model_file


@pytest.fixture
def saved(spring_algo, tmp_path):
    spring_algo.save(tmp_path / "policy.d3")
    return tmp_path / "policy.d3"


@pytest.mark.slow
def test_stock_d3rlpy_loads_and_exports_in_a_fresh_process(spring_algo, saved, workdir):
    python("from d3rlpy.cli import cli; cli()", "export", str(saved), "policy.pt")
    x = np.array([[0.3, -0.7]], dtype=np.float32)
    actions = torch.jit.load("policy.pt")(torch.from_numpy(x))
    assert_allclose(actions, spring_algo.predict(x), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loader", [load, d3rlpy.load_learnable])
def test_loading_loses_nothing(loader, each_solver_algo, tmp_path, spring_starts):
    algo, saved = each_solver_algo, tmp_path / "policy.d3"
    algo.save(saved)
    loaded = loader(saved)
    assert_array_equal(loaded.predict(spring_starts), algo.predict(spring_starts))
    after, before = (np.hstack(astuple(a.estimate_return(None, 5))) for a in (loaded, algo))
    assert after == pytest.approx(before, rel=1e-12)
    assert (loaded.solution, loaded.choices) == (algo.solution, algo.choices)
    loaded.save(saved.with_name("again.d3"))
    assert saved.with_name("again.d3").read_bytes() == saved.read_bytes()


def test_the_model_goes_to_the_device_asked_for(saved):
    model = load(saved, device="meta").model
    assert model.plant.sample.states.is_meta


def test_weights_alone_need_no_scalers(spring_data, spring_starts, tmp_path):
    def create():
        return OCTRLConfig(
            observation_scaler=StandardObservationScaler(),
            action_scaler=MinMaxActionScaler(),
            reward_scaler=StandardRewardScaler(),
        ).create()

    first, second, wrong = create(), create(), create()
    first.fit(spring_data)
    first.save_model(tmp_path / "model.pt")
    second.create_impl((2,), 1)
    second.load_model(tmp_path / "model.pt")
    assert_array_equal(second.predict(spring_starts), first.predict(spring_starts))
    with pytest.raises(ValueError, match="reward scaler"):
        second.with_reward(action_cost=1.0)
    wrong.create_impl((3,), 1)
    with pytest.raises(ValueError, match="2 state"):
        wrong.load_model(tmp_path / "model.pt")


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.9999])
def test_a_truncated_file_is_explained(spring_algo, saved, kept):
    weights = saved.with_suffix(".pt")
    spring_algo.save_model(weights)
    blank = OCTRLConfig().create()
    blank.create_impl((2,), 1)
    for path, read in ((saved, load), (weights, blank.load_model)):
        content = path.read_bytes()
        path.write_bytes(content[: int(kept * len(content))])
        with pytest.raises(ValueError, match=f"{path.name} is truncated"):
            read(path)


@pytest.mark.parametrize("loader", [load, d3rlpy.load_learnable])
def test_a_changed_number_is_noticed(loader, spring_algo, saved):
    number = spring_algo.model.plant.sample.states[0, 0].numpy().tobytes()
    saved.write_bytes(saved.read_bytes().replace(number, bytes(8)))
    with pytest.raises(ValueError, match="damaged"):
        loader(saved)


@pytest.mark.parametrize("loader", [load, d3rlpy.load_learnable])
def test_a_newer_format_asks_for_an_upgrade(loader, spring_algo, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(model_file, "FORMAT", model_file.FORMAT + 1)
        spring_algo.save(tmp_path / "future.d3")
    with pytest.raises(ValueError, match=f"version {model_file.FORMAT + 1}.*Upgrade"):
        loader(tmp_path / "future.d3")


def test_load_runs_no_code_and_knows_other_algorithms(tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return io.open, (str(tmp_path / "made"), "w")

    (tmp_path / "code.d3").write_bytes(pickle.dumps({"plugin": MakesAFile()}))
    with pytest.raises(ValueError, match="not an OCTRL model"):
        load(tmp_path / "code.d3")
    assert not (tmp_path / "made").exists()
    other = d3rlpy.algos.BCConfig().create()
    other.create_impl((2,), 1)
    other.save(tmp_path / "bc.d3")
    with pytest.raises(ValueError, match="load_learnable"):
        load(tmp_path / "bc.d3")


def test_a_failed_save_keeps_the_old_file(spring_algo, saved, monkeypatch):
    def full_disk(_, file):
        file.write(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(container.pickle, "dump", full_disk)
    with pytest.raises(OSError, match="No space"):
        spring_algo.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_model_that_d3rlpy_dumped_is_ours(spring_algo, spring_starts, tmp_path):
    d3rlpy.base.dump_learnable(spring_algo, tmp_path / "dumped.d3")
    actions = load(tmp_path / "dumped.d3").predict(spring_starts)
    assert_array_equal(actions, spring_algo.predict(spring_starts))


@pytest.mark.parametrize("method", ["save", "save_model"])
def test_a_size_limit_is_named_as_the_cause(spring_algo, tmp_path, method):
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"big\.d3") as caught:
            getattr(spring_algo, method)(tmp_path / "big.d3")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert caught.value.errno == errno.EFBIG and not list(tmp_path.iterdir())


def test_what_a_model_holds_twice_is_saved_once(spring_data, saved, tmp_path):
    algo = OCTRLConfig(lookahead=3, reward_scaler=StandardRewardScaler()).create()
    algo.fit(spring_data)
    algo.save(tmp_path / "shared.d3")
    assert (tmp_path / "shared.d3").stat().st_size < 1.2 * saved.stat().st_size

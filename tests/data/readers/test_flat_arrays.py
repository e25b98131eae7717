"""Files that hold all episodes end to end, under the names of D4RL, NeoRL and Gymnasium."""

import json
import os
import pickle

import h5py
import numpy as np
import pytest

from octrl_d3rlpy import load, read_log
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.data.episodes import to_transitions

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

# Three runs: one that terminates, one of a single row, and one that is cut off.
X, NEXT = np.array([0.0, 1, 3, 20, 30, 34]), np.array([1.0, 3, 6, 25, 34, 41])
ENDS, CUTS = np.arange(6) == 2, np.arange(6) == 5
D4RL = {
    "observations": np.c_[X, -X].astype("f4"),
    "actions": np.arange(6, dtype="f4")[:, None] / 8,
    "rewards": -X,
    "next_observations": np.asfortranarray(np.c_[NEXT, -NEXT].astype(">f8")),
    "terminals": ENDS,
}
NEORL = dict(zip(("obs", "action", "reward", "next_obs", "done"), D4RL.values(), strict=True))


def write(path, arrays):
    if path.suffix == ".npy":
        np.save(path, arrays)
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".hdf5"])
@pytest.mark.parametrize(
    "arrays",
    [
        D4RL,
        D4RL | {"infos/qpos": X, "metadata/algorithm": "SAC"},
        NEORL | {"truncated": 1.0 * CUTS},
        NEORL | {"done": ENDS | CUTS, "truncated": CUTS},  # Gym's done includes the time limit.
    ],
    ids=["d4rl", "with notes", "neorl", "gym"],
)
def test_every_step_is_read_and_a_formula_sees_each_arrival(tmp_path, suffix, arrays):
    path = write(tmp_path / f"log{suffix}", arrays)
    data = read_log(path)
    rows = to_transitions(data.episodes, data.columns)
    assert rows.states[:, 0].tolist() == X.tolist() and rows.rewards.tolist() == (-X).tolist()
    assert rows.next_states[~ENDS, 0].tolist() == NEXT[~ENDS].tolist()
    assert rows.terminals.tolist() == ENDS.tolist()
    assert rows.starts.nonzero()[:, 0].tolist() == [0, 3, 4]
    data = read_log(path, state="x,y", reward="next(x) - x")
    assert to_transitions(data.episodes, data.columns).rewards.tolist() == (NEXT - X).tolist()


def test_such_arrays_are_still_a_table_to_one_who_names_them(tmp_path):
    path = write(tmp_path / "log.npz", NEORL)
    data = read_log(path, state="obs_2", action="action", reward="reward", terminal="done")
    assert data.episodes[0].observations.tolist() == [[0], [-1], [-3]]


class Marker:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize("protocol", [3, 4])
def test_a_saved_dict_is_never_unpickled(workdir, monkeypatch, protocol):
    def save(content):
        with open("log.npy", "wb") as file:
            header = {"descr": "|O", "fortran_order": False, "shape": ()}
            np.lib.format.write_array_header_1_0(file, header)
            pickle.dump(np.array(content), file, protocol)
        return workdir / "log.npy"

    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    assert read_log(save(D4RL)).transition_count == 6
    whole = save(D4RL).read_bytes()
    for content in (save(D4RL | {"note": Marker()}).read_bytes(), whole[:-9], whole[:300]):
        (workdir / "log.npy").write_bytes(content)
        with pytest.raises(ValueError, match="pickle"):
            read_log("log.npy", state="x", action="u")
    assert not (workdir / "unpickled").exists()


@pytest.mark.parametrize(("name", "keys"), [("log.npy", list(D4RL)), ("log.npz", list(NEORL))])
def test_the_commands_take_such_a_file_with_no_options(workdir, spring, capsys, name, keys):
    log = spring.log(episodes=10)
    states, actions = log["observations"], log["actions"]
    arrays = states, actions, log["rewards"], spring.step(states, actions), log["terminals"]
    write(workdir / name, dict(zip(keys, arrays, strict=True)))
    assert main(["inspect", name, "--json"]) == 0
    assert name in json.loads(capsys.readouterr().out)["command"]
    assert main(["fit", name, "--output", "policy.d3"]) == 0
    np.testing.assert_allclose(
        load("policy.d3").predict(states[:5] / 4), spring.optimal(states[:5] / 4), atol=1e-3
    )

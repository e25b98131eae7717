import json
import sys

import minari
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec, WrapperSpec
from minari.data_collector import EpisodeBuffer

from octrl_d3rlpy import DataWarning, read_log, read_minari
from octrl_d3rlpy.data.episodes import to_transitions

pytestmark = pytest.mark.filterwarnings("ignore:.*(set to None|not provided|env_spec):UserWarning")

LINE = spaces.Box(-np.inf, np.inf, (1,), np.float64)


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Saves one episode as ``rig-v0``."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(observations, actions, steps=2, **options):
        flags = [False] * steps
        episode = EpisodeBuffer(
            observations=observations,
            actions=actions,
            rewards=[0.0] * steps,
            terminations=flags,
            truncations=flags,
        )
        options = {"observation_space": LINE, "action_space": LINE} | options
        return minari.create_dataset_from_buffers("rig-v0", [episode], **options)

    return record


@pytest.fixture
def metadata(record, tmp_path):
    """Saves a dataset, and returns a function that removes and sets keys of its metadata."""
    record(np.zeros((3, 1)), np.zeros((2, 1)))
    path = tmp_path / "rig-v0" / "data" / "metadata.json"

    def change(*removed, **changed):
        content = json.loads(path.read_text()) | changed
        path.write_text(json.dumps({key: content[key] for key in content if key not in removed}))

    return change


@pytest.mark.parametrize("nested", [False, True])
def test_minari_is_aligned_and_needs_no_environment(tmp_path, monkeypatch, spring, nested):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    line = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    plane = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    buffers = []
    for number, logged in enumerate(spring.dataset(episodes=3, length=11).episodes):
        states, last = logged.observations, np.arange(10) == 9
        buffers.append(
            EpisodeBuffer(
                observations={"a": states[:, :1], "b": states[:, 1:]} if nested else states,
                actions=logged.actions[:10],
                rewards=list(logged.rewards[:10, 0]),
                terminations=list(last & (number > 0)),
                truncations=list(last & (number < 2)),  # Episode 1 has both flags.
            )
        )
    made = minari.create_dataset_from_buffers(
        "spring-v0",
        buffers,
        observation_space=spaces.Dict(a=line, b=line) if nested else plane,
        action_space=line,
    )
    for source in (made, "spring-v0", tmp_path / "spring-v0"):
        dataset = read_minari(source, state="x,v", dt=0.1)
        assert [episode.terminated for episode in dataset.episodes] == [False, True, True]
        rows = to_transitions(dataset.episodes, dataset.columns)
        assert len(rows) == 30
        states, actions, moving = rows.states.numpy(), rows.actions.numpy(), ~rows.terminals
        np.testing.assert_allclose(rows.next_states[moving], spring.step(states, actions)[moving])
        np.testing.assert_allclose(rows.rewards, spring.reward(states, actions))
    with pytest.raises(FileNotFoundError):
        read_minari("absent-v0")


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_dict_keys_keep_their_recorded_order(record, tmp_path, data_format):
    def pair(first, rows):
        return {"position": np.full((rows, 1), first), "angle": np.full((rows, 1), first + 1)}

    joint = spaces.Dict(position=LINE, angle=LINE)
    robot = spaces.Dict(wrist=joint, arms=spaces.Tuple([joint, joint]))
    made = record(
        {"wrist": pair(1.0, 3), "arms": (pair(3.0, 3), pair(5.0, 3))},
        pair(7.0, 2),
        observation_space=robot,
        action_space=joint,
        data_format=data_format,
    )
    flat = spaces.flatten(robot, {"wrist": pair(1.0, 1), "arms": (pair(3.0, 1), pair(5.0, 1))})
    loaded = minari.load_dataset("rig-v0")
    chosen = loaded.filter_episodes(lambda _: True)
    for source in (made, "rig-v0", tmp_path / "rig-v0", loaded, chosen):
        (episode,) = read_minari(source).episodes
        assert episode.observations[0].tolist() == flat.tolist() == [1, 2, 3, 4, 5, 6]
        assert episode.actions[0].tolist() == [7, 8]


@pytest.mark.parametrize("missing", [None, "observation_space", "action_space"])
def test_code_that_a_dataset_names_is_not_run(metadata, tmp_path, monkeypatch, missing):
    (tmp_path / "named_by_dataset.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    wrapper = WrapperSpec("Wrapper", "named_by_dataset:Wrapper", {})
    spec = EnvSpec("Rig-v0", "named_by_dataset:Rig", additional_wrappers=(wrapper,)).to_json()
    metadata(missing, env_spec=spec, eval_env_spec=spec)
    for source in ("rig-v0", tmp_path / "rig-v0", tmp_path / "rig-v0" / "data"):
        if missing:
            with pytest.raises(ValueError, match=f"has no {missing}.* minari.load_dataset"):
                read_minari(source)
        else:
            assert read_minari(source).transition_count == 2
    assert "named_by_dataset" not in sys.modules


@pytest.mark.parametrize(
    "change", [{"action_space": "{"}, {"action_space": '{"type": "Cube"}'}, {"data_format": "csv"}]
)
def test_damaged_metadata_is_named(metadata, change):
    metadata(**change)
    with pytest.raises(ValueError, match=r"cannot read .*metadata\.json"):
        read_minari("rig-v0")


def test_missing_steps_are_reported(metadata):
    metadata(total_steps=5)
    with pytest.warns(DataWarning, match="records 5 steps, but Minari gave 2"):
        read_minari("rig-v0")


@pytest.mark.parametrize("place", ["rig-v0", "rig-v0/data", "rig-v0/data/main_data.hdf5", None])
def test_read_log_knows_a_minari_dataset(record, tmp_path, place):
    record(np.array([[0.0], [1.0], [3.0]]), np.ones((2, 1)))
    source = tmp_path / place if place else "minari:rig-v0"
    data = read_log(source, state="x", reward="next(x) - x")
    assert to_transitions(data.episodes, data.columns).rewards.tolist() == [1, 2]
    for others, options in (([source], {}), ([], {"time": "t"})):
        with pytest.raises(ValueError, match="Minari dataset is read alone"):
            read_log([source, *others], **options)


def test_a_folder_of_tables_with_other_metadata_is_no_minari_dataset(tmp_path, spring):
    (tmp_path / "metadata.json").write_text('{"rig": "spring"}')
    spring.table(episodes=1).to_csv(tmp_path / "run.csv")
    assert read_log(iter([tmp_path]), state="x,v", action="u").transition_count == 20

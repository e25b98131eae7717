"""Minari datasets, read without their environment."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from ...files import PathLike
from ...signals.names import Names
from ..episodes import LogDataset, recorded_episode
from ..findings import warn
from ..rows import MAX_ROWS, Array
from .h5 import label_episodes
from .sources import MINARI_METADATA

_SPACES = ("observation_space", "action_space")


def read_minari(
    dataset: Any,
    *,
    state: Names = None,
    action: Names = None,
    measured: Names = None,
    setpoint: Names = None,
    disturbance: Names = None,
    reward: str | None = None,
    angle: Names = (),
    dt: float | None = None,
) -> LogDataset:
    """Reads a Minari dataset, pairing action ``t`` with the change from state ``t`` to ``t + 1``.

    Nothing is downloaded, and no code that the dataset names is run. Dict and tuple spaces are
    joined as ``gymnasium.wrappers.FlattenObservation`` joins those it was recorded with.

    Args:
        dataset: A ``MinariDataset``, the id of a local one, or its folder.
        state: Names for the observation's columns; by default ``s0, s1, ...``.
        action: Names for the action's columns; by default ``a0, a1, ...``.
        measured: As in `read_log`, in place of ``state``.
        setpoint: Names for the columns that follow those.
        disturbance: Names for the last columns.
        reward: A formula over those names, to replace the dataset's rewards.
        angle: The state columns that are angles, in radians.
        dt: Seconds between steps.

    Examples:
        >>> walks = read_minari("pointmaze/umaze-v2")  # doctest: +SKIP
    """
    if isinstance(dataset, str | os.PathLike):
        dataset = _open(dataset)
    if dataset.total_steps > MAX_ROWS:
        raise ValueError(
            f"The dataset has {dataset.total_steps:,} steps, and the limit is {MAX_ROWS:,}. "
            "Choose some with its filter_episodes method."
        )
    observation_space, action_space = _recorded_spaces(dataset)
    episodes = [
        recorded_episode(
            _flatten(episode.observations, observation_space, "observations"),
            _actions(episode.actions, action_space),
            episode.rewards,
            bool(episode.terminations[-1]),
        )
        for episode in dataset.iterate_episodes()
        if len(episode)
    ]
    steps = sum(episode.transition_count for episode in episodes)
    if steps != dataset.total_steps:
        warn(
            f"The dataset records {dataset.total_steps:,} steps, but Minari gave {steps:,}. It may "
            "be damaged, or hold episodes too long for the arrow format: record it as hdf5."
        )
    return label_episodes(
        episodes, state, action, reward, angle, dt, measured, setpoint, disturbance
    )


def find_minari(name: PathLike) -> Path:
    """Returns the folder that holds the files of a dataset, given its folder or its id."""
    for folder in (Path(name).expanduser() / "data", Path(name).expanduser()):
        if (folder / MINARI_METADATA).is_file():
            return folder
    folder = _minari().storage.get_dataset_path(str(name)) / "data"
    if not (folder / MINARI_METADATA).is_file():
        raise FileNotFoundError(
            f"There is no Minari dataset in the folder {name} or in {folder.parent}. Check the "
            "name, or fetch it with `minari download`."
        )
    return folder


def _minari() -> Any:
    try:
        import minari
    except ImportError as error:
        raise ImportError("Minari needs: pip install 'octrl-d3rlpy[minari]'") from error
    return minari


def _open(name: PathLike) -> Any:
    folder = find_minari(name)
    try:
        # For a missing space, Minari would import and call the entry points in the file's env_spec.
        if not (missing := [key for key in _SPACES if key not in _stored_spaces(folder)]):
            return _minari().MinariDataset(folder)
    except (AssertionError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Minari cannot read {folder / MINARI_METADATA} ({type(error).__name__}: {error}). "
            "Record or download the dataset again."
        ) from error
    raise ValueError(
        f"{folder / MINARI_METADATA} has no {' or '.join(missing)}, so Minari would run the "
        "code that the file names to build its environment. If you trust the dataset, open it with "
        "minari.load_dataset and pass the result to read_minari."
    )


def _stored_spaces(folder: Path) -> dict[str, Any]:
    """Returns Minari's description of each space that the dataset's metadata has."""
    metadata = json.loads((folder / MINARI_METADATA).read_bytes())
    return {key: json.loads(metadata[key]) for key in _SPACES if metadata.get(key) is not None}


def _recorded_spaces(dataset: Any) -> list[spaces.Space]:
    """Returns the two spaces, undoing the sorting of Dict keys that Minari does as it loads."""
    stored = _stored_spaces(Path(dataset.storage.data_path)) if hasattr(dataset, "storage") else {}
    return [_reorder(getattr(dataset, key), stored.get(key)) for key in _SPACES]


def _reorder(space: spaces.Space, stored: Any) -> spaces.Space:
    if stored and isinstance(space, spaces.Dict):
        parts = stored["subspaces"].items()
        # A Dict sorts a mapping, but keeps the order of a list of pairs.
        return spaces.Dict([(key, _reorder(space[key], part)) for key, part in parts])
    if stored and isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(_reorder, space.spaces, stored["subspaces"]))
    return space


def _actions(values: Any, space: spaces.Space) -> Array:
    if isinstance(space, spaces.Discrete):
        return np.asarray(values, np.float64).reshape(-1, 1)
    return _flatten(values, space, "actions")


def _flatten(values: Any, space: spaces.Space, name: str) -> Array:
    if isinstance(space, spaces.Dict):
        return np.hstack([_flatten(values[key], part, name) for key, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return np.hstack([_flatten(*pair, name) for pair in zip(values, space, strict=True)])
    if not isinstance(space, spaces.Box) or len(space.shape) > 1:
        raise ValueError(
            f"The dataset's {name} are {space}, and OCTRL needs continuous vectors (a flat Box). "
            "Images, text and discrete values are not supported, except a Discrete action."
        )
    return np.asarray(values, np.float64).reshape(len(values), -1)

"""Datasets that are already cut into episodes, but whose columns have no names."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from d3rlpy.dataset import Episode, load

from ...signals.columns import Columns
from ...signals.names import Names, split_names
from ..episodes import EndedEpisode, LogDataset, episode_sizes, recorded_episode
from ..findings import Findings
from ..rows import MAX_ROWS
from ..tabular.layout import Layout, name_columns
from .flat_arrays import END_FLAGS, NEEDED, breaks, read_numpy, standardised, stored_names
from .formats import format_of
from .hdf5 import datasets_in
from .limits import require_bytes

_ARRAYS = ("observations", "next_observations", "actions", "rewards", "terminated", *END_FLAGS)
#: The most bytes in those arrays, once unpacked: a budget of memory.
MAX_BYTES = 2**33


def read_h5_files(paths: Sequence[Path]) -> list[Episode]:
    """Reads the episodes of several files, which must all have the same columns."""
    episodes: list[Episode] = []
    first: tuple[Path, tuple[int, int]] | None = None
    for path in paths:
        for episode in read_h5(path):
            sizes = episode_sizes([episode])
            first = first or (path, sizes)
            if sizes != first[1]:
                raise ValueError(
                    f"{path} has an episode of {sizes[0]} state and {sizes[1]} action columns, but "
                    f"{first[0]} starts with {first[1][0]} and {first[1][1]}. Read together only "
                    "the logs of one system."
                )
            episodes.append(episode)
    return episodes


def read_h5(path: Path) -> Sequence[Episode]:
    """Reads a dataset that d3rlpy 1 or 2 saved, or HDF5 or NumPy arrays in D4RL's layout."""
    try:
        if (kind := format_of(path)) in ("npz", "npy"):
            episodes = _cut_flat(read_numpy(path, kind), path)
        else:
            episodes = _read_hdf5(path)
    except (OSError, LookupError, AssertionError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a dataset of d3rlpy or D4RL ({error}). "
            "For a Minari dataset use read_minari."
        ) from None
    if episodes:
        _require_floats(episodes[0].actions, path)
    findings = Findings()
    findings.add(
        "An episode of one row has no step, and was left out.",
        np.array([episode.transition_count == 0 for episode in episodes], bool),
        lambda number: f"{path}, episode {number}",
    )
    findings.warn()
    return episodes


def _read_hdf5(path: Path) -> list[Episode]:
    with h5py.File(path, "r") as file:
        own = datasets_in(file, lambda dataset: not dataset.dtype.hasobject)
        names = stored_names(own)
        used = {key: own[key] for key in own if key.startswith(_ARRAYS) and "." not in key}
        used |= {key: own[key] for key in names.values()}
        for key in file:
            if key.startswith(_ARRAYS) and key not in own:
                raise ValueError(
                    f"In {path}, {key} is a group, or lies in another file. Save it as one array."
                )
        count = sum(len(array) for key, array in used.items() if key.startswith("reward"))
        if count > MAX_ROWS:
            raise ValueError(f"{path} has {count:,} rows, and the limit is {MAX_ROWS:,}.")
        require_bytes(sum(array.nbytes for array in used.values()), MAX_BYTES, str(path))
        if "observations" in names:
            return _cut_flat(used, path)
    with path.open("rb") as binary:
        return list(load(Episode, binary))


def _require_floats(actions: np.ndarray, path: Path) -> None:
    if actions.dtype.kind != "f":
        raise ValueError(
            f"{path} stores its actions as integers, and OCTRL needs continuous ones. If they are, "
            "save them as floats."
        )


def _cut_flat(file: Mapping[str, Any], path: Path) -> list[Episode]:
    """Cuts arrays that hold all episodes end to end. The file's last row ends one too."""
    file = standardised(file)
    if not (optional := [key for key in file if key not in NEEDED]):
        raise ValueError(f"{path} does not say where episodes end. Add 'terminals' or 'timeouts'.")
    arrays = {key: file[key][()] for key in (*NEEDED, *optional)}
    states, actions = arrays["observations"], arrays["actions"]
    following = arrays.get("next_observations")
    for key, array in arrays.items():
        axes = None if key == "next_observations" else 1
        if array.shape[:axes] != states.shape[:axes]:
            raise ValueError(
                f"In {path}, {key} has shape {array.shape} and observations {states.shape}. "
                "Give every array one row for each step."
            )
    _require_floats(actions, path)
    if not len(states):
        return []
    actions, rewards = actions.reshape(len(states), -1), arrays["rewards"].reshape(-1, 1)
    flags = {key: arrays.get(key, np.zeros(len(states))).reshape(-1) != 0 for key in END_FLAGS}
    # The rows whose outcome is in next_observations and is not the next row.
    apart = np.zeros(len(states), bool) if following is None else breaks(states, following)
    ends = np.any([apart, *flags.values()], axis=0)
    ends[-1] = True

    episodes = []
    for a, b in pairwise([0, *(np.flatnonzero(ends) + 1)]):
        terminated = bool(flags["terminals"][b - 1])
        if following is not None and apart[b - 1]:
            visited = np.concatenate([states[a:b], following[b - 1 : b]])
            episodes.append(recorded_episode(visited, actions[a:b], rewards[a:b], terminated))
        else:
            episodes.append(Episode(states[a:b], actions[a:b], rewards[a:b], terminated))
    return episodes


def label_episodes(
    episodes: Sequence[Episode],
    state: Names,
    action: Names,
    reward: str | None,
    angle: Names,
    dt: float | None,
    measured: Names = None,
    setpoint: Names = None,
    disturbance: Names = None,
) -> LogDataset:
    """Names the columns of episodes, and replaces their rewards if a formula is given."""
    default = Columns.default(*episode_sizes(episodes))
    if not split_names(state) + split_names(measured):
        state = default.state[
            : len(default.state) - len(split_names(setpoint) + split_names(disturbance))
        ]
    columns = name_columns(
        state, split_names(action) or default.action, angle, dt, measured, setpoint, disturbance
    )
    for role in ("state", "action"):
        given, needed = (len(getattr(names, role)) for names in (columns, default))
        if given != needed:
            raise ValueError(f"The dataset has {needed} {role} columns, but {given} were named.")
    layout = Layout(columns).with_reward(reward, columns.state + columns.action, "the dataset")
    labelled = []
    for episode in episodes:
        states = np.asarray(episode.observations, np.float64)
        actions = np.asarray(episode.actions, np.float64).reshape(len(states), -1)
        rewards = episode.rewards
        if reward is not None and len(states):
            final = episode.final if isinstance(episode, EndedEpisode) else np.nan * states[-1]
            rewards = layout.run_rewards(states, actions, np.array([-1]), final[None])
        rewards = np.asarray(rewards, np.float64).reshape(-1, 1)
        labelled.append(Episode(states, actions, rewards, episode.terminated))
    return LogDataset(labelled, columns, layout.own_formula)

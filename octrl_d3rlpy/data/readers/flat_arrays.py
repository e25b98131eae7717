"""Datasets whose arrays hold all episodes end to end: their names, and where their runs break."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..rows import Mask
from . import arrays

#: The flags that end an episode in a flat file: D4RL's two, and d3rlpy 1's for either kind of end.
END_FLAGS = ("terminals", "timeouts", "episode_terminals")
#: The arrays that every such file has, by D4RL's names.
NEEDED = ("observations", "actions", "rewards")

# Share of a column's largest value under which two readings near zero are the same: rounding.
_ROUNDING = 1e-8

# D4RL's name for each array, and then those of NeoRL, Gym and Gymnasium.
_NAMES = (
    ("observations", "obs", "observation"),
    ("next_observations", "next_obs", "next_observation"),
    ("actions", "action"),
    ("rewards", "reward"),
    ("terminals", "terminated", "terminations", "terminal", "done", "dones"),
    ("timeouts", "truncated", "truncations", "timeout"),
    ("episode_terminals",),
)


def stored_names(keys: Collection[str]) -> dict[str, str]:
    """By D4RL's name, what a file calls each array that it has."""
    return {names[0]: key for names in _NAMES for key in reversed(names) if key in keys}


def standardised(file: Mapping[str, Any]) -> dict[str, Any]:
    """A file's arrays under D4RL's names."""
    names = stored_names(file)
    found = {name: file[key] for name, key in names.items()}
    if names.get("terminals", "").startswith("done") and "timeouts" in names:
        # Gym's done is also set by a time limit.
        done, cut = (np.ravel(found[name]) != 0 for name in END_FLAGS[:2])
        found["terminals"] = done & ~cut if len(done) == len(cut) else done
    return found


def read_numpy(path: Path, kind: str) -> arrays.Arrays:
    """The arrays of an ``"npz"`` archive, or of a dict in an ``"npy"`` file."""
    return arrays.read_npz(path) if kind == "npz" else arrays.read_npy(path)


def breaks(states: np.ndarray, following: np.ndarray) -> Mask:
    """The rows whose next observation is not the next row's."""
    states, following = (np.reshape(rows, (len(rows), -1)) for rows in (states, following))
    sizes = np.nan_to_num(np.abs(states), posinf=0).max(axis=0)
    same = np.isclose(following[:-1], states[1:], atol=_ROUNDING * sizes, equal_nan=True)
    return np.append(~same.all(axis=1), True)

"""The D4RL subsets' and NeoRL-2's files, as d3rlpy datasets that hold every transition."""

import pickle
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from octrl_d3rlpy.data.episodes import LogDataset, rollout_episode

# What a pickled array is made of. NumPy 2 renamed the module of the function that rebuilds one.
_ARRAY_PARTS = {
    "numpy.ndarray": np.ndarray,
    "numpy.dtype": np.dtype,
    "numpy.core.multiarray._reconstruct": np.empty(0).__reduce__()[0],
    "numpy._core.multiarray._reconstruct": np.empty(0).__reduce__()[0],
}


class _ArrayUnpickler(pickle.Unpickler):
    """Builds arrays and plain values, and imports nothing that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        if (part := _ARRAY_PARTS.get(f"{module}.{name}")) is None:
            raise pickle.UnpicklingError(f"The file asks for {module}.{name}, which is no array.")
        return part


def read_d4rl(path: Path) -> LogDataset:
    """Reads a ``.npy`` file that holds one pickled dict of D4RL's arrays."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        arrays = _ArrayUnpickler(file).load().item()
    keys = "observations", "actions", "rewards", "next_observations", "terminals"
    return _to_dataset(*(arrays[key] for key in keys))


def read_neorl2(path: Path) -> LogDataset:
    """Reads one of NeoRL-2's ``.npz`` files."""
    with np.load(path) as arrays:
        keys = "obs", "action", "reward", "next_obs", "done", "truncated"
        return _to_dataset(*(arrays[key] for key in keys))


def _to_dataset(
    states: NDArray,
    actions: NDArray,
    rewards: NDArray,
    next_states: NDArray,
    terminals: NDArray,
    timeouts: NDArray | None = None,
) -> LogDataset:
    """An episode ends at a flag, and wherever the next state is not the following row's."""
    ends = np.append((next_states[:-1] != states[1:]).any(1), True) | (terminals.ravel() != 0)
    if timeouts is not None:
        ends |= timeouts.ravel() != 0
    return LogDataset(
        [
            rollout_episode(
                np.vstack([states[first:stop], next_states[stop - 1]]),
                actions[first:stop],
                rewards[first:stop],
                bool(terminals[stop - 1]),
            )
            for first, stop in pairwise([0, *(np.flatnonzero(ends) + 1)])
        ]
    )

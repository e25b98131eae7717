"""A dataset of d3rlpy or D4RL as a table, so that it can be looked at without d3rlpy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..readers import limits
from ..readers.flat_arrays import END_FLAGS, breaks, read_numpy, standardised
from ..readers.formats import format_of
from ..readers.hdf5 import datasets_in
from ..tabular.sheets import Sheet


def episode_table(path: Path, rows: int) -> Sheet:
    """The first rows, with the columns ``s0, ...``, ``a0, ...``, ``reward`` and ``episode``."""
    import h5py

    with limits.reading(str(path), "a dataset of d3rlpy or D4RL"):
        if (kind := format_of(path)) in ("npz", "npy"):
            parts = _parts(read_numpy(path, kind), rows, str(path))
        else:
            with h5py.File(path, "r") as file:
                parts = _parts(datasets_in(file), rows, str(path))
        return Sheet(pd.concat(parts, ignore_index=True), str(path))


def _parts(arrays: Mapping[str, Any], rows: int, origin: str) -> list[pd.DataFrame]:
    # d3rlpy 2 numbers the arrays of each episode.
    count = sum(key.startswith("rewards_") for key in arrays)
    arrays, parts = arrays if count else standardised(arrays), []
    for number, suffix in enumerate([f"_{i}" for i in range(count)] or [""]):
        columns: dict[str, np.ndarray] = {}
        for name, prefix in (("observations", "s"), ("actions", "a")):
            array = arrays[name + suffix]
            limits.require_table(min(len(array), rows), array.size // len(array), origin)
            values = array[:rows].reshape(-1, array.size // len(array))
            columns |= {f"{prefix}{i}": column for i, column in enumerate(values.T)}
        columns["reward"] = arrays["rewards" + suffix][:rows].ravel()
        flags = [arrays[k][:rows].ravel() for k in END_FLAGS if k in arrays]
        if "next_observations" in arrays:
            flags.append(breaks(arrays["observations"][:rows], arrays["next_observations"][:rows]))
        ends = np.any([*flags, np.zeros(len(values))], axis=0)
        parts.append(pd.DataFrame(columns | {"episode": number + np.cumsum(ends) - ends}))
        if (rows := rows - len(values)) <= 0:
            break
    return parts

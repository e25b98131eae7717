"""What a user hands to a running controller, as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..numerics.batches import Array

NOTHING_TO_PREVIEW = (
    "There is nothing to preview: this policy has no set-point or disturbance. Name them in "
    "read_log, and fit again."
)


def one_row(values: Any, names: tuple[str, ...], what: str) -> Array:
    """A copy of shape (1, len(names))."""
    if type(values) is np.ndarray and values.dtype.kind == "f" and values.shape == (len(names),):
        return values.astype(np.float64)[None]
    count = f"{len(names)} number{'s' * (len(names) > 1)}"
    problem = f"{what} must be one row of {count} ({', '.join(names)})"
    row = _numbers(values, names, problem)
    if row.size != len(names) or row.squeeze().ndim > 1:
        raise ValueError(
            f"{problem}, not of shape {row.shape}. Make one controller for each plant."
        )
    return row.reshape(1, -1)


def later_rows(values: Any, names: tuple[str, ...]) -> Array:
    """A copy of a preview, shape (1, k, len(names))."""
    if not names:
        raise ValueError(NOTHING_TO_PREVIEW)
    problem = (
        f"preview must have a row for each step ahead, with a column for each of {', '.join(names)}"
    )
    rows = _numbers(values, names, problem)
    if rows.ndim < 2 and (len(names) == 1 or rows.size in (0, len(names))):
        rows = rows.reshape(-1, len(names))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise ValueError(f"{problem}, not the shape {rows.shape}.")
    return rows[None]


def _numbers(values: Any, names: tuple[str, ...], problem: str) -> Array:
    """A masked value is NaN. Labels that are the columns' names give the order."""
    if names and hasattr(values, "keys"):
        labels = list(values.keys())
        is_misplaced = any(a in names and a != b for a, b in zip(labels, names, strict=False))
        if lacking := [name for name in names if name not in labels]:
            if is_misplaced or isinstance(values, Mapping):
                raise ValueError(f"{problem}, and lacks {', '.join(lacking)}.")
        else:
            columns = [_numbers(values[name], (), problem) for name in names]
            if len({column.shape for column in columns}) > 1:
                raise ValueError(f"{problem}, all of one length.")
            return np.stack(columns, -1)
    try:
        if np.ma.isMaskedArray(values):
            return np.array(np.ma.filled(values.astype(np.float64), np.nan))
        if type(values).__name__ == "NAType":  # That of pandas, which need not be installed.
            return np.array(np.nan)
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{problem}, not {values!r}.") from None

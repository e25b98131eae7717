"""Signals with several values a row: the columns ``x_1, x_2, ...`` that a name ``x`` stands for."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...signals.names import matches, split_unit

#: The most values in a cell that become columns: the limit on a table's columns.
MAX_WIDTH = 2000


def component_names(name: str, width: int) -> list[str]:
    """The labels of a vector's columns, each with its unit. A single one keeps the name."""
    stem, unit = split_unit(name)
    numbered = [f"{stem}_{i + 1}" + (f" ({unit})" if unit else "") for i in range(width)]
    return [name] if width == 1 else numbered


def components(name: str, header: Sequence[str]) -> list[str]:
    """The columns ``x_1, x_2, ...`` or ``x[0], x[1], ...``, if no column is ``x`` itself."""
    if matches(name, header):
        return [name]
    parts = [re.fullmatch(r"(.+)(?:_(\d+)|\[(\d+)\])", split_unit(label)[0]) for label in header]
    found = [parts[i] for i in matches(name, [part[1] if part else "" for part in parts])]
    named = {int(part[2] or part[3]): name + part[0][part.end(1) :] for part in found if part}
    return [named[i] for i in sorted(named)] or [name]


def width_of(column: pd.Series) -> int:
    """The number of values in a column's first list; 0 if it holds no lists, or too long ones."""
    first = next(iter(column.dropna()), None) if column.dtype.kind == "O" else None
    is_list = isinstance(first, list | tuple) or (isinstance(first, np.ndarray) and first.ndim == 1)
    return len(first) if is_list and len(first) <= MAX_WIDTH else 0  # type: ignore[arg-type]


def spread(column: pd.Series, width: int) -> pd.DataFrame:
    """Makes columns of lists. One of another length becomes text, to be refused if needed."""
    cells = column.to_numpy(object)
    sizes = np.array(
        [len(cell) if isinstance(cell, list | tuple | np.ndarray) else 0 for cell in cells]
    )
    fits, odd = sizes == width, (sizes != width) & (sizes > 0)
    names = component_names(str(column.name), width)
    rows = pd.DataFrame(np.array(list(cells[fits]) or np.empty((0, width))), np.flatnonzero(fits))
    frame = rows.reindex(range(len(cells))).set_axis(names, axis=1)
    if odd.any():
        frame = frame.astype(object)
        frame[odd] = np.array([f"{size} values in place of {width}" for size in sizes[odd]])[
            :, None
        ]
    return frame.set_axis(column.index)


def without_lists(frame: pd.DataFrame) -> pd.DataFrame:
    """Spreads each column of lists of single values."""
    parts = []
    for _, column in frame.items():
        width = width_of(column[:1000])
        is_flat = width and np.isscalar(column.dropna().iloc[0][0])
        parts.append(spread(column, width) if is_flat else column)
    return pd.concat(parts, axis=1) if any(part.ndim == 2 for part in parts) else frame

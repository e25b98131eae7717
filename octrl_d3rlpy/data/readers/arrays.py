"""Named arrays, from NumPy files, and the tables that arrays of one length make."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from ...signals.names import split_unit
from ..findings import Findings
from ..tabular.sheets import Sheet
from ..tabular.vectors import component_names
from . import limits
from .packed import members
from .pickled_arrays import arrays_in

Arrays = dict[str, np.ndarray]


def read_npz(path: Path, findings: Findings | None = None) -> Arrays:
    """Reads the arrays that need no pickle."""
    arrays, pickled, listed = {}, [], members(path, limits.MAX_UNPACKED)
    with limits.reading(str(path), "a NumPy archive"), zipfile.ZipFile(path) as archive:
        count = 0
        for member in listed:
            with archive.open(member) as file:
                count += _size(file, str(path)) or 0
            limits.require_count(count, limits.MAX_CELLS, "values or more", str(path))
        for member in listed:
            with archive.open(member) as file:
                if (array := _array(file, str(path))) is None:
                    pickled.append(member.filename)
                else:
                    arrays[member.filename.removesuffix(".npy")] = array
    if pickled and not any(array.size > 1 for array in arrays.values()):
        raise _pickled(path)
    (findings or Findings()).omit(str(path), "Pickled objects", pickled)
    return arrays


def read_npy(path: Path) -> Arrays:
    with limits.reading(str(path), "a NumPy file"), path.open("rb") as file:
        if (array := _array(file, str(path))) is not None:
            return {path.stem: array}
    if not (arrays := read_saved_dict(path)):
        raise _pickled(path)
    return arrays


def read_saved_dict(path: Path) -> Arrays:
    """The arrays of a dict that ``numpy.save`` wrote; none if the file holds anything else."""
    with limits.reading(str(path), "a NumPy file"), path.open("rb") as file:
        if _size(file, str(path)) is not None:
            return {}
        limits.require_bytes(path.stat().st_size, limits.MAX_UNPACKED, str(path))
        arrays = arrays_in(file.read()) or {}
    count = sum(array.size for array in arrays.values())
    limits.require_count(count, limits.MAX_CELLS, "values", str(path))
    return {name: array.copy() for name, array in arrays.items()}


def _size(file: IO[bytes], origin: str) -> int | None:
    """The number of values that a header announces; None for Python objects."""
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return None
    limits.require_bytes(math.prod(shape) * dtype.itemsize, limits.MAX_UNPACKED, origin)
    count = math.prod(shape) * len(dtype.names or "1")
    limits.require_count(count, limits.MAX_CELLS, "values or more", origin)
    return count


def _array(file: IO[bytes], origin: str) -> np.ndarray | None:
    if _size(file, origin) is None:
        return None
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _pickled(path: Path) -> ValueError:
    return ValueError(
        f"{path} holds pickled objects, which could run code and are never loaded. Save plain "
        "arrays, as in numpy.savez(name, t=t, y=y, u=u)."
    )


def to_sheets(
    arrays: Mapping[str, np.ndarray], path: Path, findings: Findings | None = None
) -> list[Sheet]:
    """Makes a table of the arrays of each length. Time runs along an array's longer axis.

    The columns of a matrix ``x`` are ``x_1, x_2, ...``, or ``1, 2, ...`` if it is the only array.
    Groups that use the same names, as ``run1.y`` and ``run2.y`` do, make tables of their own.
    """
    limits.require_count(len(arrays), limits.MAX_PARTS, "arrays", str(path))
    is_alone = sum(array.size > 1 for array in arrays.values()) == 1
    columns: Arrays = {}
    omitted = []
    for name, array in arrays.items():
        for label, column in _columns(name, np.squeeze(array), is_alone, str(path)):
            if label in columns:
                raise ValueError(f"{path} has two columns named {label!r}. Rename one array.")
            if column is None:
                omitted.append(label)
            else:
                columns[label] = _native(column)
    (findings or Findings()).omit(str(path), "Arrays that are no vector or matrix", omitted)
    if not columns:
        raise ValueError(f"{path} holds no vector or matrix of real numbers.")
    sheets = []
    for group, names in _groups(list(columns)).items():
        lengths: dict[int, list[str]] = defaultdict(list)
        found = {len(columns[name]) for name in names}
        for name in names:
            # A simulation often keeps one more state than it does actions.
            length = len(columns[name])
            is_one_short = length + 1 in found and length + 2 not in found and length > 9
            lengths[length + 1 if is_one_short else length].append(name)
        for length, own in lengths.items():
            limits.require_table(length, len(own), str(path))
            frame = pd.DataFrame({name: pd.Series(columns[name]) for name in own})
            where = f", {group}" if group else ""
            if len(lengths) > 1:
                where += f" (arrays of {length:,})"
            sheets.append(Sheet(frame, f"{path}{where}", group or path.stem))
    return sheets


def _columns(
    name: str, array: np.ndarray, is_alone: bool, origin: str, is_field: bool = False
) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yields the columns of a vector, a matrix or records; None for anything else."""
    is_text = array.dtype.kind == "O" and all(isinstance(c, str | bytes) for c in array.flat)
    if array.dtype.names and array.ndim == 1:
        for field in array.dtype.names:
            own = field if is_alone else f"{name}.{field}"
            yield from _columns(own, array[field], False, origin, True)
    elif not (array.size and 1 <= array.ndim <= 2 and (array.dtype.kind in "biufmMSU" or is_text)):
        yield name, None
    elif array.ndim == 1:
        yield name, array
    else:
        parts = array.T if is_field or array.shape[0] >= array.shape[1] else array
        limits.require_table(parts.shape[1], len(parts), origin)
        numbers = [str(i + 1) for i in range(len(parts))]
        yield from zip(
            numbers if is_alone else component_names(name, len(parts)), parts, strict=True
        )


def _native(column: np.ndarray) -> np.ndarray:
    """pandas takes no other byte order, and no multiple of a unit, as in timedelta64[10ms]."""
    if column.dtype.kind in "mM" and (unit := np.datetime_data(column.dtype))[1] > 1:
        return column.astype(f"{column.dtype.kind}8[{unit[0]}]")
    if column.dtype.kind in "SO":
        return np.array([c.decode(errors="replace") if isinstance(c, bytes) else c for c in column])
    return column.astype(column.dtype.newbyteorder("="), copy=False)


def _groups(names: list[str]) -> dict[str, list[str]]:
    """All the names together; or, if groups share a name, each group with what lies above it."""
    parents = [split_unit(name)[0].rpartition(".")[0] for name in names]
    own: dict[str, list[str]] = defaultdict(list)
    for name, parent in zip(names, parents, strict=True):
        own[parent].append(name)

    # A group of one array is a channel, whose clock lies beside it.
    leaves = [name.rpartition(".")[2] for group in own.values() if len(group) > 1 for name in group]
    if len(set(leaves)) == len(leaves):
        return {"": names}

    def lineage(group: str) -> list[str]:
        parts = group.split(".")
        return [".".join(parts[:i]) for i in range(len(parts) + 1)]

    inner = {above for group in own if group for above in lineage(group)[:-1]}
    return {
        group: [name for above in lineage(group) for name in own.get(above, ())]
        for group in own
        if group not in inner
    }

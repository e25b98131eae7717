"""Named arrays, from NumPy and HDF5 files, and the tables that arrays of one length make."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from ..tabular.sheets import Sheet
from . import limits
from .packed import members
from .pickled_arrays import arrays_in

Arrays = dict[str, np.ndarray]


def read_npz(path: Path) -> Arrays:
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


def datasets_in(file: Any, keep: Callable[[Any], bool] = lambda _: True) -> dict[str, Any]:
    """The datasets of an open HDF5 file by dotted name, less those stored in other files."""
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        is_own = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if is_own and item.shape is not None and not item.dtype.hasobject and keep(item):
            found[name.replace("/", ".")] = item

    file.visititems(visit)  # It follows no links.
    return found


def read_hdf5(path: Path, keep: Callable[[Any], bool] = lambda _: True) -> Arrays:
    import h5py

    with limits.reading(str(path), "an HDF5 file"), h5py.File(path, "r") as file:
        found = datasets_in(file, keep)
        limits.require_count(
            sum(d.size for d in found.values()), limits.MAX_CELLS, "values", str(path)
        )
        limits.require_bytes(sum(d.nbytes for d in found.values()), limits.MAX_UNPACKED, str(path))
        return {name + _unit(dataset): np.asarray(dataset[()]) for name, dataset in found.items()}


def _unit(dataset: Any) -> str:
    """A vector's attribute, as a header would have it."""
    unit = dataset.attrs.get("units", dataset.attrs.get("unit"))
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    is_word = isinstance(unit, str) and unit.isalpha() and len(dataset.shape) == 1
    return f" ({unit})" if is_word else ""


def to_sheets(arrays: Mapping[str, np.ndarray], path: Path) -> list[Sheet]:
    """Makes a table of the arrays of each length. Time runs along an array's longer axis.

    The columns of a matrix ``x`` are ``x_1, x_2, ...``, or ``1, 2, ...`` if it is the only array.
    Groups that use the same names, as ``run1.y`` and ``run2.y`` do, make tables of their own.
    """
    limits.require_count(len(arrays), limits.MAX_PARTS, "arrays", str(path))
    series = {
        name: a
        for name, array in arrays.items()
        if 1 <= (a := np.squeeze(array)).ndim <= 2 and a.size
    }
    columns: Arrays = {}
    for name, array in series.items():
        prefix = f"{name}." if len(series) > 1 else ""
        if array.dtype.names:
            columns |= {prefix + f: array[f] for f in array.dtype.names if array[f].ndim == 1}
        elif array.ndim == 1:
            columns[name] = array
        else:
            limits.require_table(max(array.shape), min(array.shape), str(path))
            parts = array.T if array.shape[0] >= array.shape[1] else array
            prefix = f"{name}_" if len(series) > 1 else ""
            columns |= {f"{prefix}{i + 1}": part for i, part in enumerate(parts)}
    columns = {name: _native(c) for name, c in columns.items() if c.dtype.kind in "biufmMSU"}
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


def _native(column: np.ndarray) -> np.ndarray:
    """pandas takes no other byte order, and no multiple of a unit, as in timedelta64[10ms]."""
    if column.dtype.kind in "mM" and (unit := np.datetime_data(column.dtype))[1] > 1:
        return column.astype(f"{column.dtype.kind}8[{unit[0]}]")
    return column.astype(column.dtype.newbyteorder("="), copy=False)


def _groups(names: list[str]) -> dict[str, list[str]]:
    """All the names together; or, if groups share a name, each group with what lies above it."""
    parents = [name.rpartition(".")[0] for name in names]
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

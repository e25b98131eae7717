"""The arrays of an HDF5 or netCDF 4 file, as their attributes say that they are to be read."""

import mmap
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings
from ..tabular.stamps import SPELLINGS, UNITS
from . import limits

# The most groups within one another: a budget, which also ends a circle of references.
_MAX_DEPTH = 20


def datasets_in(
    file: Any, keep: Callable[[Any], bool] = lambda _: True, omitted: list[str] | None = None
) -> dict[str, Any]:
    """The datasets of an open file by dotted name.

    Those that are stored in other files, or that ``keep`` rejects, are listed in ``omitted``.
    """
    found, origin = {}, str(file.filename)
    for count, (name, dataset) in enumerate(_walk(file, "", (file,))):
        limits.require_count(count, limits.MAX_ITEMS, "arrays or more", origin)
        if name in found:
            raise ValueError(f"{origin} has two arrays named {name!r}. Rename one of them.")
        if dataset is not None and dataset.shape is not None and keep(dataset):
            found[name] = dataset
        elif name and omitted is not None:
            omitted.append(name)
    return found


def _walk(item: Any, name: str, above: tuple) -> Iterator[tuple[str, Any]]:
    """Yields each dataset below an item, or None for one that is not in this file.

    A group yields an empty name, so that it counts towards the limit.
    """
    import h5py

    if isinstance(item, h5py.Group) and len(above) < _MAX_DEPTH:
        yield "", None
        for key in item:
            if not key.startswith("#"):  # MATLAB keeps there what its references lead to.
                own, member = f"{name}.{key}" if name else key, _member(item, key)
                if member is None or member not in above:
                    yield from _walk(member, own, (*above, member))
    elif not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
        yield name, None
    elif h5py.check_ref_dtype(item.dtype) is h5py.Reference and len(above) < _MAX_DEPTH:
        limits.require_count(item.size or 0, limits.MAX_ITEMS, "references", item.file.filename)
        # MATLAB keeps each field of an array of structs as references, and with no class.
        parent, dot, field = name.rpartition(".")
        is_field = dot and "MATLAB_class" not in item.attrs
        for i, reference in enumerate(np.ravel(item[()]), start=1):
            own = f"{parent}_{i}.{field}" if is_field else f"{name}_{i}"
            yield from _walk(item.file[reference] if reference else None, own, (*above, item))
    else:
        yield name, item


def _member(group: Any, path: str, hops: int = 0) -> Any:
    """Follows links one name at a time, and never into another file."""
    import h5py

    item = group.file if path.startswith("/") else group
    for key in filter(None, path.split("/")):
        link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.SoftLink) and not hops:
            item = _member(item, link.path, hops + 1)
        elif isinstance(link, h5py.HardLink):
            item = item[key]
        else:
            return None
    return item


def read_hdf5(
    path: Path, keep: Callable[[Any], bool] = lambda _: True, findings: Findings | None = None
) -> dict[str, np.ndarray]:
    """Returns the arrays by dotted name, each with its unit as a header would have it."""
    import h5py

    def is_data(dataset: Any) -> bool:
        is_axis = _text(dataset, "NAME").startswith("This is a netCDF dimension but not")
        return not is_axis and keep(dataset)

    omitted: list[str] = []
    with limits.reading(str(path), "an HDF5 file"), h5py.File(path, "r") as file:
        _require_sound_heaps(path)
        found = datasets_in(file, is_data, omitted)
        limits.require_count(
            sum(d.size for d in found.values()), limits.MAX_CELLS, "values", str(path)
        )
        size = sum(d.nbytes + _string_bytes(d, path) for d in found.values())
        limits.require_bytes(size, limits.MAX_UNPACKED, str(path))
        arrays = dict(_decoded(name, dataset) for name, dataset in found.items())
    (findings or Findings()).omit(str(path), "Objects, and links that lead elsewhere", omitted)
    return arrays


def _require_sound_heaps(path: Path) -> None:
    """Walks the heaps that hold strings. The HDF5 library never leaves one with a wrong size."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        end = 0
        while (start := content.find(b"GCOL\1", end)) >= 0:
            at, end = start + 16, start + struct.unpack_from("<Q", content, start + 8)[0]
            if not at <= end <= len(content):
                end = at  # Those bytes are data, or a heap that the library refuses.
            while at + 16 <= end:
                index, size = struct.unpack_from("<H6xQ", content, at)
                # Object 0 is the free space, whose size includes its own header.
                step = 16 + size + -size % 8 if index else size
                if not 0 < step <= end - at:
                    raise ValueError("a heap of strings has a wrong size")
                at += step


def _string_bytes(dataset: Any, path: Path) -> int:
    """What the strings of an unchunked dataset announce, which the library allocates unchecked."""
    offset = dataset.id.get_offset() if dataset.dtype.kind == "O" else None
    if offset is None or dataset.id.get_storage_size() != 16 * dataset.size:
        return 0
    # Each has a length of four bytes, and then its place in a heap.
    lengths = np.fromfile(path, "<u4", 4 * dataset.size, offset=offset)[::4]
    if lengths.max(initial=0) > path.stat().st_size:
        raise ValueError("a string is longer than the file")
    return int(lengths.sum())


def _text(dataset: Any, key: str) -> str:
    value = dataset.attrs.get(key, "")
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def _decoded(name: str, dataset: Any) -> tuple[str, np.ndarray]:
    """Applies the attributes of the CF conventions: missing values, then packing, then units."""
    values = np.asarray(dataset[()])
    if values.dtype.kind not in "iuf":
        return name, values

    def stated(*keys: str) -> np.ndarray:
        own = [np.ravel(dataset.attrs[key]) for key in keys if key in dataset.attrs]
        return np.concatenate([np.empty(0), *(a.astype(np.float64) for a in own)])

    missing = np.isin(values, stated("_FillValue", "missing_value"))
    if values.dtype.kind == "f":  # A marker may be stated in another precision.
        missing |= np.isin(values, stated("missing_value").astype(values.dtype))
    elif _text(dataset, "_Unsigned").lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    missing |= values < np.append(stated("valid_min", "valid_range"), -np.inf)[0]
    missing |= values > np.append(np.inf, stated("valid_range", "valid_max"))[-1]
    scale, offset = stated("scale_factor"), stated("add_offset")
    if missing.any() or len(scale) or len(offset):
        values = np.where(missing, np.nan, values * scale.prod() + offset.sum())

    unit = _text(dataset, "units") or _text(dataset, "unit")
    if (since := re.fullmatch(r"(\w+) since (.+)", unit)) and since[1].lower() in SPELLINGS:
        unit = SPELLINGS[since[1].lower()]
        # The intervals hold even where the calendar is none that pandas has.
        with suppress(ValueError, OverflowError):
            start = pd.Timestamp(since[2]).timestamp()
            return f"{name} (s)", start + values.astype(np.float64) / UNITS[unit][1]
    unit = re.sub(r"[()\[\]]", "", unit)[:40]
    return (f"{name} ({unit})" if unit and not unit.isdecimal() else name), values

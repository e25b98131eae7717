"""MATLAB files: SciPy reads those up to version 7, and version 7.3 is HDF5."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .arrays import Arrays, read_hdf5

# Bytes in a MAT-file's header: part of MATLAB's format.
_HEADER_BYTES = 128
# Type code of a compressed variable (miCOMPRESSED): part of MATLAB's format.
_COMPRESSED = 15
_NUMERIC = (b"double", b"single", b"logical", b"int", b"uint")


def read_mat(path: Path) -> Arrays:
    """Returns the numeric arrays, with those in structs under dotted names."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    objects: list[str] = []
    if header.startswith(b"MATLAB 7.3"):

        def is_numeric(dataset: Any) -> bool:
            if "MATLAB_object_decode" in dataset.attrs:
                objects.append(dataset.name)
            kind = np.bytes_(dataset.attrs.get("MATLAB_class", b"double"))
            is_hidden = dataset.name.startswith("/#") or "MATLAB_empty" in dataset.attrs
            return kind.startswith(_NUMERIC) and not is_hidden

        arrays = {name: array.T for name, array in read_hdf5(path, is_numeric).items()}
    else:
        arrays = _read_classic(path, header, objects)
    if objects and not any(array.size > 1 for array in arrays.values()):
        raise ValueError(
            f"{path} holds MATLAB objects, such as a table, a timetable or a timeseries, which "
            "only MATLAB can open. Export with writetable, or save the columns as plain vectors."
        )
    return arrays


def _read_classic(path: Path, header: bytes, objects: list[str]) -> Arrays:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabObject, MatlabOpaque, mat_struct

    arrays: Arrays = {}

    def visit(name: str, value: Any) -> None:
        if isinstance(value, MatlabOpaque | MatlabObject):
            objects.append(name)
        elif isinstance(value, mat_struct):
            for field in value._fieldnames:
                visit(f"{name}.{field}", getattr(value, field))
        elif type(value) is np.ndarray and value.dtype == object:
            limits.require_count(value.size, limits.MAX_PARTS, "cells in one array", str(path))
            for i, item in enumerate(value.flat):
                visit(f"{name}_{i + 1}", item)
        elif type(value) is np.ndarray and value.dtype.kind in "biuf":
            arrays[name] = value

    with limits.reading(str(path), "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        _require_size(path, header)
        with path.open("rb") as file:
            found = loadmat(file, squeeze_me=True, struct_as_record=False)
        for name, value in found.items():
            if not name.startswith("__"):
                visit(name, value)
    limits.require_count(
        sum(a.size for a in arrays.values()), limits.MAX_CELLS, "values", str(path)
    )
    return arrays


def _require_size(path: Path, header: bytes) -> None:
    """Counts what the compressed variables unpack to, since SciPy takes whatever they announce."""
    size = path.stat().st_size
    limits.require_bytes(size, limits.MAX_UNPACKED, str(path))
    if (order := {b"IM": "<", b"MI": ">"}.get(header[-2:])) is None:
        return  # Version 4, which has no compression.
    size = 0
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + length, zlib.decompressobj()
            if kind != _COMPRESSED:
                size += length
            while kind == _COMPRESSED and (part := file.read(min(end - file.tell(), 2**14))):
                size += len(stream.decompress(part))
                limits.require_bytes(size, limits.MAX_UNPACKED, str(path))
            file.seek(end)

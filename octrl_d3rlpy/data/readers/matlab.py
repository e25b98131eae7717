"""MATLAB files. Version 4 is read by SciPy, versions 5 to 7 by `mat5`, and 7.3 is HDF5."""

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..findings import Findings
from . import limits, mat5
from .arrays import Arrays
from .hdf5 import read_hdf5

_NUMERIC = (b"double", b"single", b"logical", b"int", b"uint")


def read_mat(path: Path, findings: Findings | None = None) -> Arrays:
    """Returns the arrays, with those in structs under dotted names."""
    with path.open("rb") as file:
        header = file.read(mat5.HEADER_BYTES)
    objects: list[str] = []
    if header.startswith(b"MATLAB 7.3"):

        def is_numeric(dataset: Any) -> bool:
            if "MATLAB_object_decode" in dataset.attrs:
                objects.append(dataset.name)
            kind = np.bytes_(dataset.attrs.get("MATLAB_class", b"double"))
            return kind.startswith(_NUMERIC) and "MATLAB_empty" not in dataset.attrs

        arrays = {name: array.T for name, array in read_hdf5(path, is_numeric, findings).items()}
    else:
        arrays = _read_classic(path, header, objects)
        (findings or Findings()).omit(str(path), "Objects, and sparse or complex arrays", objects)
    if objects and not any(array.size > 1 for array in arrays.values()):
        raise ValueError(
            f"{path} holds MATLAB objects, such as a table, a timetable or a timeseries, which "
            "only MATLAB can open. Export with writetable, or save the columns as plain vectors."
        )
    return _gathered(arrays)


def _read_classic(path: Path, header: bytes, objects: list[str]) -> Arrays:
    from scipy.io import loadmat

    limits.require_bytes(path.stat().st_size, limits.MAX_UNPACKED, str(path))
    with limits.reading(str(path), "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        if 0 in header[:4]:  # That marks version 4.
            with path.open("rb") as file:
                found = [
                    (k, v if type(v) is np.ndarray else None) for k, v in loadmat(file).items()
                ]
        else:
            parser = mat5.Parser(str(path), {b"IM": "<", b"MI": ">"}[header[-2:]])
            found = list(parser.variables(path.read_bytes()))
        if len(dict(found)) < len(found):
            raise ValueError(f"{path} has two arrays of one name. Rename one of them.")
    objects += [name for name, array in found if array is None]
    arrays = {name: array for name, array in found if array is not None}
    limits.require_count(
        sum(a.size for a in arrays.values()), limits.MAX_CELLS, "values", str(path)
    )
    return arrays


def _gathered(arrays: Arrays) -> Arrays:
    """Makes a vector of the single values in a cell array, or in a field of an array of structs."""
    series: dict[str, dict[int, str]] = defaultdict(dict)
    for name, array in arrays.items():
        if array.size == 1 and (item := re.fullmatch(r"(.*)_(\d{1,6})((?:\.[^.]*)*)", name)):
            series[item[1] + item[3]][int(item[2])] = name
    for name, items in series.items():
        if len(items) > 1 and name not in arrays and max(items) <= 2 * len(items):
            values = {i: arrays.pop(own).item() for i, own in items.items()}
            arrays[name] = np.array([values.get(i + 1, np.nan) for i in range(max(items))])
    return arrays

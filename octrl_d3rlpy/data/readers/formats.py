"""Telling a file's format by its first bytes, since loggers name their files anyhow."""

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ...signals.names import matches
from ..findings import Findings
from ..rows import MAX_ROWS
from ..tabular.runs import Request
from ..tabular.sheets import Sheet
from ..tabular.vectors import components
from . import arrays, limits
from .flat_arrays import NEEDED, stored_names
from .foreign import START_BYTES, refuse_foreign
from .hdf5 import read_hdf5
from .matlab import read_mat
from .packed import Unpacked, gunzip, unzip
from .parquet import ParquetColumns
from .sources import HDF5, PARQUET, open_parquet
from .text import text_sheets
from .workbooks import worksheets

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"\x89HDF\r\n": "hdf5",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "parquet",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
}
_SUFFIXES = dict.fromkeys(PARQUET, "parquet") | dict.fromkeys(HDF5, "hdf5")
# The columns that every LeRobot dataset has, beside frame_index.
_LEROBOT = {"time": "timestamp", "episode": "episode_index"}


def format_of(path: Path) -> str:
    """Names a file's format, and refuses one that is not read."""
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    refuse_foreign(start, str(path))
    if start.startswith(b"PK\x03\x04"):
        # Whatever is wrong with a damaged archive, its reader says.
        with suppress(ValueError), limits.reading(str(path), ""), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            is_numpy = all(name.endswith(".npy") for name in names)
            return "xlsx" if "xl/workbook.xml" in names else "npz" if is_numpy else "zip"
        if path.suffix.lower() in (".zip", ".npz", ".xlsx", ".xlsm"):
            return "zip"
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if path.suffix.lower() == ".mat" and b"\0" in start[:20]:
        return "mat"  # Version 4 has no signature.
    return _SUFFIXES.get(path.suffix.lower(), "text")


def holds_episodes(path: Path, sensors: Sequence[str] = ()) -> bool:
    """Whether a file has d3rlpy's or D4RL's layout, and not columns with names.

    One whose arrays have other names than D4RL's is a table if ``sensors`` are among its columns.
    """
    match format_of(path):
        case "npz":
            with zipfile.ZipFile(path) as archive:
                keys = {name.removesuffix(".npy") for name in archive.namelist()}
        case "npy":
            keys = set(arrays.read_saved_dict(path))
        case "hdf5":
            import h5py

            with limits.reading(str(path), "an HDF5 file"), h5py.File(path, "r") as file:
                keys = set(file)
                if not keys or any(k.startswith(("observations", "num_episodes")) for k in keys):
                    return True
        case _:
            return False
    names = stored_names(keys)
    if not names.keys() > set(NEEDED):
        return keys >= set(NEEDED)
    # The columns of a matrix x are x_1, x_2 and so on, and those of a group g are g.x.
    stems = [re.sub(r"[_ ]?\d+$|\..*", "", name) for name in sensors]
    return keys >= set(NEEDED) or not any(matches(name, list(keys)) for name in [*sensors, *stems])


@dataclass(frozen=True)
class SheetReader:
    """Reads the tables of a file in any format.

    Attributes:
        wanted: Names that help to find a header.
        signals: Every name that may be needed; a Parquet file's other columns are not read, if any
            is given.
        rows: The most to read from a table.
    """

    wanted: Sequence[str] = ()
    signals: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    rows: int = MAX_ROWS + 1

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    @classmethod
    def of(cls, request: Request, encoding: str | None, decimal: str | None) -> Self:
        roles = request.roles
        # "Date,Time" names two columns, and no header has it.
        wanted = [name for name in roles.wanted if name != roles.time or "," not in name]
        return cls(wanted, (*request.signals, *request.keys), encoding, decimal)

    def __call__(self, path: Path, findings: Findings | None = None) -> Iterable[Sheet]:
        findings = findings or Findings()

        def text(sources: Iterable[Path | Unpacked], encoding: str | None) -> Iterator[Sheet]:
            for own in sources:
                yield from text_sheets(
                    own, self.wanted, encoding, self.decimal, self.rows, findings
                )

        match kind := format_of(path):
            case "parquet":
                return [self._parquet(path, findings)]
            case "gzip":
                return list(text([gunzip(path)], self.encoding))
            case "zip":
                return text(unzip(path, findings), self.encoding)
            case "xlsx" | "xls":
                found = worksheets(path, kind == "xlsx", self.decimal, self.rows, findings)
                return list(text(found, "utf-8"))
            case "text":
                return list(text([path], self.encoding))
            case "npy":
                return arrays.to_sheets(arrays.read_npy(path), path, findings)
        read: Any = {"npz": arrays.read_npz, "hdf5": read_hdf5, "mat": read_mat}[kind]
        return arrays.to_sheets(read(path, findings=findings), path, findings)

    def _parquet(self, path: Path, findings: Findings) -> Sheet:
        with limits.reading(str(path), "a Parquet file"), open_parquet(path) as file:
            columns = ParquetColumns.of(path, file)
            header, stored = columns.header, list(columns.stored)
            implied = _LEROBOT if {"frame_index", *_LEROBOT.values()} <= set(header) else {}
            if self.signals and all(matches(components(n, header)[0], header) for n in self.wanted):
                names = [
                    c for n in (*self.signals, *implied.values()) for c in components(n, header)
                ]
                named = {header[i] for name in names for i in matches(name, header)}
                stored = [name for name in stored if not named.isdisjoint(columns.labels(name))]
            count = file.metadata.num_rows
            if not count > self.rows > MAX_ROWS:
                values = min(count, self.rows) * sum(columns.widths.get(name, 0) for name in stored)
                limits.require_count(values, limits.MAX_CELLS, "values in lists", str(path))
                is_cut = count > self.rows
                table = (
                    next(file.iter_batches(self.rows, columns=stored))
                    if is_cut
                    else file.read(stored)
                )
                findings.omit(str(path), "Columns of images or nested lists", columns.unread)
                frame = columns.frame(table)
                return Sheet(
                    frame, str(path), path.stem, self.decimal, tuple(header), implied=implied
                )
        raise too_many_rows(str(path), MAX_ROWS)


def too_many_rows(origin: str, limit: int) -> ValueError:
    return ValueError(
        f"With {origin} there are more than {limit:,} rows, the most that read_log holds in "
        "memory. Use open_shards, which reads Parquet files of any size."
    )

"""Finding the files that a path, folder or pattern stands for."""

import glob
import os
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path, PurePath
from typing import Any, TypeVar

from ...files import PathLike

PARQUET = (".parquet", ".pq", ".parq")
HDF5 = (".h5", ".hdf5")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".log", ".jsonl", ".lvm")
LOG_SUFFIXES = (*TEXT[:2], *PARQUET, *HDF5)
# Files of these kinds often lie beside the logs, as notes, copies or results. In a folder they
# count only if there is none of the kinds before.
_FALLBACKS = ((".gz", ".xlsx", ".xlsm", ".xls", ".mat", ".npz", ".npy"), (".zip",), TEXT[2:])
#: The file that describes a Minari dataset.
MINARI_METADATA = "metadata.json"
_MINARI = "minari:"

AnyPath = TypeVar("AnyPath", bound=PurePath)


def find_files(source: PathLike, suffixes: Collection[str]) -> list[Path]:
    """Returns the file itself, or a folder's or pattern's files with run2 before run10."""
    path = Path(source).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [path / file for file in preferred(_files_in(path), _ranks(suffixes))]
        kinds = ", ".join(suffix for rank in _ranks(suffixes) for suffix in rank)
        absent = f"The folder {source} has no {kinds} file."
    else:
        found = [Path(name) for name in glob.glob(str(path))]
        absent = f"There is no file {source}."
    if not (files := [file for file in found if file.is_file()]):
        raise FileNotFoundError(absent)
    return sorted(files, key=natural_order)


def passed_over(source: PathLike, taken: Collection[Path]) -> list[str]:
    """The files of a folder that it does not stand for."""
    folder, taken = Path(source).expanduser(), set(taken)
    others = (file for file in folder.rglob("*") if file.is_file() and file not in taken)
    return sorted(str(file.relative_to(folder)) for file in others)


def minari_name(source: object) -> str | None:
    """The id or folder, if a source is ``minari:ID`` or the folder or HDF5 file of a dataset."""
    if not isinstance(source, str | os.PathLike):
        return None
    if (name := os.fspath(source)).startswith(_MINARI):
        return name.removeprefix(_MINARI)
    path = Path(name).expanduser()
    for folder in (path / "data", path.parent if path.name == "main_data.hdf5" else path):
        with suppress(OSError):
            if b'"total_episodes"' in (folder / MINARI_METADATA).read_bytes():
                return str(folder)
    return None


def would_find(source: PathLike, suffixes: Collection[str], file: PathLike) -> bool:
    """Whether a folder or pattern would stand for ``file`` too, once that is written."""
    path = Path(source).expanduser()
    # A link is found by its own name, and the file that it leads to by that file's.
    names = [Path(os.path.abspath(file)), Path(os.path.realpath(file))]
    if not path.is_dir():
        return not path.is_file() and any(_fits(name, path) for name in names)
    inside = [n.relative_to(up) for n in names for up in n.parents if same_file(up, path)]
    return bool(inside) and not set(inside).isdisjoint(
        preferred([*inside, *_files_in(path)], _ranks(suffixes))
    )


def preferred(files: Collection[AnyPath], ranks: Iterable[Collection[str]]) -> list[AnyPath]:
    """The files, not hidden, that have a suffix of the first rank that any has."""
    chosen = ([file for file in files if _is_log(file, suffixes)] for suffixes in ranks)
    return next(filter(None, chosen), [])


def same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two paths lead to one file or folder, which need not exist yet."""
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def open_parquet(path: Path) -> Any:
    """Opens a ``pyarrow.parquet.ParquetFile`` that reads a little at a time."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError("Parquet needs: pip install 'octrl-d3rlpy[parquet]'") from error
    try:
        return pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
    except pyarrow.ArrowInvalid as error:
        raise ValueError(f"{path} is not a complete Parquet file: {error}") from None


def natural_order(path: PathLike) -> list:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _files_in(folder: Path) -> list[Path]:
    # A LeRobot dataset describes itself in tables too, which are no logs.
    is_lerobot = (folder / "meta" / "info.json").is_file() and (folder / "data").is_dir()
    files = (folder / "data" if is_lerobot else folder).rglob("*")
    return [file.relative_to(folder) for file in files if file.is_file()]


def _ranks(suffixes: Collection[str]) -> Sequence[Collection[str]]:
    return (suffixes, *_FALLBACKS) if suffixes == LOG_SUFFIXES else (suffixes,)


def _is_log(relative: PurePath, suffixes: Collection[str]) -> bool:
    hidden = any(part.startswith((".", "_", "~$")) for part in relative.parts)
    return relative.suffix.lower() in suffixes and not hidden


def _fits(path: Path, pattern: Path) -> bool:
    """Matches as `glob.glob` does, but needs no file."""
    if not re.search(r"[*?[]", str(pattern)):
        return same_file(path, pattern)
    hidden = path.name.startswith(".") and not pattern.name.startswith(".")
    return not hidden and fnmatch(path.name, pattern.name) and _fits(path.parent, pattern.parent)

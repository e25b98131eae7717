"""Checks, before any work, that a command can write its files and that doing so harms nothing."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import permutations
from pathlib import Path

from ..data.readers.sources import LOG_SUFFIXES, find_files, minari_name, same_file, would_find
from ..files import PathLike, require_writable


def require_outputs(
    outputs: Mapping[str, Path | None], logs: Sequence[str] = (), files: Sequence[PathLike] = ()
) -> None:
    """Refuses an output that is an input or would become one, is another output, or is unwritable.

    Args:
        outputs: Each file to write, or None, under the words that name it to the user.
        logs: The logs to read, as they were typed: files, folders, patterns or ``minari:ID``.
        files: The other files to read.
    """
    paths = {role: path for role, path in outputs.items() if path is not None}
    inputs = [Path(file) for file in files]
    for log in logs:
        with suppress(FileNotFoundError):  # The reader reports that, in its own terms.
            inputs += _files_of(log)
    for role, path in paths.items():
        for file in inputs:
            if same_file(path, file):
                raise ValueError(
                    f"{role} {path} is one of the inputs ({file}). Give another name to write to."
                )
        for log in logs:
            if _would_join(path, log):
                raise ValueError(
                    f"{role} {path} would be read as part of {log} from then on. Write it "
                    "somewhere else."
                )
        require_writable(path)
    for (role, path), (other_role, other) in permutations(paths.items(), 2):
        if _collide(path, other):
            raise ValueError(
                f"{role} {path} and {other_role} {other} need the same place. Give each its own "
                "name."
            )


def _files_of(log: str) -> list[Path]:
    if name := minari_name(log):
        return [file for file in _minari_folder(name).rglob("*") if file.is_file()]
    return find_files(log, LOG_SUFFIXES)


def _would_join(path: Path, log: str) -> bool:
    if not (name := minari_name(log)):
        return would_find(log, LOG_SUFFIXES, path)
    # Minari takes any file in an episode's folder for data.
    folder = _minari_folder(name)
    return any(same_file(parent, folder) for parent in Path(os.path.realpath(path)).parents)


def _minari_folder(name: str) -> Path:
    from ..data.readers.minari import find_minari  # It loads d3rlpy.

    return find_minari(name)


def _collide(path: Path, other: Path) -> bool:
    """Whether ``other`` is ``path`` or lies below it, on a file system that may ignore case."""
    ours, theirs = (Path(os.path.realpath(name).casefold()) for name in (path, other))
    return same_file(path, other) or theirs.is_relative_to(ours)

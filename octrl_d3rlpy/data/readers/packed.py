"""Text tables inside gzip and zip files. They are unpacked in memory, never onto the disk."""

import gzip
import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from ..findings import Findings
from . import limits
from .foreign import refuse_foreign
from .headers import SEPARATORS
from .sources import TEXT, natural_order, preferred


@dataclass(frozen=True)
class Unpacked:
    """Bytes that are read as a file is."""

    content: bytes
    origin: str
    stem: str
    separators: tuple[str, ...] = SEPARATORS

    def open(self, mode: str) -> IO[bytes]:
        return io.BytesIO(self.content)

    def __str__(self) -> str:
        return self.origin


def gunzip(path: Path) -> Unpacked:
    parts, size = list[bytes](), 0
    with limits.reading(str(path), "a gzip file"), gzip.open(path) as file:
        # The size that a gzip file states is not binding.
        while part := file.read(2**22):
            refuse_foreign(b"" if parts else part, str(path))
            parts.append(part)
            size += len(part)
            limits.require_bytes(size, limits.MAX_UNPACKED, str(path))
    name = Path(path.stem)
    return Unpacked(
        b"".join(parts), str(path), name.stem if name.suffix.lower() in TEXT else name.name
    )


def members(path: Path, limit: int) -> list[zipfile.ZipInfo]:
    """Lists a zip file that is within the limits. zipfile holds a member to its stated size."""
    with limits.reading(str(path), "a zip file"), zipfile.ZipFile(path) as archive:
        listed = archive.infolist()
    limits.require_count(len(listed), limits.MAX_PARTS, "files", str(path))
    limits.require_bytes(sum(member.file_size for member in listed), limit, str(path))
    # Only under these methods does zipfile unpack no more than it is asked for.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in listed):
        raise ValueError(f"{path} is not packed with Deflate, the usual method. Unpack it first.")
    return listed


def unzip(path: Path, findings: Findings | None = None) -> Iterator[Unpacked]:
    """Yields the text tables of an archive, as they would be found in a folder."""
    every = members(path, limits.MAX_UNPACKED)
    listed = {PurePosixPath(m.filename): m for m in every if not m.filename.endswith("/")}
    names = preferred(listed, (TEXT[:2], TEXT[2:]))
    if not names:
        raise ValueError(f"{path} holds no {', '.join(TEXT)} file. Unpack it first.")
    others = [str(name) for name in sorted(listed.keys() - set(names))]
    (findings or Findings()).omit(str(path), "Other files", others)
    with limits.reading(str(path), "a zip file"), zipfile.ZipFile(path) as archive:
        for name in sorted(names, key=lambda name: natural_order(str(name))):
            with archive.open(listed[name]) as file:
                content = file.read(listed[name].file_size + 1)
            yield Unpacked(content, f"{path}/{name}", name.stem)

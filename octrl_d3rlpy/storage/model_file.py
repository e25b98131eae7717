"""A tree of records as bytes: a torch archive of plain values, with a format version."""

import io
import zipfile
from typing import Any

import torch

from ..records import pack, unpack
from .migrations import MIGRATIONS

#: Raise it, and add a migration, whenever a record's tag or fields change.
FORMAT = 3

DAMAGED = "is truncated or damaged, or is not an OCTRL model. Copy it again, or fit anew."


def dumps(model: Any) -> bytes:
    # In memory, since torch turns a failed write to a file into an error that names no cause.
    content = io.BytesIO()
    torch.save({"octrl_format": FORMAT, "model": pack(model)}, content)
    return content.getvalue()


def loads(content: bytes, device: str = "cpu", name: str = "The model") -> Any:
    """Reads what `dumps` of any release wrote, without running any code from it."""
    try:
        # torch.load skips the archive's checksums, and would return wrong numbers silently.
        if zipfile.ZipFile(io.BytesIO(content)).testzip() is not None:
            raise zipfile.BadZipFile("wrong checksum")
        saved = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        version, tree = int(saved["octrl_format"]), saved.get("model")
    except Exception as error:  # Damaged bytes can fail in any way.
        raise ValueError(f"{name} {DAMAGED}") from error
    if version > FORMAT:
        raise ValueError(
            f"{name} has format version {version}, and this release reads up to {FORMAT}. "
            "Upgrade octrl-d3rlpy."
        )
    return unpack(migrate(tree, version), device)


def migrate(tree: Any, version: int) -> Any:
    """Brings a packed tree from ``version`` to the present one."""
    for older in range(version, FORMAT):
        tree = MIGRATIONS[older](tree)
    return tree

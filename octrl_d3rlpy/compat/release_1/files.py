"""Release 1's helpers for files. They need no torch."""

from pathlib import Path
from typing import Any, TypeVar

from ... import records
from ..attributes import find

T = TypeVar("T")


def record(cls: type[T]) -> type[T]:
    """Marks a dataclass as savable under its class name."""
    return records.record(cls.__name__)(cls)


def require_output(path: Path, inputs: list[str]) -> None:
    find("commands.outputs:require_outputs")({"The output": path}, files=inputs)


def init_row_groups(self: Any, path: Path, groups: range, offset: int) -> None:
    from ...data.readers.parquet import ParquetColumns
    from ...data.readers.sources import open_parquet

    with open_parquet(path) as file:
        type(self).__init__(self, path, groups, offset, ParquetColumns.of(path, file))

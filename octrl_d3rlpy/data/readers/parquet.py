"""The columns of a Parquet file, with those that a partitioned dataset keeps in folder names."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ...signals.names import locate, same_names
from ..tabular.vectors import MAX_WIDTH, component_names, spread

# Rows that are read at a time to find the length of a column's lists: a budget.
_BATCH = 64
# What Hive, Spark and Arrow name the partition of a missing value.
_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class ParquetColumns:
    """The columns of one file.

    Attributes:
        stored: Those in the file.
        partition: The value of each that a folder above it, such as ``run=3``, gives all its rows.
        widths: The length of the lists in each stored column that has lists.
        ranges: The start and the step of a named index that pandas kept as a range.
        unread: The columns that hold images, or lists of anything but single values.
    """

    stored: Sequence[str]
    partition: dict[str, str]
    widths: dict[str, int] = field(default_factory=dict)
    ranges: dict[str, tuple[int, int]] = field(default_factory=dict)
    unread: Sequence[str] = ()

    @classmethod
    def of(cls, path: Path, file: Any) -> Self:
        """Describes ``file``, which `open_parquet` opened from ``path``."""
        import pyarrow as pa

        schema, stored, unread, widths = file.schema_arrow, list[str](), list[str](), {}
        for column in _flat(schema.empty_table()).schema:
            name, kind = column.name, column.type
            is_read = not pa.types.is_nested(kind) and (name in schema.names or kind != pa.binary())
            if kind.num_fields == 1 and not pa.types.is_nested(kind.field(0).type):
                batches = file.iter_batches(_BATCH, columns=[name])
                lists = (_flat(pa.table(batch))[0].drop_null() for batch in batches)
                width = next((len(own[0]) for own in lists if len(own)), 0)
                if is_read := 0 < width <= MAX_WIDTH:
                    widths[name] = width
            (stored if is_read else unread).append(name)
        partition = {}
        for folder in Path(os.path.abspath(path)).parent.parts:
            key, equals, value = map(unquote, folder.partition("="))
            if key and equals and not same_names(key, stored):
                partition[key] = "" if value == _NULL else value
        ranges = {
            str(index["name"]): (index["start"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict)
            and index["name"] not in (None, *stored)
            # A file that was cut or split keeps the range of the whole.
            and len(range(index["start"], index["stop"], index["step"])) == file.metadata.num_rows
        }
        return cls(stored, partition, widths, ranges, unread)

    def labels(self, name: str) -> list[str]:
        """The columns that a stored one gives."""
        return component_names(name, self.widths.get(name, 1))

    @property
    def header(self) -> list[str]:
        stored = (label for name in self.stored for label in self.labels(name))
        return [*self.ranges, *stored, *self.partition]

    def to_read(self, wanted: Iterable[str], origin: str) -> list[str]:
        """Returns the stored columns among those that ``wanted`` names."""
        header = self.header
        labels = {header[locate(name, header, origin)] for name in wanted}
        return sorted(name for name in self.stored if not labels.isdisjoint(self.labels(name)))

    def frame(self, table: Any, first: int = 0) -> pd.DataFrame:
        """Converts an Arrow table or batch that starts at row ``first``, and adds what it lacks."""
        import pyarrow as pa

        frame = _flat(pa.table(table)).to_pandas(ignore_metadata=True)
        if not self.widths.keys().isdisjoint(frame.columns):
            parts = [spread(c, self.widths[n]) if n in self.widths else c for n, c in frame.items()]
            frame = pd.concat(parts, axis=1)
        for key, (start, step) in self.ranges.items():
            frame.insert(0, key, start + step * (first + np.arange(len(frame))))
        for key, value in self.partition.items():
            frame[key] = value
        return frame


def _flat(table: Any) -> Any:
    """Makes columns ``a.b`` of the fields of structs."""
    import pyarrow as pa

    while any(pa.types.is_struct(column.type) for column in table.schema):
        table = table.flatten()
    return table

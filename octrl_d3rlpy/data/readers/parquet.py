"""The columns of a Parquet file, with those that a partitioned dataset keeps in folder names."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import pandas as pd

from ...signals.names import locate, same_names

# What Hive, Spark and Arrow name the partition of a missing value.
_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class ParquetColumns:
    """The columns of one file.

    Attributes:
        stored: Those in the file.
        partition: The value of each that a folder above it, such as ``run=3``, gives all its rows.
    """

    stored: Sequence[str]
    partition: dict[str, str]

    @classmethod
    def of(cls, path: Path, file: Any) -> Self:
        """Describes ``file``, which `open_parquet` opened from ``path``."""
        stored, partition = file.schema_arrow.names, {}
        for folder in Path(os.path.abspath(path)).parent.parts:
            key, equals, value = map(unquote, folder.partition("="))
            if key and equals and not same_names(key, stored):
                partition[key] = "" if value == _NULL else value
        return cls(stored, partition)

    @property
    def header(self) -> list[str]:
        return [*self.stored, *self.partition]

    def to_read(self, wanted: Iterable[str], origin: str) -> list[str]:
        """Returns the stored columns among those that ``wanted`` names."""
        header = self.header
        labels = {header[locate(name, header, origin)] for name in wanted}
        return sorted(labels - self.partition.keys())

    def frame(self, table: Any) -> pd.DataFrame:
        """Converts an Arrow table or batch of stored columns, and adds the partition's."""
        frame = table.to_pandas(ignore_metadata=True)
        for key, value in self.partition.items():
            frame[key] = value
        return frame

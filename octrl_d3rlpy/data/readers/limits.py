"""How much a reader takes. Sizes count after unpacking, and are checked before the work."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..rows import MAX_ROWS

#: The most columns in a table, other than in Parquet: a budget.
MAX_COLUMNS = 2000
#: The most values in a workbook, a file of arrays or serial output: a budget of memory.
MAX_CELLS = 50_000_000
#: The most bytes in a gzip, zip, NumPy or MATLAB file, or an HDF5 table: a budget of memory.
MAX_UNPACKED = 2**29
#: The most bytes in a workbook or serial output: a smaller budget, as they are parsed cell by cell.
MAX_PARSED = 2**27
#: The most files in an archive, or arrays in a file: a budget.
MAX_PARTS = 10_000
#: The most groups, cells and fields in an HDF5 or MATLAB file, single values included: a budget.
MAX_ITEMS = 200_000


def require_bytes(size: int, limit: int, origin: str) -> None:
    if size > limit:
        raise ValueError(
            f"{origin} holds more than {limit / 2**20:g} MiB once unpacked, the limit for such a "
            "file. Keep the part that you need, or convert it to Parquet and use open_shards."
        )


def require_count(count: int, limit: int, things: str, origin: str) -> None:
    if count > limit:
        raise ValueError(
            f"{origin} has {count:,} {things}, and the limit is {limit:,}. Keep the part that you "
            "need, or convert it to Parquet and use open_shards."
        )


def require_table(rows: int, columns: int, origin: str) -> None:
    require_count(rows, MAX_ROWS, "rows", origin)
    require_count(columns, MAX_COLUMNS, "columns", origin)
    require_count(rows * columns, MAX_CELLS, "values", origin)


@contextmanager
def reading(origin: str, kind: str) -> Iterator[None]:
    """Names the file in whatever a library raises for a damaged one; they raise many kinds."""
    try:
        yield
    except (PermissionError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(origin):
            raise
        raise ValueError(
            f"{origin} is damaged, encrypted or not {kind} ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again, or as CSV."
        ) from error

"""Parts of a large table that can be read apart from each other, and the workers that do so."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ...numerics.progress import stage
from ..readers.parquet import ParquetColumns
from ..readers.sources import open_parquet
from ..tabular.layout import numbered

T = TypeVar("T")
Task = Callable[[Iterable[pd.DataFrame]], T]

# Seconds to wait for a scheduler, and for its first worker, before a missing one is reported.
_TIMEOUT = 30


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups of a Parquet file, the first of which starts at row ``offset``."""

    path: Path
    groups: range
    offset: int
    columns: ParquetColumns

    def frames(self, wanted: Sequence[str], rows: int) -> Iterator[pd.DataFrame]:
        with open_parquet(self.path) as file:
            labels = self.columns.to_read(wanted, str(self.path))
            first = self.offset
            for batch in file.iter_batches(rows, list(self.groups), labels, use_threads=False):
                yield numbered(self.columns.frame(batch, first), first)
                first += batch.num_rows


@dataclass(frozen=True)
class Piece:
    """What one task reads.

    Attributes:
        origin: What to call it in messages.
        content: `RowGroups`, or a delayed partition of a Dask DataFrame.
        follows: Whether its first row may continue the episode of the piece before.
        count: Its rows; 0 for a Dask partition, where they are not known.
    """

    origin: str
    content: Any
    follows: bool
    count: int = 0


@dataclass(frozen=True)
class Pieces:
    """The pieces of a log, and how to visit them.

    Attributes:
        parts: In logged order.
        wanted: The names of the columns to read.
        rows: The most rows in one frame.
        scheduler: A Dask client or a scheduler's address; None for this process.
        progress: Whether the status line counts them.
    """

    parts: list[Piece]
    wanted: tuple[str, ...]
    rows: int
    scheduler: Any
    progress: bool

    def __iter__(self) -> Iterator[Piece]:
        return iter(self.parts)

    def run(self, tasks: Sequence[Task[T]], label: str) -> Generator[T, None, None]:
        """Yields, in order, the result of each task on the frames of its piece."""
        # A Dask DataFrame does not know its length, so its partitions are counted.
        total = sum(piece.count or 1 for piece in self)
        unit = "rows" if self.parts[0].count else "partitions"
        with stage(f"Reading the shards' {unit} ({label})", total, self.progress) as reading:
            if self.scheduler is not None:
                with _connect(self.scheduler) as client:
                    for piece, result in self._scatter(client, tasks):
                        reading.advance(piece.count or 1)
                        yield result
                return
            for task, piece in zip(tasks, self, strict=True):
                if piece.count:
                    yield _perform(task, self.wanted, self.rows, piece.content, reading.advance)
                else:
                    yield _perform(task, self.wanted, self.rows, piece.content.compute())
                    reading.advance()

    def _scatter(self, client: Any, tasks: Sequence[Task[T]]) -> Iterator[tuple[Piece, T]]:
        """Keeps a few tasks pending, so that memory does not grow with the number of pieces.

        Dask reruns the tasks of a worker that dies; each is a pure function of its piece.
        """
        import dask

        window = 3 * sum(client.nthreads().values())
        pending: deque = deque()
        for task, piece in zip(tasks, self, strict=True):
            work = partial(_perform, task, self.wanted, self.rows)
            if piece.count:
                future = client.submit(partial(work, piece.content), pure=False)
            else:
                future = client.compute(dask.delayed(work, pure=False)(piece.content))
            pending.append((piece, future))
            if len(pending) > window:
                yield pending[0][0], pending.popleft()[1].result()
        while pending:
            yield pending[0][0], pending.popleft()[1].result()


def parquet_pieces(files: Sequence[Path], rows: int, separate_files: bool) -> list[Piece]:
    """Cuts files between row groups, into pieces of at least ``rows`` rows where they have them."""
    pieces = []
    for path in files:
        with open_parquet(path) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            columns = ParquetColumns.of(path, file)
        first = offset = count = 0
        for end, size in enumerate(sizes, start=1):
            count += size
            if count >= rows or (count and end == len(sizes)):
                groups = RowGroups(path.resolve(), range(first, end), offset, columns)
                pieces.append(Piece(str(path), groups, offset > 0 or not separate_files, count))
                first, offset, count = end, offset + count, 0
    return pieces


def _perform(
    task: Task[T],
    wanted: Sequence[str],
    rows: int,
    content: RowGroups | pd.DataFrame,
    advance: Callable[[int], Any] = int,
) -> T:
    def frames() -> Iterator[pd.DataFrame]:
        if isinstance(content, RowGroups):
            for frame in content.frames(wanted, rows):
                yield frame
                advance(len(frame))
        else:
            for first in range(0, len(content), rows):
                yield numbered(content.iloc[first : first + rows], first)

    return task(frames())


@contextmanager
def _connect(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("A scheduler needs: pip install 'octrl-d3rlpy[dask]'") from error
    if isinstance(scheduler, Client):
        client = scheduler
    else:
        try:
            client = Client(scheduler, timeout=_TIMEOUT, set_as_default=False)
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {scheduler}. Start one, or leave scheduler out to "
                "run in this process."
            ) from error
    try:
        try:
            client.wait_for_workers(1, timeout=_TIMEOUT)
        except TimeoutError as error:
            raise ConnectionError("The Dask scheduler has no workers. Start one.") from error
        yield client
    finally:
        if client is not scheduler:
            client.close()

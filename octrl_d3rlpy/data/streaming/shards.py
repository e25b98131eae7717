"""Logs too large for memory, visited a shard at a time in this process or on a Dask cluster.

Opening makes one pass. It validates every row, draws a sample for the data check, and notes the
`Edge` of each piece. Chaining those edges tells each piece how the episode before it ended, so
later passes read the pieces independently and still lose no transition at a seam.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...files import PathLike
from ...signals.columns import Columns
from ...signals.formula import Formula
from ...signals.names import Names, locate, matches
from ...signals.transitions import Transitions, fold
from ..episodes import LogDataset, to_episodes
from ..findings import Findings
from ..quality.checks import check_columns
from ..quality.roles import with_found_roles
from ..readers.sources import PARQUET, find_files, natural_order
from ..rows import Rows
from ..tabular.exclusion import Exclusion
from ..tabular.layout import Layout, Table, name_columns, numbered, positive
from ..tabular.resampling import NO_STEPS, Clock, Edge, resample
from ..tabular.runs import Request
from ..tabular.sheets import Sheet
from ..tabular.time_units import TimeUnit
from .pieces import Piece, Pieces, parquet_pieces
from .shard_reader import HEAD_ROWS, Reader, first_frame

T = TypeVar("T")

# About how many transitions are drawn, from all the shards together, for the data check: a budget.
_SAMPLE = 20_000
# The most cells in a shard, however many columns it has: a budget of memory.
_MAX_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class Shards:
    """A log that is read anew on each pass and never held whole. Made by `open_shards`."""

    _reader: Reader
    _pieces: Pieces = field(repr=False)
    _edges: list[Edge | None] = field(repr=False)
    _head: Rows = field(repr=False)
    _reported: set[str] = field(default_factory=set, repr=False)

    @property
    def columns(self) -> Columns:
        return self._reader.columns

    @property
    def formula(self) -> Formula | None:
        """The reward, if it is a formula over the states and actions alone."""
        return self._reader.layout.own_formula

    def head(self) -> LogDataset:
        """Returns the start of the log as a d3rlpy dataset."""
        return LogDataset(to_episodes(self._head), self.columns, self.formula)

    def reduce(
        self, summarise: Callable[[Transitions], T], merge: Callable[[T, T], T], label: str
    ) -> T:
        """Summarises every shard and merges the summaries in logged order; see `Source`."""
        tasks = [
            partial(self._reader.reduce, summarise, merge, piece.origin, edge)
            for piece, edge in zip(self._pieces, self._edges, strict=True)
        ]
        total: list[T] = []
        findings = Findings()
        for summary, found in self._pieces.run(tasks, label):
            total = fold(total, summary, merge)
            findings.update(found)
        Findings({k: v for k, v in findings.seen.items() if k not in self._reported}).warn()
        self._reported.update(findings.seen)
        if not total:
            raise ValueError(NO_STEPS)
        return total[0]


def open_shards(
    source: PathLike | Iterable[PathLike] | Any,
    *,
    state: Names = None,
    action: Names,
    measured: Names = None,
    setpoint: Names = None,
    disturbance: Names = None,
    reward: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    episode: str | None = None,
    terminal: str | None = None,
    timeout: str | None = None,
    angle: Names = (),
    dt: float | None = None,
    max_gap: float | None = None,
    exclude: str | None = None,
    separate_files: bool = False,
    scheduler: Any = None,
    shard_rows: int = 250_000,
    progress: bool = True,
) -> Shards:
    """Opens and checks a log of any size, for ``OCTRL.fit`` to take in place of a dataset.

    The arguments from ``state`` to ``exclude`` are those of `read_log`. Rows must be in logged
    order, with every signal in each. The defaults for ``dt`` and ``max_gap`` come from the first
    100,000 rows.

    Args:
        source: A Parquet file, a folder or pattern of them, any iterable of those, or a Dask
            DataFrame. Files are read as one long table, in natural order (part.2 before part.10).
            A list keeps its own order; a set or an iterator, as from ``Path.glob``, is sorted.
        separate_files: Start a new episode with each file, as `read_log` does.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``. Its workers need
            this package, and the files at the same paths. By default this process does the work.
        shard_rows: The most logged rows that a process works on at a time.
        progress: Whether the status line counts the rows of each pass.

    Examples:
        >>> log.to_parquet("tank.parquet")
        >>> shards = open_shards("tank.parquet", state="level", action="pump", reward="-level**2")
        >>> epochs = OCTRLConfig().create().fit(shards)
    """
    if not isinstance(shard_rows, int) or shard_rows < 1:
        raise ValueError(f"shard_rows must be a positive whole number, not {shard_rows!r}.")
    max_gap = positive(max_gap, "max_gap")
    named = name_columns(state, action, angle, dt, measured, setpoint, disturbance)
    layout = Layout(named, time, episode, terminal, timeout)
    layout.columns.require_fittable()
    parts, header = _divide(source, shard_rows, separate_files)
    origin = parts[0].origin
    layout = layout.with_reward(reward, header, origin)
    layout.warn_of_unseen_columns()
    exclusion, wanted = None if exclude is None else Exclusion(exclude), layout.wanted
    if exclusion:  # A name that is no column's is refused here, unless it stands for the time.
        tested = [n for n in exclusion.names if matches(n, header) or not matches(n, ["time"])]
        wanted += tuple(header[locate(name, header, origin)] for name in tested)
    rows = min(shard_rows, _MAX_CELLS // len(wanted))
    pieces = Pieces(parts, wanted, rows, scheduler, progress)
    if time is not None or time_unit is not None:
        request = Request(layout, time_unit=TimeUnit.stated(time_unit), max_gap=max_gap)
        with closing(pieces.run([first_frame] * len(parts), "opening")) as frames:
            frame = next((frame for frame in frames if frame is not None), None)
        if frame is None:
            raise ValueError(NO_STEPS)
        request, [(_, layout)] = request.with_units([Sheet(frame, origin)])
        max_gap = request.max_gap
    reader = Reader(layout, Clock(), exclude=exclusion)

    first = _first_rows(reader, pieces)
    if time is not None:
        clock = Clock.choose([(origin, first)], layout.columns.dt, max_gap)
        layout = replace(layout, columns=replace(layout.columns, dt=clock.dt))
        reader = replace(reader, layout=layout, clock=clock)

    quota = max(_SAMPLE // sum(piece.count // rows + 1 for piece in pieces), 16)
    tasks = [partial(reader.scan, piece.origin, quota) for piece in pieces]
    edges: list[Edge | None] = []
    edge, samples, angles, findings = None, [], [], Findings()
    # In a variable, a traceback would keep the pass open, and its status line with it.
    for piece, scan in zip(pieces, pieces.run(tasks, "checking"), strict=True):
        own, sample, extremes, found = scan
        edges.append(edge if piece.follows else None)
        edge = reader.extend(edges[-1], own)
        samples += sample
        angles += extremes
        findings.update(found)
    findings.warn()
    if (everywhere := Transitions.concatenate(samples)).terminals.all():
        raise exclusion.leaves_nothing() if exclusion else ValueError(NO_STEPS)
    head = resample(first, layout, reader.clock, origin)
    columns = with_found_roles(layout.columns, head.transitions(layout.columns))
    check_columns(everywhere, columns)
    columns = columns.with_angle_ranges(np.min(angles, 0), np.max(angles, 0))
    return Shards(replace(reader, found=columns), pieces, edges, head)


def _divide(source: Any, rows: int, separate_files: bool) -> tuple[list[Piece], list[str]]:
    """Returns the pieces of a source and the names of its columns."""
    if hasattr(source, "to_delayed"):
        header = list(numbered(source._meta).columns)
        parts = enumerate(source.to_delayed())
        return [Piece(f"partition {i}", part, not separate_files) for i, part in parts], header
    single = isinstance(source, str | os.PathLike | pd.DataFrame)
    paths: list[Any] = list(source) if not single and isinstance(source, Iterable) else [source]
    if not paths:
        raise ValueError("open_shards was given no files. Check the folder or the pattern.")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ValueError(
            "open_shards takes paths to Parquet files or a Dask DataFrame. For a table in memory "
            "use read_log."
        )
    if isinstance(source, Iterator | Set):  # A folder's listing comes in no useful order.
        paths.sort(key=natural_order)
    files = [file for path in paths for file in find_files(path, PARQUET)]
    if not (pieces := parquet_pieces(files, rows, separate_files)):
        raise ValueError(f"There are no rows in {', '.join(map(str, paths[:5]))}.")
    return pieces, pieces[0].content.columns.header


def _first_rows(reader: Reader, pieces: Pieces) -> Table:
    tasks = [partial(reader.first_rows, piece.origin) for piece in pieces]
    tables: list[Table] = []
    with closing(pieces.run(tasks, "opening")) as results:
        for piece, own in zip(pieces, results, strict=True):
            if tables and not piece.follows:
                tables[-1] = replace(tables[-1], ends=np.append(tables[-1].ends[:-1], True))
            tables += own
            if sum(map(len, tables)) >= HEAD_ROWS:
                break
    if not tables:
        raise ValueError(NO_STEPS)
    return Table.concatenate(tables)[np.arange(min(sum(map(len, tables)), HEAD_ROWS))]

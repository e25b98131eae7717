"""What a worker does with one piece of a large log. It need not import d3rlpy to do so."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from ...signals.columns import Columns
from ...signals.transitions import Transitions, fold
from ..findings import Findings
from ..quality.faults import repair
from ..rows import Array, route_of
from ..tabular.exclusion import Exclusion
from ..tabular.layout import Layout, Table
from ..tabular.resampling import Clock, Edge, resample
from ..tabular.runs import Request, Timed
from ..tabular.sheets import Sheet

T = TypeVar("T")
Frames = Iterable[pd.DataFrame]

#: Rows at the start from which the whole log's timing and column roles are judged: a budget.
HEAD_ROWS = 100_000


def first_frame(frames: Frames) -> pd.DataFrame | None:
    return next((frame[:HEAD_ROWS] for frame in frames if len(frame)), None)


@dataclass(frozen=True)
class Reader:
    """How to turn frames into transitions. No method has any effect but its result.

    Attributes:
        found: The layout's columns with what the first pass found of them.
        exclude: Says which rows to leave out.
    """

    layout: Layout
    clock: Clock
    found: Columns | None = None
    exclude: Exclusion | None = None

    @property
    def columns(self) -> Columns:
        return self.found or self.layout.columns

    def tables(self, frames: Frames, origin: str, findings: Findings) -> Iterator[Table]:
        for frame in frames:
            if len(table := self._parse(frame, origin, findings)):
                yield table

    def _parse(self, frame: pd.DataFrame, origin: str, findings: Findings) -> Table:
        request = Request(self.layout, exclude=self.exclude)
        excluded = request.excluded(Timed(Sheet(frame, origin), self.layout))
        return self.layout.parse(frame, origin, findings, None, excluded)

    def extend(self, edge: Edge | None, later: Edge | None) -> Edge | None:
        return edge.then(later, self.clock) if edge and later else edge or later

    def first_rows(self, origin: str, frames: Frames) -> list[Table]:
        tables: list[Table] = []
        for table in self.tables(frames, origin, Findings()):
            tables.append(
                table[~(table.lost & np.append(False, table.lost[:-1]))]
            )  # One marks a gap.
            if sum(map(len, tables)) >= HEAD_ROWS:
                break
        return tables

    def scan(
        self, origin: str, quota: int, frames: Frames
    ) -> tuple[Edge | None, list[Transitions], list[Array], Findings]:
        """The piece's edge; each shard's ``quota`` transitions and extreme angles; its repairs."""
        edge, samples, angles, findings = None, [], [], Findings()
        for table in self.tables(frames, origin, findings):
            self.clock.inspect(table, origin, findings)
            self.layout.inspect_labels(table, origin, findings, whole=False)
            self.layout.inspect_angles(table, origin, findings)
            rows = resample(table, self.layout, self.clock, origin, edge)
            samples.append(rows.transitions(self.layout.columns).subsample(quota, seed=0))
            if len(logged := rows.states[:, self.layout.columns.angles]):
                angles += [logged.min(0), logged.max(0)]
            edge = self.extend(edge, Edge.of(table, self.clock))
        return edge, samples, angles, findings

    def reduce(
        self,
        summarise: Callable[[Transitions], T],
        merge: Callable[[T, T], T],
        origin: str,
        edge: Edge | None,
        frames: Frames,
    ) -> tuple[list[T], Findings]:
        """Returns the piece's summary, in a list that is empty if it has no transition."""
        total: list[T] = []
        findings, columns = Findings(), self.columns
        for table in self.tables(frames, origin, Findings()):
            rows = resample(table, self.layout, self.clock, origin, edge)
            edge = self.extend(edge, Edge.of(table, self.clock))
            shard = rows.transitions(columns)
            place = f"{origin}, counting from row {table.lines[0]}: "
            if len(shard := repair(shard, columns, findings, place, route_of([rows]))):
                total = fold(total, [summarise(shard)], merge)
        return total, findings

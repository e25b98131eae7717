"""The finished runs of a task, and which are missing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..harness.store import Json
from .runs import BASELINES
from .task import Task


@dataclass(frozen=True)
class Outcome:
    """The finished runs of one task.

    Attributes:
        task: Its figures are normalised scores if it has a scale, or else returns.
        seeds: Those that OCTRL should have run.
        ours: OCTRL's rows, in the order of the seeds.
        baselines: Each one's row.
    """

    task: Task
    seeds: Sequence[int]
    ours: list[Json]
    baselines: dict[str, Json]

    @classmethod
    def of(cls, task: Task, rows: Sequence[Json], seeds: Sequence[int]) -> "Outcome":
        ours = {row["seed"]: row for row in rows if row["method"] == "octrl"}
        others = {row["method"]: row for row in rows if row["method"] != "octrl"}
        return cls(task, seeds, [ours[seed] for seed in seeds if seed in ours], others)

    @property
    def is_complete(self) -> bool:
        """Whether OCTRL has run on every seed."""
        return len(self.ours) == len(self.seeds)

    @property
    def missing(self) -> list[str]:
        done = [row["seed"] for row in self.ours]
        seeds = [f"seed {seed}" for seed in self.seeds if seed not in done]
        return seeds + [name for key, name in BASELINES.items() if key not in self.baselines]

    def column(self, name: str) -> NDArray:
        return np.array([row[name] for row in self.ours])

    @property
    def _figure(self) -> str:
        return "score" if self.task.scale else "return"

    @property
    def figures(self) -> NDArray:
        return self.column(self._figure)

    @property
    def logs(self) -> NDArray:
        """The logs' figure in each of OCTRL's runs, or else in the baselines'."""
        rows = self.ours or self.baselines.values()
        return np.array([row[f"logs_{self._figure}"] for row in rows])

    def baseline(self, method: str) -> float | None:
        return self.baselines.get(method, {}).get(self._figure)

    @property
    def slowest(self) -> float:
        return float(self.column("fit_seconds").max(initial=0))

    def is_fair(self, method: str) -> bool:
        """Whether a baseline has run, for at least the time of our slowest fit."""
        return method in self.baselines and self.baselines[method]["fit_seconds"] >= self.slowest

"""What the finished runs say of each target, and which runs are missing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..harness.store import Json
from .runs import BASELINES
from .task import Task

YES, MEAN_ONLY, NO, INCOMPLETE = "yes", "**mean only**", "**no**", "incomplete"
#: The most memory that a fit's process may hold, in MB.
MAX_MEMORY_MB = 2000


def answer(is_met: bool, is_complete: bool) -> str:
    """For a target that one run can miss, whatever the missing runs will give."""
    return NO if not is_met else YES if is_complete else INCOMPLETE


def on_seeds(figures: NDArray, least: ArrayLike, above: float = -np.inf) -> str:
    """Whether each seed's figure reaches ``least`` and passes ``above``, or only their mean."""
    margins = figures - np.asarray(least)
    if margins.min() >= 0 and figures.min() > above:
        return YES
    return MEAN_ONLY if margins.mean() >= 0 and figures.mean() > above else NO


def _share(share: float, of: ArrayLike) -> NDArray:
    """Lower by the rest of the share, for a negative figure too."""
    return np.asarray(of) - (1 - share) * np.abs(of)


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

    @property
    def met(self) -> str:
        target = self.task.target
        needs = {"bc": target.of_bc is not None, "iql": target.above_iql}
        if not self.is_complete or any(needs[key] and not self.is_fair(key) for key in needs):
            return INCOMPLETE
        least = np.full(len(self.ours), -np.inf if target.figure is None else target.figure)
        if target.of_bc is not None:
            least = np.maximum(least, _share(target.of_bc, self.baselines["bc"][self._figure]))
        if target.of_logs is not None:
            least = np.maximum(least, _share(target.of_logs, self.logs))
        above = self.baselines["iql"][self._figure] if target.above_iql else -np.inf
        return on_seeds(self.figures, least, above)

    @property
    def within_budget(self) -> str:
        budget = self.baselines.get("td3+bc", {}).get("budget_seconds")
        is_small = self.column("peak_mb").max(initial=0) <= MAX_MEMORY_MB
        is_quick = budget is None or self.slowest <= budget
        return answer(is_small and is_quick, self.is_complete and budget is not None)

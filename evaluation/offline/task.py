"""What a task of this study is: a log, a simulator and a scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import gymnasium
import numpy as np
from d3rlpy.dataset import ReplayBuffer

from ..harness.data import data_folder

# An episode has reached the time limit at this share of the longest: D4RL's lack a row or two.
_WHOLE = 0.99


@dataclass(frozen=True)
class Task:
    """One row of the tables.

    Attributes:
        dataset: Gives the log for a seed. A log from a file is the same for every seed.
        make_env: Creates the simulator.
        scale: The returns whose normalised scores are 0 and 100, if there are such.
        published: Other people's figures by method: scores if there is a scale, or else returns.
        file: That which holds the log, within the folders beside ``OCTRL_DATA``.
        module: An optional package that the simulator needs.
    """

    dataset: Callable[[int], ReplayBuffer]
    make_env: Callable[[], gymnasium.Env]
    scale: tuple[float, float] | None = None
    published: Mapping[str, float] = field(default_factory=dict)
    file: Path | None = None
    module: str | None = None

    def obstacle(self) -> str | None:
        """Why the task cannot be run here, if it cannot."""
        reasons = []
        if self.module and find_spec(self.module) is None:
            reasons.append(f"`{self.module}` is not installed")
        if self.file and not data_folder(str(self.file)).is_file():
            reasons.append(f"`{self.file}` is not beside `OCTRL_DATA`")
        return " and ".join(reasons) or None

    def normalised(self, earned: float) -> float | None:
        if self.scale is None:
            return None
        low, high = self.scale
        return 100 * (earned - low) / (high - low)


def logs_return(dataset: ReplayBuffer) -> float:
    """The mean return of the whole episodes: those that terminated or reached the time limit.

    That leaves out the end of a log that was cut short, and the D4RL subsets' runs of one row.
    """
    least = _WHOLE * max(episode.transition_count for episode in dataset.episodes)
    whole = [e for e in dataset.episodes if e.terminated or e.transition_count >= least]
    return float(np.mean([episode.compute_return() for episode in whole]))

"""The return estimate as a d3rlpy evaluator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from d3rlpy.dataset import ReplayBufferBase

from .arrays import Array
from .octrl import OCTRL

# The most first observations that an estimate starts from: a budget, and enough for a steady mean.
_MAX_STARTS = 256


@dataclass(frozen=True)
class ReturnEvaluator:
    """Scores a policy by its estimated undiscounted return, with no simulator.

    It stands in for d3rlpy's ``EnvironmentEvaluator``. The score is an estimate, not a measurement.

    Args:
        horizon: Steps in an episode.
        world: A fitted OCTRL whose world model does the judging, so that any algorithm can be
            scored as it trains. By default the algorithm being scored, which must be an OCTRL.
        starts: First observations, shape (n, d). By default those of up to 256 of the dataset's
            episodes, evenly spaced.

    Examples:
        >>> score = ReturnEvaluator(horizon=50, starts=np.array([[0.5]]))
        >>> round(score(algo, data), 1)
        -1.3
    """

    horizon: int
    world: OCTRL | None = None
    starts: Array | None = None

    def __call__(self, algo: Any, dataset: ReplayBufferBase) -> float:
        world = algo if self.world is None else self.world
        if not isinstance(world, OCTRL):
            raise ValueError(
                f"{type(world).__name__} has no world model. Fit an OCTRL on the same data and "
                "pass it as ReturnEvaluator(horizon, world=octrl)."
            )
        starts = self.starts
        if starts is None:
            stride = -(-dataset.size() // _MAX_STARTS)
            starts = np.array([episode.observations[0] for episode in dataset.episodes[::stride]])
        return float(world.estimate_return(starts, self.horizon, algo).mean)

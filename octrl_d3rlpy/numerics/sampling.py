"""Seeded random draws, and subsets that spread evenly over a point cloud."""

from enum import IntEnum, unique
from typing import Self

import numpy as np
import torch
from torch import Tensor

# Generator seeds set aside for each seed of a fit, which leaves room for every `Stream`.
_STREAMS = 1000
# Standard deviation of the log of a run's noise level. One run in a hundred then has about three
# times the RMS level.
_LOG_SPREAD = 0.6
# Shares of the wanted count of points between which the search for a grid's cell size ends.
_CLOSE_COUNT = (0.9, 1.05)
# The most cell sizes that the search tries: a budget.
_CELL_SEARCHES = 6


@unique
class Stream(IntEnum):
    """Independent streams of one seed, so that one use's draws never shift another's."""

    UNCERTAINTY = 0  # Redrawn when a model is loaded, and so part of the file format.
    EVALUATOR = 1
    LINEARISATION = 2
    NODES = 3
    POLICY_ITERATION = 4
    STABILITY = 5
    CRITIC = 6
    REFINEMENT = 7
    SWITCHING = 8
    EVALUATOR_NOISE = 9
    COST_FIT = 10
    DYNAMICS_NETWORK = 11
    REWARD_NETWORK = 12
    VALUE_NETWORK = 13
    CLONE = 14
    REFEREE = 15
    LOGGER = 16
    ORIGINS = 17
    FEEDBACK = 18
    ESTIMATE = 100
    TRIAL = 200
    REPORT = 300


class Rng:
    """Random tensors from one seed, the same on every device."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator = torch.Generator().manual_seed(seed)
        self._device = device

    @classmethod
    def of(cls, seed: int, stream: int, device: torch.device) -> Self:
        """For one `Stream` of a fit's seed."""
        return cls(_STREAMS * seed + stream, device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64).to(self._device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64).to(self._device)

    def lognormal_scale(self, count: int) -> Tensor:
        """Log-normal factors of mean square 1, shape (count, 1): real noise has heavy tails."""
        return (_LOG_SPREAD * self.normal(count, 1) - _LOG_SPREAD**2).exp()

    def choice(self, chances: Tensor, count: int) -> Tensor:
        """Indices drawn with replacement, in proportion to ``chances``."""
        edges = chances.double().cumsum(0)
        return torch.searchsorted(edges, self.uniform(count) * edges[-1])

    def rows(self, points: Tensor, count: int) -> Tensor:
        """``count`` rows of ``points``, repeating none until all are used."""
        order = torch.randperm(len(points), generator=self._generator)
        return points[order[torch.arange(count) % len(points)].to(self._device)]


def farthest_points(points: Tensor, count: int) -> Tensor:
    """Indices of up to ``count`` distinct points, each the farthest from those before it."""
    columns = np.ascontiguousarray(points.cpu().numpy().T, dtype=np.float32)
    nearest = np.full(len(points), np.inf, dtype=np.float32)
    chosen = [0]
    while len(chosen) < count:
        offsets = columns - columns[:, chosen[-1], None]
        np.minimum(nearest, np.einsum("dn,dn->n", offsets, offsets), out=nearest)
        farthest = int(nearest.argmax())
        if nearest[farthest] <= 0:
            break
        chosen.append(farthest)
    return torch.tensor(chosen, device=points.device)


def grid_subsample(points: Tensor, count: int, dimension: int) -> Tensor:
    """Indices of about ``count`` evenly spread points: the most central of each grid cell.

    Args:
        points: Shape (n, d).
        count: How many to keep.
        dimension: Of the surface that the points lie on; only speeds up the search for a cell size.
    """
    cloud = points.cpu().numpy()
    if len(cloud) <= count:
        return torch.arange(len(cloud), device=points.device)
    mixers = np.random.default_rng(0).integers(1 << 62, size=cloud.shape[1])
    cell = max(float(np.ptp(cloud, axis=0).max()), 1e-9) * count ** (-1 / dimension)
    for _ in range(_CELL_SEARCHES):
        keys = np.sort(np.rint(cloud / cell).astype(np.int64) @ mixers)
        occupied = 1 + np.count_nonzero(np.diff(keys))
        if _CLOSE_COUNT[0] * count <= occupied <= _CLOSE_COUNT[1] * count:
            break
        cell *= (occupied / count) ** (1 / dimension)
    corners = np.rint(cloud / cell)
    order = np.argsort(np.square(cloud / cell - corners).sum(1))
    _, first = np.unique((corners.astype(np.int64) @ mixers)[order], return_index=True)
    kept = order[first]
    # Neighbours then lie together in memory, which speeds up every search and product on them.
    return torch.from_numpy(kept[np.lexsort(corners[kept].T)]).to(points.device)

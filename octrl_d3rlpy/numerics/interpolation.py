"""Interpolation between scattered nodes, always with nonnegative weights that sum to one.

Such weights keep the maximum principle, so a solve on them cannot diverge and kinks stay sharp.
There are two kinds. Inverse-distance weights (Shepard 1968) are cheap and continuous, and serve
at prediction time. Local maximum-entropy weights (Arroyo and Ortiz 2006) nearly reproduce linear
functions, and serve the solver, where a bias would add up over many steps.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..records import record
from .guards import FAR_OFF, TINY
from .linalg import in_chunks

# Decay rate of a node's prior weight with its squared distance, measured in distances to the
# nearest few nodes. A higher rate blurs less, and leans on fewer nodes.
_LOCALITY = 4.0
# Newton steps towards weights that reproduce linear functions: a budget.
_NEWTON_STEPS = 3
# Added to Newton's Hessian, in squared neighbour distances: outside the nodes' hull no weights
# reproduce linear functions, and the Hessian tends to zero.
_DAMPING = 0.02
# The longest Newton step, in log weight per neighbour distance: a guard outside the nodes' hull.
_MAX_STEP = 3.0
# Stride through the nodes when their median spacing is measured: a budget.
_SPACING_STRIDE = 20
# Queries up to which a search uses one thread, since starting more costs more than it saves.
_THREADED_QUERIES = 10_000
# States whose weights are found at a time: a budget of memory.
_CHUNK = 4096


def lattice_step(largest: float) -> float:
    """The finest power of two of which 16-bit multiples reach this far."""
    return 2.0 ** math.ceil(math.log2(max(largest, 1e-6) / (2**15 - 1)))


@record("Nodes")
@dataclass(frozen=True)
class Nodes:
    """Scattered points, in coordinates where the same spacing suits every direction.

    Attributes:
        scale: A state's coordinates are ``state * scale + shift``.
        shift: Shape (d,).
        points: The nodes' coordinates, shape (n, d).
        dimension: Of the manifold that they lie on.
    """

    scale: Tensor
    shift: Tensor
    points: Tensor
    dimension: int

    def __len__(self) -> int:
        return len(self.points)

    @property
    def states(self) -> Tensor:
        return (self.points - self.shift) / self.scale

    @property
    def neighbours(self) -> int:
        """Twice the corners of a simplex, so that they nearly always surround the state."""
        return 2 * self.dimension + 2

    @cached_property
    def _tree(self) -> KDTree:
        # The tree must own its data: torch frees a tensor's buffer when it is sent to a process.
        return KDTree(self.points.cpu().numpy(), balanced_tree=False, copy_data=True)

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring nodes."""
        distances, _ = self.nearest(self.points[::_SPACING_STRIDE], 1 + self.dimension)
        return float(distances[:, -1].median())

    def nearest(self, z: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Distances to the nearest nodes, and their indices; each of shape (n, count)."""
        if z.device.type != "cpu":
            return self.search_all(z, count)
        workers = torch.get_num_threads() if len(z) > _THREADED_QUERIES else 1
        ranks = range(1, min(count, len(self)) + 1)
        distances, indices = self._tree.query(z.numpy(), ranks, workers=workers)
        return torch.from_numpy(distances), torch.from_numpy(indices)

    def search_all(self, z: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """`nearest` by brute force, in torch alone."""
        rough = torch.addmm(self.points.square().sum(1), z, self.points.T, alpha=-2)
        index = rough.topk(min(count, len(self)), largest=False).indices
        return (self.points[index] - z[:, None]).square().sum(2).sqrt(), index

    def _neighbourhood(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = torch.addcmul(self.shift, states, self.scale).clamp_(-FAR_OFF, FAR_OFF)
        return z, *self.nearest(z, self.neighbours)

    def interpolate(self, states: Tensor, table: Tensor) -> Tensor:
        """Reads a table of shape (nodes, q) at the states, with inverse-distance weights."""
        _, distances, index = self._neighbourhood(states)
        # A weight falls to zero as its node is about to drop out of the neighbourhood.
        weights = (distances + TINY).reciprocal_()
        weights = torch.sub(weights, weights[:, -1:], alpha=1 - TINY)[:, :, None]
        return (weights * table[index]).sum(1) / weights.sum(1)

    def interpolation_matrix(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Sparse maximum-entropy weights, and each state's distance from the nodes in spacings.

        The weights' mean is the state itself, so they add diffusion to the dynamics but no drift.
        """
        z, distances, index = self._neighbourhood(states)
        weights = in_chunks(self._max_entropy_weights, z, distances, index, rows=_CHUNK)
        index, order = index.sort(1)
        rows = torch.arange(len(z) + 1, device=z.device) * index.shape[1]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            matrix = torch.sparse_csr_tensor(
                rows.int(),
                index.flatten().int(),
                weights.gather(1, order).flatten(),
                (len(z), len(self)),
                check_invariants=False,
            )
        return matrix, distances[:, 0] / self.spacing

    def _max_entropy_weights(self, z: Tensor, distances: Tensor, index: Tensor) -> Tensor:
        width = distances[:, min(self.dimension, index.shape[1] - 1), None, None].clamp(min=1e-12)
        # The batch goes last, where sums over a few neighbours are quick; float32 suffices.
        offsets = ((self.points[index] - z[:, None]) / width).float().permute(1, 2, 0).contiguous()
        logits = -_LOCALITY * offsets.square().sum(1)
        damping = _DAMPING * torch.eye(z.shape[1]).to(offsets)[..., None]
        for _ in range(_NEWTON_STEPS):
            weighted = offsets * logits.softmax(0)[:, None]
            mean = weighted.sum(0)
            covariance = (weighted[:, None] * offsets[:, :, None]).sum(0) - mean * mean[:, None]
            step = _solve_each(covariance + damping, mean)
            step = step / (step.square().sum(0).sqrt() / _MAX_STEP).clamp(min=1)
            logits = logits - (offsets * step).sum(1)
        return logits.to(z).softmax(0).T


def _solve_each(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Gauss-Jordan elimination of small definite systems, of shapes (d, d, n) and (d, n)."""
    rows = torch.cat([matrices, vectors[:, None]], 1)
    for i in range(len(rows)):
        pivot = rows[i] / rows[i, i]
        rows = rows - rows[:, i, None] * pivot
        rows[i] = pivot
    return rows[:, -1]

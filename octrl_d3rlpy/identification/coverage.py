"""How far a state and action lie from the data."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..numerics.linalg import in_chunks
from ..records import record
from .dynamics import Dynamics
from .summary import DatasetSummary

# Radius of the data's support, in wide gaps between landmarks: over 1, so that it has no holes.
_SPACINGS = 1.5
# The same for a log that lies in a thin tube, in distances of its furthest row from a landmark.
_TUBE = 1.2
# Floor on that radius, in half-ranges, where the landmarks lie close together.
_LEAST_RADIUS = 0.1
# Quantile of the gaps between neighbouring landmarks that counts as a wide gap.
_SPACING_QUANTILE = 0.9
# Where the support ends, as a multiple of a high logged leverage, so that logged rows lie inside.
_LEVERAGE_FACTOR = 5
# Floor on that limit: the leverage at which a prediction is as sure as a mean of ten samples.
_LEAST_LEVERAGE = 0.1
# Quantile of the logged rows' leave-one-out leverages that counts as high.
_LEVERAGE_QUANTILE = 0.99
# Rows whose leverage is measured: a budget, which leaves twenty beyond that quantile.
_LEVERAGE_ROWS = 2000
# Held-out error, as a share of that of predicting no change, at which a model says nothing at twice
# the support's radius: errors grow about thirtyfold by there.
_INACCURATE = 0.03


def _partial_distances(x: Tensor, landmarks: Tensor) -> Tensor:
    """Squared distances to the landmarks less ``|x|^2``, which ranks them alike; shape (n, k)."""
    return torch.addmm(landmarks.square().sum(1), x, landmarks.T, alpha=-2)


def _nearest(x: Tensor, landmarks: Tensor, rank: int = 1) -> Tensor:
    """Squared distance to the nearest landmark, or the ``rank``-th nearest."""
    partial = _partial_distances(x, landmarks)
    least = partial.amin(1) if rank == 1 else partial.kthvalue(min(rank, len(landmarks)), 1).values
    return (least + x.square().sum(1)).clamp(min=0)


def _squared_radius(landmarks: Tensor) -> float:
    spacing = float(_nearest(landmarks, landmarks, rank=2).quantile(_SPACING_QUANTILE))
    return max(_SPACINGS**2 * spacing, _LEAST_RADIUS**2)


def _choice_distances(x: Tensor, actions: Tensor, landmarks: Tensor, least: float) -> Tensor:
    """A choice that is rare everywhere reaches further, so that chance leaves no holes."""
    cells = in_chunks(lambda rows: _partial_distances(rows, landmarks).argmin(1), x)
    tries = x.new_zeros(len(landmarks), actions.shape[1]).index_add_(0, cells, actions)
    distances = torch.full_like(tries, torch.inf)
    for choice in tries.any(0).nonzero()[:, 0]:
        tried = landmarks[tries[:, choice] > 0]
        distances[:, choice] = _nearest(landmarks, tried) / max(_squared_radius(tried), least)
    return distances


@record("Coverage")
@dataclass(frozen=True)
class Coverage:
    """Two measures of novelty, each scaled so that nearly all logged rows stay well under 1.

    Distance finds holes and edges whatever the model. Leverage finds actions that were never tried
    in a familiar state, and departures from data that lie in a thin sheet.

    Attributes:
        landmarks: Evenly spread logged states, normalised.
        squared_radius: The squared distance from a landmark at which the data's support ends.
        usual_leverage: The leverage at which it ends.
        inaccuracy: How far the model is to be doubted between the logged regions, from 0 to 1.
        choice_distances: For one-hot actions, from each landmark to the nearest at which each
            choice was tried: squared, and 1 where its support ends. Shape (landmarks, m).
    """

    landmarks: Tensor
    squared_radius: float
    usual_leverage: float
    inaccuracy: float = 1.0
    choice_distances: Tensor | None = None

    @classmethod
    def fit(cls, dynamics: Dynamics, landmarks: Tensor, summary: DatasetSummary) -> Self:
        sample = summary.sample
        inside = dynamics.leverage(sample.states[:_LEVERAGE_ROWS], sample.actions[:_LEVERAGE_ROWS])
        # A fitted row's leverage h becomes h / (1 - h) when that row is left out.
        left_out = float((inside / (1 - inside).clamp(min=1e-3)).quantile(_LEVERAGE_QUANTILE))
        squared_radius = _squared_radius(landmarks)
        error = float(dynamics.validation.errors[dynamics.normaliser.driven].max())
        # Where episodes can end, a gap in the data may be where they do.
        inaccuracy = 1.0 if summary.terminals else min(error / _INACCURATE, 1.0)
        leverage, choices = max(_LEVERAGE_FACTOR * left_out, _LEAST_LEVERAGE), None
        if dynamics.normaliser.is_one_hot:
            x = dynamics.normaliser.normalise(summary.kept.states)
            choices = _choice_distances(x, summary.kept.actions, landmarks, squared_radius)
        return cls(landmarks, squared_radius, leverage, inaccuracy, choices)

    def tightened(self, x: Tensor) -> Self:
        """Close around these logged states. In many dimensions a gap's width reaches everywhere."""
        tube = max(_TUBE**2 * float(_nearest(x, self.landmarks).max()), _LEAST_RADIUS**2)
        return replace(self, squared_radius=min(self.squared_radius, tube))

    def squared_distance(self, x: Tensor) -> Tensor:
        """Squared distance to the data, over `squared_radius`; shape (n,)."""
        return _nearest(x, self.landmarks) / self.squared_radius

    def choice_distance(self, x: Tensor, actions: Tensor) -> Tensor:
        """`squared_distance` to the tries of each choice; 0 for actions that are no choices.

        Args:
            x: Shape (n, d).
            actions: One for each state, shape (n, m); or j for every state, shape (j, 1, m).
        """
        if self.choice_distances is None:
            return x.new_zeros(*actions.shape[:-2], len(x))
        return self.choice_distances[in_chunks(self.nearest_landmark, x), actions.argmax(-1)]

    def nearest_landmark(self, x: Tensor) -> Tensor:
        """The index of the nearest landmark, shape (n,)."""
        distances = _partial_distances(x, self.landmarks)
        if distances.is_cpu and not torch.jit.is_tracing():  # NumPy's is five times as fast.
            return torch.from_numpy(distances.numpy().argmin(1))
        return distances.argmin(1)

    def support(self, dynamics: Dynamics, states: Tensor, actions: Tensor) -> Tensor:
        """A score in [0, 1] that passes 0.5 where either measure of novelty passes 1."""
        leverage = dynamics.leverage(states, actions) / self.usual_leverage
        x = dynamics.normaliser.normalise(states)
        novelty = (
            self.squared_distance(x).maximum(leverage).maximum(self.choice_distance(x, actions))
        )
        return 0.5 ** novelty.square()

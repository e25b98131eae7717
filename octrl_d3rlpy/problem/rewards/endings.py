"""The reward for ending an episode, where that depends on how it ends: a landing, or a crash."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

# A loaded model fits this again, so these are part of the file format.

# The kernel widths that are tried, in standard deviations of the endings' columns.
_WIDTHS = (0.125, 0.25, 0.5, 1.0)
# The share of a constant's leave-one-out squared error that the smoother must get under.
_ERROR_RATIO = 0.5
# The fewest endings from which it is tried. Fewer may fall into kinds by chance.
_MIN_ENDINGS = 10


@dataclass(frozen=True)
class Endings:
    """A Nadaraya-Watson smoother, which never leaves the range of the logged rewards.

    Attributes:
        scale: A state's coordinates are ``state * scale``.
        points: Those of the states in which episodes ended, shape (n, d).
        rewards: What each earned for ending, shape (n,).
    """

    scale: Tensor
    points: Tensor
    rewards: Tensor

    @classmethod
    def fit(cls, arrivals: Tensor, rewards: Tensor, least_spread: float) -> Self | None:
        """None if a constant does about as well, or the rewards vary by under ``least_spread``."""
        if len(rewards) < _MIN_ENDINGS or not rewards.std() > least_spread:
            return None
        spread = arrivals.std(0)
        unit = torch.where(spread > 0, 1 / spread, 0.0)

        def error(width: float) -> float:
            points = arrivals * unit / width
            others = _log_kernel(points, points).fill_diagonal_(-torch.inf).softmax(1)
            return float((others @ rewards - rewards).square().mean())

        least, width = min((error(width), width) for width in _WIDTHS)
        is_better = least < _ERROR_RATIO * rewards.var()
        return cls(unit / width, arrivals * unit / width, rewards) if is_better else None

    def __call__(self, states: Tensor) -> Tensor:
        return _log_kernel(states * self.scale, self.points).softmax(1) @ self.rewards

    def scaled(self, factor: float) -> Self:
        return replace(self, rewards=factor * self.rewards)


def _log_kernel(x: Tensor, points: Tensor) -> Tensor:
    """A Gaussian's, up to a constant in each row."""
    middle = points.mean(0)
    return (x - middle) @ (points - middle).T - (points - middle).square().sum(1) / 2

"""How long logged episodes last, where some terminate and others are cut short."""

import torch
from torch import Tensor

from ..signals.transitions import Transitions
from .stretches import PIECE

# An episode has reached the time limit at this share of the longest: a log may lack a row or two.
_WHOLE = 0.99


def episodes_of(rows: Transitions) -> tuple[Tensor, Tensor]:
    """The episode of each row, and whether each episode terminated."""
    first = rows.starts | rows.terminals.roll(1)
    first[0] = True
    episode = first.cumsum(0) - 1
    return episode, episode.bincount(rows.terminals.double()) > 0


def time_limit(rows: Transitions) -> int | None:
    """The length of the longest episodes, if several were cut short there."""
    episode, ended = episodes_of(rows)
    longest = int((lengths := episode.bincount()).max())
    cut_short = ~ended & (lengths >= _WHOLE * longest)
    return longest if cut_short.sum() > 1 and longest < PIECE else None


def expected_steps(rows: Transitions, horizon: int, weights: Tensor | None = None) -> float:
    """The mean steps of an episode within a horizon, by the estimator of Kaplan and Meier (1958).

    Beyond the longest episode, they go on ending at their mean rate.
    """
    episode, ended = episodes_of(rows)
    lengths = episode.bincount()
    age = torch.arange(len(rows), device=episode.device) - (lengths.cumsum(0) - lengths)[episode]
    weights = torch.ones_like(rows.rewards) if weights is None else weights
    size = max(horizon, int(lengths.max()) + 1)
    at_risk, ending = (age.bincount(w, size) for w in (weights, weights * rows.terminals))
    # An episode that was cut short has one more step than rows, in which it did not terminate.
    at_risk += lengths.bincount(weights[lengths.cumsum(0) - 1] * ~ended, size)
    hazards = torch.where(at_risk > 0, ending / at_risk, ending.sum() / at_risk.sum())
    return 1 + float((1 - hazards[: horizon - 1]).cumprod(0).sum())

"""How well each logged run did, and how much its rows count where several policies made a log."""

import torch
from torch import Tensor

from ..identification.lifetimes import episodes_of
from ..signals.transitions import Transitions

# How far the log of a run's weight falls, from the best runs to one that earns a bad step's reward.
_SELECTIVITY = 8.0
# The quantile of merit from which a run is one of the best, so that one lucky run does not decide.
_BEST = 0.9
# The quantile of the rewards that is a bad step's.
_BAD = 0.02
# The weight that every row keeps: the worst runs are the only ones that show how to recover.
_LEAST_WEIGHT = 0.02


def _quantile(values: Tensor, share: float) -> Tensor:
    """Of any number of values, which `torch.quantile` does not take."""
    return values.kthvalue(max(round(share * len(values)), 1)).values


def merits(rows: Transitions) -> Tensor:
    """For each row, its run's mean reward. A run that terminated earns nothing from then on."""
    run, ended = episodes_of(rows)
    lengths = run.bincount()
    return (run.bincount(rows.rewards) / torch.where(ended, lengths.max(), lengths))[run]


def among_best(rows: Transitions) -> Tensor:
    """Whether each row belongs to one of the best runs."""
    return (merit := merits(rows)) >= _quantile(merit, _BEST)


def merit_weights(rows: Transitions) -> Tensor:
    """From 1 for the best runs down to nearly 0, as in advantage-weighted regression.

    The runs of one steady policy differ little beside a bad step, and so count nearly alike.
    """
    best = _quantile(merit := merits(rows), _BEST)
    span = (best - _quantile(rows.rewards, _BAD).minimum(merit.min())).clamp(min=1e-300)
    return (-_SELECTIVITY * (best - merit).clamp(min=0) / span).exp().clamp(min=_LEAST_WEIGHT)

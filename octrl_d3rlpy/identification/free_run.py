"""Long free runs of the one-step model, which a linear model must not beat by much."""

from dataclasses import replace

import torch
from torch import Tensor

from ..numerics.features import Design, Features
from ..numerics.ridge import NormalEquations, Regression
from ..signals.transitions import Transitions
from .dynamics import Dynamics, finite_differences
from .stretches import ages
from .validation import Validation

# Runs are this long at most, and have this many rows in all; with none longer than the validation's
# own there is nothing to add.
_LENGTH, _ROWS, _SHORTEST = 1000, 6000, 32
# A model runs away if it errs by this many times as much as the linear one, and by this share of
# the logged spread.
_WORSE, _NOTICEABLE = 1.5, 0.1
# A network has won by far over short runs, and a long one may be chaotic. It yields only to a
# linear model that errs by under this share of the spread.
_GOOD = 0.3


def runs_away(dynamics: Dynamics, logged: Transitions) -> bool:
    """Whether a linear model free-runs the log usefully, and this one much worse."""
    normaliser, rows = dynamics.normaliser, logged[~logged.terminals][:_ROWS]
    if not len(rows) or (age := ages(rows)).max() < _SHORTEST:
        return False
    runs, driven = replace(rows, starts=age % _LENGTH == 0), normaliser.driven
    spread = runs.next_states[:, driven].std(0).clamp(min=1e-300)

    def error(model: Regression) -> Tensor:
        misses = (Validation.of(normaliser, model, runs).predicted - runs.next_states)[:, driven]
        return (misses / spread).nan_to_num(1e6).square().mean().sqrt()

    if (own := error(dynamics.mean)) < _NOTICEABLE:
        return False
    x, u, changes = finite_differences(normaliser, rows)
    design = Design(Features.polynomial(x, quadratic=False), u.shape[1], True, "none")
    weights = NormalEquations.of(design, x, u, changes).solve(design.penalty(1, 1e-9))
    linear = error(Regression(design, weights))
    useful = _GOOD if dynamics.choices["network"] else 1
    return bool(torch.logical_and(linear < useful, own > _WORSE * linear))

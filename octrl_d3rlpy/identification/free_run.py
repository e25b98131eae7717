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

# The most rows in one free run; a longer stretch starts again from its logged state.
_LENGTH = 1000
# Rows in all the free runs together: a budget.
_ROWS = 6000
# Rows that some stretch must last for the test to add anything to the held-out runs, of 16.
_SHORTEST = 32
# Ratio of a model's free-run error to the linear model's above which it runs away.
_RUNAWAY_RATIO = 1.5
# Free-run error, in logged standard deviations, under which a model passes with no comparison.
_NOTICEABLE = 0.1
# Free-run error, in logged standard deviations, under which a linear model may displace a network.
# It is strict: the network won by far over short runs, and a long one may be chaotic.
_BEATS_NETWORK = 0.3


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
    useful = _BEATS_NETWORK if dynamics.choices["network"] else 1
    return bool(torch.logical_and(linear < useful, own > _RUNAWAY_RATIO * linear))

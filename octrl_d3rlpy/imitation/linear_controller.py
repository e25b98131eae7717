"""The controller that made a process log, as a linear law of the last few rows.

That covers a PID with filters, set-point weights, feedforward and decouplers. The law reads its own
past actions after they were clipped, so it does not wind up.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..identification.lags import ROWS_PER_TERM
from ..identification.numpy_form import arrays
from ..identification.stretches import ages
from ..numerics.batches import Array
from ..observers.window import Window
from ..policies.cloned import ClonedController
from ..problem.control_problem import Problem
from ..runtime.feedback import Feedback
from ..runtime.functions import Expansion
from ..runtime.one_step import OneStepModel
from .saturating import saturating_line

# The most rows of the past that the law reads: enough for a filtered PID that acts a row late.
_LAGS = 4
# The most rows to which it is fitted: a budget.
_ROWS = 10_000
# The share of its error that each further row of the past, or a leak in the integral, must remove.
_GAIN = 0.03
# An error that is only rounding, in half-ranges of the action.
_EXACT = 1e-5
# Logged states that mark where the data lie: a budget.
_LANDMARKS = 64
# How far from them the data end, as a multiple of the furthest logged state's distance.
_REACH = 1.5


def clone_controller(problem: Problem[Any], has_feedback: bool) -> ClonedController:
    """It holds the log's mean action if no controller made the log, or its runs are too short."""
    log, normaliser, columns = (
        problem.data.summary.stretches,
        problem.data.normaliser,
        problem.plant.columns,
    )
    assert log is not None
    index = (ages(log) >= _LAGS).nonzero()[:_ROWS, 0]
    (_, d), m = log.states.shape, log.actions.shape[1]
    x, u = normaliser.normalise(log.states), normaliser.normalise_actions(log.actions)
    changes = [x[index - lag] - x[index - lag - 1] for lag in range(_LAGS)]
    states = torch.cat([x[index], *changes, *(u[index - lag - 1] for lag in range(_LAGS))], 1)
    window = Window(d, tuple(range(d)), m, (_LAGS, _LAGS))
    law, static = x.new_zeros(states.shape[1] + 1, m), x.new_zeros(d + 1, m)
    law[-1] = static[-1] = u.mean(0)
    if has_feedback and len(index) >= ROWS_PER_TERM * states.shape[1]:
        law = torch.stack([_law(states, u[index, j], window, j) for j in range(m)], 1)
        terms = torch.cat([x, torch.ones_like(x[:, :1])], 1)[index]
        static = torch.stack([saturating_line(terms, a, terms[:, -1])[0] for a in u[index].T], 1)
    errors = (states @ law[:-1] + law[-1]).clamp(u.amin(0), u.amax(0)) - u[index]
    moves = (u[index] - u[index - 1]).abs().sum(0)
    misfit = float(((errors.abs().sum(0) + _EXACT) / (moves + _EXACT)).max())
    middle, half, centre, radius, weights, line, seen = arrays(
        normaliser.action_centre,
        normaliser.action_radius,
        normaliser.centre,
        normaliser.radius,
        law,
        static,
        states,
    )
    centre = np.concatenate([centre, np.zeros(_LAGS * d), np.tile(middle, _LAGS)])
    radius = np.concatenate([np.tile(radius, 1 + _LAGS), np.tile(half, _LAGS)])
    size, requirements = len(centre), problem.spec.requirements

    def in_units(weights: Array) -> tuple[Array, Array]:
        gain = weights[:-1] * half / radius[: len(weights) - 1, None]
        return gain, middle + weights[-1] * half - centre[: len(gain)] @ gain

    wrapper = Feedback(
        columns=columns,
        law=None,
        model=_unchanging(centre, radius, arrays(log.actions.mean(0))[0], half, seen),
        window=window,
        bounds=problem.bounds_array,
        max_change=requirements.changes(m),
        ends=requirements.ends(len(columns.state)),
        shift_for_error=np.zeros((size, size + m)),
        noise=np.zeros(size),
        driven=np.zeros(size),
        levels=requirements.levels,
    )
    return ClonedController(wrapper.plain(), *in_units(weights), *in_units(line), misfit)


def _law(states: Tensor, action: Tensor, window: Window, column: int) -> Tensor:
    """The weights of the state and of 1. The simplest law wins, and one with an integrator."""
    unit = torch.eye(states.shape[1] + 1).to(states)
    inputs = torch.cat([states, torch.ones_like(states[:, :1])], 1)
    own = unit[window.first_action + column : -1 : window.actions]
    is_free = ((action > action.min()) & (action < action.max())).to(action) + 1e-9

    def fitted(lags: int, earlier: int, leaks: int) -> tuple[float, Tensor]:
        moves = -own.diff(dim=0)[:earlier]
        terms = torch.cat([unit[: window.size * (1 + lags)], moves, own[:leaks], unit[-1:]])
        weights, errors = saturating_line(inputs @ terms.T, action, is_free, inputs @ own[0])
        score = math.log(float(errors.mean()) + _EXACT) + _GAIN * (lags + earlier + leaks)
        return score, own[0] + weights @ terms

    forms = [(lags, earlier) for lags in range(_LAGS + 1) for earlier in {0, max(lags - 1, 0)}]
    return min(
        (fitted(*form, leaks) for form, leaks in product(forms, (0, 1))), key=lambda f: f[0]
    )[1]


def _unchanging(
    centre: Array, radius: Array, usual: Array, half: Array, seen: Array
) -> OneStepModel:
    """A model under which a missing reading keeps its last value."""
    d, m, landmarks = len(centre), len(usual), seen[:: len(seen) // _LANDMARKS + 1]
    squares = (seen**2).sum(1)[:, None] + (landmarks**2).sum(1) - 2 * seen @ landmarks.T
    outputs, none = (1 + m) * d, np.zeros((0, d))
    return OneStepModel(
        centre=centre,
        radius=radius,
        action_centre=usual,
        action_radius=half,
        affine=Expansion(
            np.zeros(outputs), np.zeros((d, outputs)), np.eye(d), none, np.zeros((0, outputs))
        ),
        knots=np.zeros(0),
        curve=none,
        hessians=np.zeros((0, d, d)),
        slopes=none,
        offsets=np.zeros(0),
        mobility=np.eye(d),
        floor=np.full(d, -np.inf),
        ceiling=np.full(d, np.inf),
        landmarks=landmarks,
        squared_radius=_REACH**2 * float(squares.min(1).max()),
    )

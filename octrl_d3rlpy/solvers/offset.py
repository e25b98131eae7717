"""Offset-free control for a feedback law: the policy runs in coordinates that a load has shifted.

Muske and Badgwell, "Disturbance modeling for offset-free linear model predictive control" (2002).
The shift follows the model's error in those coordinates. Once that is zero, the shifted plant rests
where the model would, and the shift is the one that leaves the reward as it is.
"""

import torch
from torch import Tensor

from ..identification.dynamics import Dynamics
from ..problem.control_problem import ControlProblem
from .linearisation import find_equilibrium

# The shift takes this share of the model's error in a step, and less with a dead time.
_RATE = 0.05
# Half-ranges: of the differences for the model's slopes, and of those for the reward's bends.
_NUDGE, _WIDE = 0.02, 0.2
# What a shift costs, where the reward's steepest direction costs 1: of any state, and of an action.
_STATE_PRICE, _ACTION_PRICE = 1e-5, 1e-8
# Keeps the shift finite for an error that no steady state explains.
_DAMPING = 1e-6
# A column wanders by itself if its forecasts err by this share of those of no change, and this
# share of its noise accumulates.
_UNFORESEEN, _ACCUMULATED = 0.9, 0.5


@torch.no_grad()
def shift_for_error(problem: ControlProblem, dead_time: int) -> Tensor:
    """Maps the error of a step to a change in the shift of ``[state, action]``, all normalised."""
    normaliser, (x, action) = problem.plant.normaliser, find_equilibrium(problem)
    d, driven = len(x), normaliser.driven
    point = torch.cat([x, normaliser.normalise_actions(action)])
    axes = torch.eye(len(point)).to(x)
    up, down = (
        problem.plant.dynamics.mean(w[:, :d], w[:, d:])
        for w in (point + _NUDGE * axes, point - _NUDGE * axes)
    )
    slopes = (down - up) / (2 * _NUDGE)

    def reward(first: float, second: float) -> Tensor:
        states = normaliser.denormalise(
            x + _WIDE * (first * axes[:d, None, :d] + second * axes[:d, :d])
        ).flatten(0, 1)
        return problem.objective.reward(states, action.expand(len(states), -1), states).view(d, d)

    bends = (reward(1, -1) + reward(-1, 1) - reward(1, 1) - reward(-1, -1))[driven][:, driven]
    strengths, directions = torch.linalg.eigh(bends)
    prices = strengths.abs() / strengths.abs().max().clamp(min=1e-300) + _STATE_PRICE
    freedom = axes * (torch.arange(len(point), device=x.device) >= d) / _ACTION_PRICE
    # A state on a curved surface, or one that can end the episode, is never misreported.
    if not (normaliser.manifold.codimension or problem.plant.termination):
        index = torch.tensor(driven, device=x.device)
        freedom[index[:, None], index] = directions / prices @ directions.T
    gram = slopes.T @ freedom @ slopes
    rate = _RATE / (1 + dead_time / 4)
    shifts = torch.linalg.solve(
        gram + (_DAMPING + 1e-12 * gram.trace()) * axes[:d, :d], slopes.T @ freedom
    )
    return rate * shifts * ~_wanders(problem.plant.dynamics)[:, None]


def _wanders(dynamics: Dynamics) -> Tensor:
    """Which columns are random walks, such as a reference among the states. They show no load."""
    unforeseen = dynamics.validation.errors > _UNFORESEEN
    return unforeseen & (dynamics.process_noise_fraction > _ACCUMULATED)

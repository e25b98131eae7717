"""Offset-free control for a feedback law: the policy runs in coordinates that a load has shifted.

Muske and Badgwell, "Disturbance modeling for offset-free linear model predictive control" (2002).
The shift follows the model's error in those coordinates. Once that is zero, the shifted plant rests
where the model would, and the shift is the one that leaves the reward as it is.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..identification.dynamics import Dynamics
from ..identification.numpy_form import arrays
from ..numerics.differences import central_differences
from ..plants.one_step import OneStepPlant
from ..problem.control_problem import ControlProblem
from ..problem.objective import ObjectiveSpec
from ..runtime.feedback import Feedback
from .linearisation import find_equilibrium


@dataclass(frozen=True)
class OffsetOptions:
    """How the shift is designed.

    Attributes:
        rate: The share of the model's error that it takes in a step: slow beside a feedback loop.
        halving_dead_time: Rows of dead time that halve the rate, since its effect then shows late.
        nudge: Half-ranges of the differences for the model's slopes: across a kernel's ripples.
        wide: Half-ranges of those for the reward's bends: across a narrow peak.
        state_price: What a shift of any state costs, where the reward's steepest direction costs 1.
        action_price: The same for an action; far less, so that a load is put there first.
        damping: In the same units. It keeps the shift finite if no steady state explains an error.
        unforeseen: The share of no change's error from which a column's forecasts say nothing.
        accumulated: The share of such a column's noise that must accumulate, for a random walk.
        errors: Standard errors by which a step may err without a load.
        patience: Steps of stillness before it adapts: as many as it then takes to follow a load.
            A finely sampled plant seems still as a move begins, and a shift from that move's errors
            would stay for as long as the plant goes on moving.
    """

    rate: float = 0.05
    halving_dead_time: float = 4.0
    nudge: float = 0.02
    wide: float = 0.2
    state_price: float = 1e-5
    action_price: float = 1e-8
    damping: float = 1e-6
    unforeseen: float = 0.9
    accumulated: float = 0.5
    errors: float = 3.0
    patience: int = 20


def offset_free(
    plant: OneStepPlant, spec: ObjectiveSpec, options: OffsetOptions | None = None
) -> Feedback:
    """All of a feedback law's controller but the law."""
    options, window = options or OffsetOptions(), plant.window
    problem = ControlProblem(plant, spec.as_penalties(plant.columns, window.first_action))
    shift, variances = arrays(
        shift_for_error(problem, window.dead_time, options), plant.dynamics.noise.diagonal()
    )
    return Feedback(
        columns=plant.columns,
        law=None,
        model=plant.numpy_form,
        window=window,
        bounds=problem.actions.bounds,
        max_change=problem.actions.max_change,
        ends=spec.requirements.ends(len(plant.columns.state)),
        shift_for_error=shift,
        # With levels no step counts as still, so that a start shifts nothing either.
        noise=np.where(spec.requirements.levels is None, options.errors * np.sqrt(variances), -1),
        driven=np.isin(np.arange(len(variances)), plant.normaliser.driven).astype(float),
        levels=spec.requirements.levels,
        patience=options.patience,
    )


@torch.no_grad()
def shift_for_error(
    problem: ControlProblem, dead_time: int, options: OffsetOptions | None = None
) -> Tensor:
    """Maps the error of a step to a change in the shift of ``[state, action]``, all normalised."""
    options, plant = options or OffsetOptions(), problem.plant
    if problem.finite_actions is not None:  # None of them lies a little way from another.
        size = len(centre := plant.normaliser.centre)
        return centre.new_zeros(size, size + len(problem.bounds[0]))
    normaliser, (x, action) = plant.normaliser, find_equilibrium(problem)
    d, driven = len(x), normaliser.driven
    point = torch.cat([x, normaliser.normalise_actions(action)])
    axes = torch.eye(len(point)).to(x)
    slopes = -central_differences(
        lambda w: plant.dynamics.mean(w[:, :d], w[:, d:]), point[None], options.nudge
    )[:, 0]

    def reward(first: float, second: float) -> Tensor:
        states = normaliser.denormalise(
            x + options.wide * (first * axes[:d, None, :d] + second * axes[:d, :d])
        ).flatten(0, 1)
        return problem.objective.reward(states, action.expand(len(states), -1), states).view(d, d)

    bends = (reward(1, -1) + reward(-1, 1) - reward(1, 1) - reward(-1, -1))[driven][:, driven]
    strengths, directions = torch.linalg.eigh(bends)
    prices = strengths.abs() / strengths.abs().max().clamp(min=1e-300) + options.state_price
    freedom = axes * (torch.arange(len(point), device=x.device) >= d) / options.action_price
    # A state on a curved surface, or one that can end the episode, is never misreported.
    if not (normaliser.manifold.codimension or plant.termination):
        index = torch.tensor(driven, device=x.device)
        freedom[index[:, None], index] = directions / prices @ directions.T
    gram = slopes.T @ freedom @ slopes
    rate = options.rate / (1 + dead_time / options.halving_dead_time)
    shifts = torch.linalg.solve(
        gram + (options.damping + 1e-12 * gram.trace()) * axes[:d, :d], slopes.T @ freedom
    )
    return rate * shifts * ~_wanders(plant.dynamics, options)[:, None]


def _wanders(dynamics: Dynamics, options: OffsetOptions) -> Tensor:
    """Which columns are random walks, such as a reference among the states. They show no load."""
    # Set on the motor task, whose reference's random steps would otherwise move the shift.
    unforeseen = dynamics.validation.errors > options.unforeseen
    return unforeseen & (dynamics.process_noise_fraction > options.accumulated)

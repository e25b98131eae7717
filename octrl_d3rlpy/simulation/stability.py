"""How fast a closed loop forgets a small disturbance."""

import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.iteration import unroll
from ..numerics.sampling import Stream
from .rollout import StateFeedback, stationary

# Runs over which the median rate is taken: a budget.
_RUNS = 32
# Steps of each run: a budget. The first half lets the loop settle, and the second is measured.
_STEPS = 300
# The distance between neighbours, in half-ranges: linear, yet far above rounding.
_NUDGE = 1e-6


def closed_loop_decay_rate(plant: PlantModel, policy: StateFeedback) -> float:
    """Minus the top Lyapunov exponent, per step, by Benettin's method; 0 if that is negative.

    Where the loop settles, it is the slowest rate of the linearised loop: the paper's spectral gap.
    """
    rng, radius = plant.rng(Stream.STABILITY), plant.normaliser.radius
    starts = rng.rows(plant.starts, _RUNS)
    direction, growth = rng.normal(*starts.shape), []

    def pair(states: Tensor) -> Tensor:
        unit = direction / direction.norm(dim=1, keepdim=True).clamp(min=1e-300)
        return torch.cat([states, states + _NUDGE * unit * radius])

    def step(both: Tensor, actions: Tensor) -> Tensor:
        nonlocal direction
        states, neighbours = plant.step(both, actions).chunk(2)
        # A trace of the old direction keeps one for a loop that forgets in a single step.
        direction = (neighbours - states) / radius / _NUDGE + 1e-9 * direction.sign()
        return pair(states)

    for _ in unroll(step, stationary(policy), pair(starts), _STEPS):
        growth.append(direction.norm(dim=1).log())
    return max(0.0, -float(torch.stack(growth[_STEPS // 2 :]).mean(0).median()))

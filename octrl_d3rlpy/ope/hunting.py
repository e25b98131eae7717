"""Whether a controller hunts behind a sticking valve: at a steady set-point, it never rests."""

from dataclasses import replace

import numpy as np

from ..numerics.batches import Array
from ..plants.base import FittedPlant, Plant
from ..simulation.closed_loop import ClosedLoop
from .returns import RolloutEvaluation
from .verdict import figure

# The runs of the test: a budget.
_RUNS = 4
# Its fewest steps. The loop has the first half to come to rest.
_STEPS = 600
# A swing of a sensor that counts as none, as a share of its usual size.
_STILL = 0.01


def steady_runs(rollouts: RolloutEvaluation, plant: Plant) -> tuple[Array, Array]:
    """The later observations and actions of runs with no noise, and with inputs that hold still."""
    still = replace(rollouts.scenario.thinned(_RUNS), horizon=1)
    steps = max(_STEPS, rollouts.scenario.horizon)
    loop = ClosedLoop.start(rollouts.problem, rollouts.actor, still, plant, noisy=False)
    runs = loop.trajectories(steps)
    return runs.observations[steps // 2 :], runs.actions[steps // 2 :]


def widest_swing(plant: FittedPlant, observations: Array) -> tuple[str, float, float]:
    """The column that swings most for its usual size, that swing, and its share of that size."""
    swings = np.ptp(observations, axis=0).max(0)
    worst = int((shares := swings / plant.sizes[0]).argmax())
    return plant.columns.state[worst], swings[worst], shares[worst]


def hunting(rollouts: RolloutEvaluation) -> tuple[str, ...]:
    """A sentence on what it does, if a part sticks and no levels make it cycle anyway."""
    problem, fitted = rollouts.problem, rollouts.problem.plant
    if (sticking := fitted.sticking) is None or problem.spec.requirements.levels:
        return ()
    name, swing, share = widest_swing(fitted, steady_runs(rollouts, sticking)[0])
    if not share > _STILL:
        return ("In simulation the loop comes to rest all the same, and does not hunt.",)
    return (
        f"In simulation the loop hunts: at a steady set-point and load, {name!r} keeps swinging "
        f"through up to {figure(swing, 2)}. The return allows for that. Only a repair cures it.",
    )

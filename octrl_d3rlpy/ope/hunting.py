"""Whether a controller hunts behind a sticking valve: at a steady set-point, it never rests."""

from dataclasses import replace

import numpy as np

from ..simulation.closed_loop import ClosedLoop
from .returns import RolloutEvaluation
from .verdict import figure

# The runs of the test: a budget.
_RUNS = 4
# Its fewest steps. The loop has the first half to come to rest.
_STEPS = 600
# A swing of a sensor that counts as none, as a share of its usual size.
_STILL = 0.01


def hunting(rollouts: RolloutEvaluation) -> tuple[str, ...]:
    """A sentence on what it does, if the plant has a part that sticks."""
    problem, fitted = rollouts.problem, rollouts.problem.plant
    if (sticking := fitted.sticking) is None:
        return ()
    still, steps = (
        replace(rollouts.scenario.thinned(_RUNS), horizon=1),
        max(_STEPS, rollouts.scenario.horizon),
    )
    runs = ClosedLoop.start(problem, rollouts.actor, still, sticking).trajectories(steps)
    swings = np.ptp(runs.observations[steps // 2 :], axis=0).max(0)
    if not (shares := swings / fitted.sizes[0]).max() > _STILL:
        return ("In simulation the loop comes to rest all the same, and does not hunt.",)
    worst = int(shares.argmax())
    return (
        f"In simulation the loop hunts: at a steady set-point and load, "
        f"{fitted.columns.state[worst]!r} keeps swinging through up to {figure(swings[worst], 2)}. "
        "The return allows for that. Only a repair cures it.",
    )

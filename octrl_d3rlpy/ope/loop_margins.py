"""The gain and delay margins of a controller, where it brings a simulated plant to rest."""

from dataclasses import replace

import numpy as np
import torch

from ..numerics.batches import Array
from ..numerics.margins import Margins, pulse_test
from ..plants.base import Plant
from ..runtime.batch_controller import BatchController
from ..simulation.closed_loop import ClosedLoop
from .returns import RolloutEvaluation

# The most runs at whose ends the margins are taken: a budget.
_POINTS = 3
# The fewest steps that a run is given to come to rest. It has half of the horizon if that is more.
_STEPS = 150


@torch.no_grad()
def loop_margins(rollouts: RolloutEvaluation, plant: Plant) -> Margins | None:
    """The median over the ends of a few runs, with no noise and with inputs that hold still.

    None if the loop does not come to rest, or rests with its actions at their bounds.
    """
    problem, scenario, bounds = rollouts.problem, rollouts.scenario, rollouts.problem.bounds_array
    points = np.unique(rollouts.runs[: min(_POINTS, rollouts.most_runs[1])])
    still = replace(scenario[points.repeat(2 * bounds.shape[1])], horizon=1)
    loop = ClosedLoop.start(problem, rollouts.actor, still, plant, noisy=False, seed=rollouts.seed)

    def step(pulse: Array) -> Array:
        if pulse.any() and isinstance(loop.act, BatchController):
            loop.act.is_guarded = False
        return loop.step(pulse).cpu().numpy()

    tested = pulse_test(step, len(points), bounds, max(scenario.horizon // 2, _STEPS))
    found = [point.margins for point in tested if point.settles and point.response.any()]
    if 2 * len(found) < len(tested):
        return None
    return sorted(found, key=lambda margins: (margins.delay, margins.high_gain))[
        (len(found) - 1) // 2
    ]

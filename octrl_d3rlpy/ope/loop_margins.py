"""The gain and delay margins of a controller, where it brings a simulated plant to rest."""

from collections import deque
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
# The last steps of a test, over which a loop is seen to be at rest.
_LAST = 10
# The share of an action's range that it swings through in those steps only in a gait or a cycle.
_SWING = 0.25


@torch.no_grad()
def loop_margins(rollouts: RolloutEvaluation, plant: Plant) -> Margins | None:
    """The median over the ends of a few runs, with no noise and with inputs that hold still.

    None if the loop does not come to rest, rests with its actions at their bounds, or has fallen
    over, which ends its episode.
    """
    problem, scenario, bounds = rollouts.problem, rollouts.scenario, rollouts.problem.bounds_array
    points = np.unique(rollouts.runs[: min(_POINTS, rollouts.most_runs[1])])
    still = replace(scenario[points.repeat(2 * bounds.shape[1])], horizon=1)
    loop = ClosedLoop.start(problem, rollouts.actor, still, plant, noisy=False, seed=rollouts.seed)

    alive, last = torch.ones_like(loop.simulation.states[:, 0]), deque[Array](maxlen=_LAST)

    def step(pulse: Array) -> Array:
        if pulse.any() and isinstance(loop.act, BatchController):
            loop.act.is_guarded = False
        last.append(loop.step(pulse).cpu().numpy())
        alive.mul_(1 - problem.plant.termination_probability(loop.simulation.states))
        return last[-1]

    tested = pulse_test(step, len(points), bounds, max(scenario.horizon // 2, _STEPS))
    is_still = (np.ptp(last, axis=0) < _SWING * np.ptp(bounds, axis=0)).all(1)
    stands = ((alive > 1 / 2).cpu().numpy() & is_still).reshape(len(points), -1).all(1)
    found = [
        point.margins
        for point, is_up in zip(tested, stands, strict=True)
        if is_up and point.settles and point.response.any()
    ]
    if 2 * len(found) < len(tested):
        return None
    return sorted(found, key=lambda margins: (margins.delay, margins.high_gain))[
        (len(found) - 1) // 2
    ]

"""The gain and delay margins of a controller, where it brings a simulated plant to rest."""

import numpy as np
import torch

from ..numerics.batches import Array
from ..numerics.margins import Margins, pulse_test
from ..simulation.worlds import World
from .returns import Experiment

# Margins are taken at the ends of up to this many runs.
_POINTS = 3
# A run has half of the horizon to come to rest, and at least this many steps.
_STEPS = 150


@torch.no_grad()
def loop_margins(experiment: Experiment, world: World) -> Margins | None:
    """The median over the ends of a few runs without noise.

    None if the loop does not come to rest, or rests with its actions at their bounds.
    """
    bounds, points = (
        experiment.problem.bounds_array,
        np.unique(experiment.runs[: min(_POINTS, experiment.most_runs[1])]),
    )
    runs = points.repeat(2 * bounds.shape[1])
    step, states = world.quiet(experiment.trial, runs), experiment.begin(runs)

    def loop(pulse: Array) -> Array:
        nonlocal states
        actions = experiment.act(0, states)
        states = step(states, actions + actions.new_tensor(pulse))
        return actions.cpu().numpy()

    tested = pulse_test(loop, len(points), bounds, max(experiment.horizon // 2, _STEPS))
    found = [point.margins for point in tested if point.settles and point.response.any()]
    if 2 * len(found) < len(tested):
        return None
    return sorted(found, key=lambda margins: (margins.delay, margins.high_gain))[
        (len(found) - 1) // 2
    ]

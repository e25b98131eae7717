"""Whether a loop stays stable on the true plant with more gain, or with more dead time."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from baselines.linear_model import LinearModel

from .catalogue import MEAN_OUTDOOR, Plant
from .dynamics import StickyValve
from .loop import Controller, close_loop
from .scenarios import Scenario

# Rows for which the loads act, at their full size, to upset a loop at rest.
_UPSET_ROWS = 20
# Rows in each of the three parts of the run that follows.
_PART = 300
# A swing dies away if it is under this share of the one in the part before.
_DECAY = 0.9
# A swing under this share of the set-points' width, or of the bounds', is rounding.
_NEGLIGIBLE = 1e-3
# A stable loop hunts across a sticky valve's dead band. It may swing by this many such bands.
_HUNTING = 2
# The step of the central differences that linearise a plant, over the size of each variable.
_NUDGE = 1e-6


def perturbed(plant: Plant, gain: float = 1, delay: int = 0) -> list[Plant]:
    """The plant at each of its operating points, with this factor on its gain and further rows."""
    return [_perturbed(plant, share, gain, delay) for share in plant.operating_points]


def _perturbed(plant: Plant, share: float, gain: float, delay: int) -> Plant:
    target = tuple(np.broadcast_to(plant.within_span(share), len(plant.action)))
    there = replace(plant, span=(target, target), dead_time=plant.dead_time + delay)
    level = plant.output(there.rest[0][None])
    return replace(there, sensor=lambda state: level + gain * (plant.output(state) - level))


def stays_stable(plant: Plant, controller: Controller, gain: float = 1, delay: int = 0) -> bool:
    """Whether a pulse of the loads dies away at every operating point, without noise.

    It has not if a sensor or an action swings about as far in the last third of the run as in the
    second, or if an action ends at a bound.
    """
    return all(_settles(each, controller, plant.width) for each in perturbed(plant, gain, delay))


def _settles(plant: Plant, controller: Controller, width: float) -> bool:
    ones = np.ones((3 * _PART, 1))
    scenario = Scenario(
        ones * plant.span[0],
        ones * np.full(len(plant.disturbance), MEAN_OUTDOOR),
        np.outer(np.arange(len(ones)) < _UPSET_ROWS, plant.loads),
        ones * np.zeros(len(plant.measured)),
    )
    try:
        run = close_loop(plant, scenario, controller)
    except FloatingPointError:
        return False
    low, high = np.array(plant.bounds)
    actions = (run.actions[:, 0] - low) / (high - low)
    if (np.minimum(actions[-1], 1 - actions[-1]) < _NEGLIGIBLE).any():
        return False
    if isinstance(valve := plant.transition, StickyValve):
        return bool(np.ptp(run.actions[-_PART:]) <= _HUNTING * 2 * valve.stick)
    signals = np.hstack([run.outputs[:, 0] / width, actions])
    _, before, last = np.ptp(signals.reshape(3, _PART, -1), axis=1).max(1)
    return bool(last < max(_NEGLIGIBLE, _DECAY * before))


def linearised(plant: Plant) -> LinearModel:
    """At rest, from the actions to the sensors, with the dead time; a sticky valve moves freely."""
    (state, action), step = plant.rest, plant.transition
    if isinstance(step, StickyValve):
        step = StickyValve(stick=0, short=0)
    n, m = len(state), len(action)
    point = np.r_[state, action, [MEAN_OUTDOOR] * len(plant.disturbance), [0] * len(plant.loads)]
    nudges = _NUDGE * np.abs(np.r_[plant.guess, action])
    nudges[nudges < _NUDGE**2] = _NUDGE
    shifts = nudges[:, None] * np.eye(n + m, len(point))

    def response(points: NDArray) -> NDArray:
        return np.hstack([step(points[:, :n], points[:, n:]), plant.output(points[:, :n])])

    slopes = (response(point + shifts) - response(point - shifts)).T / (2 * nudges)
    a, b, c = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n]
    noise = plant.noise**2 * np.eye(len(c))
    model = LinearModel(a, b, c, 0 * c.T, noise, plant.output(state[None])[0], action)
    return model.delayed(m, plant.dead_time)

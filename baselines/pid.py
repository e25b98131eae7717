"""Decentralised PID control, and a search for its best gains."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import differential_evolution

from .linear_model import LinearModel

# The box of the search: decades of the gain over a working one's, and of the integral, derivative,
# filter and tracking times; then the set-point weight.
_BOX = ((-1.5, 1.5), (-0.5, 3.5), (-1.5, 2), (-2, 2), (0, 3), (0, 3))
# Candidates for each number that is searched.
_CANDIDATES = 10
# The first candidates lie about the working tuning, with this share of the box as their SD.
_SCATTER = 0.15
# Added to the score of a tuning without the margins, which puts it behind all that have them.
_UNSTABLE = 1e3


class Gains(NamedTuple):
    """Each is a number or has shape (..., loops). Times are in steps."""

    gain: float | NDArray
    integral_time: float | NDArray
    derivative_time: float | NDArray = 0.0
    filter_time: float | NDArray = 0.0
    tracking_time: float | NDArray = 1.0
    setpoint_weight: float | NDArray = 1.0


class PID:
    """Action i drives sensor i to set-point i; leading axes run candidates side by side.

    The derivative is of the filtered measurement, and the anti-windup is back-calculation.

    Args:
        gains: The tuning.
        bounds: The lowest and the highest action: of all, or of each.
        sensors: How many columns of an observation come before the set-points.
    """

    def __init__(self, gains: Gains, bounds: ArrayLike, sensors: int) -> None:
        self.gains, self.bounds, self.sensors = gains, np.array(bounds), sensors

    def reset(self, action: ArrayLike) -> None:
        self._integral = np.array(action, dtype=float)
        self._filtered: NDArray | None = None

    def step(self, observation: NDArray) -> NDArray:
        g, loops = self.gains, self._integral.shape[-1]
        y, target = observation[..., :loops], observation[..., self.sensors : self.sensors + loops]
        if self._filtered is None:
            self._filtered = y
            self._integral -= g.gain * (g.setpoint_weight - 1) * target  # A bumpless start.
        slope = (y - self._filtered) / (1 + g.filter_time)
        self._filtered = self._filtered + slope
        self._integral += g.gain / g.integral_time * (target - y)
        wish = self._integral + g.gain * (
            g.setpoint_weight * target - y - g.derivative_time * slope
        )
        action = np.minimum(np.maximum(wish, self.bounds[0]), self.bounds[1])
        self._integral += (action - wish) / g.tracking_time
        return action


def spectral_radius(gains: Gains, model: LinearModel) -> NDArray:
    """Of each candidate's loop round a model, within the bounds. It is stable if this is under 1.

    Args:
        gains: Each of shape (candidates, loops).
        model: Its only inputs are the actions.
    """
    n, loops = model.b.shape
    gain, integral_time, derivative_time, filter_time = (
        np.asarray(values)[..., None] for values in gains[:4]
    )
    # `PID.step` at a set-point of zero, as linear maps of the loop's state.
    state, filtered, integral = np.split(np.eye(n + 2 * loops), [n, n + loops])
    y = model.c[:loops] @ state
    slope = (y - filtered) / (1 + filter_time)
    integral = integral - gain / integral_time * y
    action = integral - gain * (y + derivative_time * slope)
    closed = np.concatenate([model.a @ state + model.b @ action, filtered + slope, integral], 1)
    return np.abs(np.linalg.eigvals(closed)).max(1)


def search(
    cost: Callable[[Gains], NDArray],
    radius: Callable[[Gains], NDArray],
    around: Gains,
    loops: int,
    generations: int = 40,
) -> Gains | None:
    """Minimises a cost by differential evolution, over six gains a loop.

    Args:
        cost: From gains of shape (candidates, loops) to costs of shape (candidates,).
        radius: From the same to the spectral radii that must stay under 1.
        around: A working tuning, about which the search starts.
        loops: The number of loops.
        generations: For each loop.

    Returns:
        None if no candidate's radius was under 1.
    """

    def decode(points: NDArray) -> Gains:
        genes = points.reshape(len(_BOX), loops, -1).transpose(0, 2, 1)
        gain, integral, derivative, lag, tracking = 10 ** genes[:-1]
        return Gains(around.gain * gain, integral, derivative, lag, tracking, genes[-1])

    def score(points: NDArray) -> NDArray:
        radii = radius(decode(points))
        scores, stable = _UNSTABLE + radii, radii < 1
        if stable.any():
            scores[stable] = np.minimum(np.log(cost(decode(points[:, stable]))), _UNSTABLE - 1)
        return scores

    box, random = np.repeat(_BOX, loops, axis=0), np.random.default_rng(0)
    times = [np.log10(np.maximum(time, 0.5)) for time in around[1:-1]]
    centre = np.hstack([np.broadcast_to(x, loops) for x in (0, *times, around.setpoint_weight)])
    first = random.normal(
        centre, _SCATTER * np.ptp(box, axis=1), (_CANDIDATES * len(box), len(box))
    )
    first[0] = centre
    best = differential_evolution(
        score,
        box,
        maxiter=generations * loops,
        init=first,
        mutation=(0.4, 0.9),
        recombination=0.9,
        tol=0,
        atol=1e-3,
        rng=random,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return Gains(*map(np.ravel, decode(best.x))) if best.fun < _UNSTABLE else None

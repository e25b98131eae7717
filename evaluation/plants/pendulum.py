"""Pendulum-v1 without its velocity, and with a torque that arrives late."""

from collections import deque
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium
import numpy as np
from d3rlpy.dataset import Episode
from numpy.typing import NDArray

from baselines import optimum
from octrl_d3rlpy import OCTRLConfig, load_pendulum
from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.data.episodes import LogDataset

from ..harness.back_ends import compare
from ..harness.rollouts import Policy, rollout_returns
from ..harness.store import Json
from .fitting import timed_fit
from .loop import Controller, SideBySide
from .scenarios import LOG_ROWS

PENDULUMS = {
    "pendulum-angle": "Pendulum, Random without its velocity",
    "pendulum-late": "Pendulum, torque 2 steps late",
}
STARTS = 100
_DELAY = {"pendulum-angle": 0, "pendulum-late": 2}
_COLUMNS = {"pendulum-angle": 2, "pendulum-late": 3}  # Of cosine, sine and velocity.


class LatePendulum(gymnasium.Wrapper):
    """Applies each torque ``delay`` steps after it is given, and none until then."""

    def __init__(self, delay: int) -> None:
        super().__init__(gymnasium.make("Pendulum-v1"))
        self.delay = delay

    def reset(self, **options: Any) -> Any:
        self._pending = deque(np.zeros((self.delay, 1)))
        return self.env.reset(**options)

    def step(self, action: NDArray) -> Any:
        self._pending.append(np.array(action))
        return self.env.step(self._pending.popleft())


def dataset(name: str, seed: int) -> LogDataset:
    if _DELAY[name]:
        return collect_random(LatePendulum(_DELAY[name]), LOG_ROWS, seed)
    kept = slice(_COLUMNS[name])
    return LogDataset(
        [
            Episode(np.asarray(e.observations)[:, kept], e.actions, e.rewards, e.terminated)
            for e in load_pendulum("random").episodes
        ]
    )


def mean_return(name: str, make_controller: Callable[[], Controller]) -> float:
    """Over the starts ``reset(seed=0..99)``, each with a controller of its own."""
    controllers = SideBySide([make_controller() for _ in range(STARTS)])
    controllers.reset(np.zeros((STARTS, 1)))
    return _mean_return(name, lambda rows: controllers.step(rows[:, : _COLUMNS[name]]))


def run_octrl(name: str, seed: int) -> Json:
    algo, seconds = timed_fit(OCTRLConfig(seed=seed, memory="auto"), dataset(name, seed))
    result = {"return": mean_return(name, algo.controller), "fit_seconds": seconds}
    return result if seed else result | compare(algo, partial(mean_return, name))


def run_optimum(name: str, seed: int) -> Json:
    """The undelayed optimum, at the whole state to which the pending torques lead."""
    pending = deque(np.zeros((_DELAY[name], STARTS, 1)))

    def predict(observations: NDArray) -> NDArray:
        cos, sin, speed = observations.astype(np.float64).T
        angle = np.arctan2(sin, cos)
        for torque in pending:
            angle, speed, _ = optimum.step(angle, speed, torque[:, 0])
        action = _optimal_policy()(np.stack([np.cos(angle), np.sin(angle), speed], 1))
        pending.append(action)
        pending.popleft()
        return action

    return {"return": _mean_return(name, predict)}


_optimal_policy = cache(optimum.optimal_policy)


def _mean_return(name: str, predict: Policy) -> float:
    make_env = partial(LatePendulum, _DELAY[name])
    return float(rollout_returns(make_env, predict, range(STARTS), batch_size=STARTS).mean())

"""Competent policies for Swimmer and the lunar lander, and their logs under noise."""

from functools import partial

import gymnasium
import numpy as np
from numpy.typing import NDArray

from octrl_d3rlpy.data.episodes import LogDataset

from ..harness.rollouts import Policy
from ..tasks.logs import collect

SWIMMER = "Swimmer-v5"
LANDER = "LunarLanderContinuous-v3"
# In each log: as many as in the logs of random actions.
_TRANSITIONS = 20_000
# The standard deviation of the noise on Swimmer's actions, which lie in [-1, 1].
_SWIMMER_NOISE = 0.3
# The same for the lander's.
_LANDER_NOISE = 0.5
# Shape (observations, actions); found by random search.
_SWIMMER_GAINS = np.array(
    [
        [0.2, -0.07],
        [-0.38, 0.19],
        [-1.28, -0.64],
        [0.09, 0.25],
        [0.42, 0.44],
        [-0.36, 0.29],
        [0.37, 1.25],
        [-0.22, 0.44],
    ]
)


def swimmer_policy(observations: NDArray) -> NDArray:
    """Linear, and not yet clipped to the bounds."""
    return observations @ _SWIMMER_GAINS


def swimmer_log(seed: int) -> LogDataset:
    with gymnasium.make(SWIMMER) as env:
        return _noisy_log(env, swimmer_policy, _SWIMMER_NOISE, seed)


def lander_log(seed: int) -> LogDataset:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    with gymnasium.make(LANDER) as env:
        return _noisy_log(env, partial(heuristic, env), _LANDER_NOISE, seed)


def _noisy_log(env: gymnasium.Env, policy: Policy, noise: float, seed: int) -> LogDataset:
    def behaviour(observation: NDArray, random: np.random.Generator) -> NDArray:
        return np.clip(random.normal(policy(observation), noise), -1, 1)

    return collect(env, behaviour, _TRANSITIONS, seed)

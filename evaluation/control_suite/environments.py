"""DeepMind Control tasks as Gymnasium environments, and logs of random actions on them."""

import os
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from octrl_d3rlpy.data.episodes import LogDataset, columns_of

from ..tasks.logs import collect

TRANSITIONS = 20_000
# A decision is held for this many of the suite's steps, as in TD-MPC2's runs.
_ACTION_REPEAT = 2
# The share of a log's decisions at which the action is drawn again.
_REDRAWN = 0.15


class ControlSuite(gymnasium.Env):
    """A task, named as ``"cartpole-swingup"``, whose observations are joined into one vector."""

    def __init__(self, task: str) -> None:
        os.environ.setdefault("MUJOCO_GL", "disable")
        from dm_control import suite

        self._env = suite.load(*task.split("-"))
        size = sum(int(np.prod(part.shape)) for part in self._env.observation_spec().values())
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.action_space = gymnasium.spaces.Box(-1, 1, self._env.action_spec().shape, np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[NDArray, dict]:
        self._env.task.random.seed(seed)
        return _joined(self._env.reset()), {}

    def step(self, action: NDArray) -> tuple[NDArray, float, bool, bool, dict]:
        steps = [self._env.step(np.clip(action, -1, 1)) for _ in range(_ACTION_REPEAT)]
        return _joined(steps[-1]), sum(step.reward for step in steps), False, steps[-1].last(), {}


def _joined(step: Any) -> NDArray:
    return np.concatenate([np.ravel(part) for part in step.observation.values()])


def make_env(task: str) -> gymnasium.Env:
    """A task of the suite, or one of Gymnasium's if its name starts with a capital."""
    return gymnasium.make(task) if task[0].isupper() else ControlSuite(task)


def random_log(task: str, seed: int, angles: tuple[int, ...] = ()) -> LogDataset:
    """Uniform actions, each held for a random time."""
    env = make_env(task)
    space = env.action_space
    assert isinstance(space, gymnasium.spaces.Box)
    held = np.zeros(space.shape)

    def behaviour(_: NDArray, random: np.random.Generator) -> NDArray:
        if random.random() < _REDRAWN:
            held[:] = random.uniform(space.low, space.high)
        return held.copy()

    log = collect(env, behaviour, TRANSITIONS, seed)
    return LogDataset(log.episodes, replace(columns_of(log), angles=angles))

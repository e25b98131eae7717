"""DeepMind Control tasks as Gymnasium environments, and logs of random actions on them."""

import os
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from octrl_d3rlpy.data.episodes import LogDataset, rollout_episode
from octrl_d3rlpy.signals.columns import Columns

#: An episode's decisions. Each is held for two of the suite's steps, as in TD-MPC2's runs.
DECISIONS, _ACTION_REPEAT = 500, 2
# The episodes of a log, and the share of its decisions at which the action is drawn again.
_EPISODES, _REDRAWN = 40, 0.15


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


def random_log(task: str, seed: int, angles: tuple[int, ...] = ()) -> LogDataset:
    """20,000 transitions of uniform actions, each held for a random time."""
    env, random, episodes = ControlSuite(task), np.random.default_rng(seed), []
    (states,), (actions,) = env.observation_space.shape or (), env.action_space.shape or ()
    action = np.zeros(actions)
    for episode in range(_EPISODES):
        seen, taken, earned = [env.reset(seed=_EPISODES * seed + episode)[0]], [], []
        for _ in range(DECISIONS):
            action = random.uniform(-1, 1, actions) if random.random() < _REDRAWN else action
            observation, reward, *_ = env.step(action)
            seen.append(observation)
            taken.append(action)
            earned.append(reward)
        episodes.append(rollout_episode(seen, taken, earned, terminated=False))
    names = Columns.default(states, actions)
    return LogDataset(episodes, Columns(names.state, names.action, angles))

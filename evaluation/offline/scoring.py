"""A policy's true return on a task, over whole episodes or their first steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from ..harness.back_ends import mean_return
from ..harness.rollouts import Policy, rollout_returns
from .task import Task

#: For each score, from ``reset(seed=0)`` onwards.
EPISODES = 20


@dataclass(frozen=True)
class Score:
    """The reward of each step of each episode, and the task that they were earned on."""

    task: Task
    rewards: list[list[float]]

    @property
    def mean(self) -> float:
        """The return of an episode."""
        return self.over(None)

    @property
    def normalised(self) -> float | None:
        return self.task.normalised(self.mean)

    def over(self, horizon: int | None) -> float:
        """The mean return of the first steps. Nothing is earned after an episode's end."""
        return float(np.mean([sum(episode[:horizon]) for episode in self.rewards]))


class _Recorded(gymnasium.Wrapper):
    """Appends each episode's rewards to a list."""

    def __init__(self, env: gymnasium.Env, episodes: list[list[float]]) -> None:
        super().__init__(env)
        self._episodes = episodes

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        self._episodes.append([])
        self._rewards = self._episodes[-1]
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._rewards.append(float(outcome[1]))
        return outcome


def score(task: Task, predict: Policy, episodes: int = EPISODES) -> Score:
    """For a policy with no memory, such as an algorithm's ``predict``."""
    rewards: list[list[float]] = []
    rollout_returns(lambda: _Recorded(task.make_env(), rewards), predict, range(episodes))
    return Score(task, rewards)


def score_controller(task: Task, make: Callable[[], Any], episodes: int = EPISODES) -> Score:
    """For a maker of objects with a ``step``, such as ``algo.controller``; on the same starts."""
    rewards: list[list[float]] = []
    mean_return(lambda: _Recorded(task.make_env(), rewards), make, episodes)
    return Score(task, rewards)

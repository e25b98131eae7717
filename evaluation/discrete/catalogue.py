"""The Gymnasium tasks, each with the policy that logs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import InfiniteBuffer, ReplayBuffer
from numpy.typing import NDArray

from ..harness.rollouts import Policy, rollout_returns
from ..tasks.logs import Behaviour, logged_episodes

#: The episodes that judge a policy. Their starts are in no log.
EPISODES = 200


def held_random(env: Any, redraw: float) -> Behaviour:
    """A uniform choice, drawn afresh with the given chance at each step."""
    held = np.zeros((), int)

    def behaviour(_: NDArray, random: np.random.Generator) -> NDArray:
        if random.random() < redraw:
            held[()] = random.integers(env.action_space.n)
        return held.copy()

    return behaviour


def noisy_heuristic(env: Any, epsilon: float) -> Behaviour:
    """Gymnasium's own controller for the lander, with a share of random choices."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    def behaviour(observation: NDArray, random: np.random.Generator) -> NDArray:
        is_random = random.random() < epsilon
        return np.array(random.integers(4) if is_random else heuristic(env, observation))

    return behaviour


@dataclass(frozen=True)
class Task:
    """A row of the table.

    Attributes:
        env: Its id in Gymnasium.
        data: How it is logged, in words.
        behaviour: Makes the logging policy, given the environment.
        transitions: In a log.
    """

    env: str
    data: str
    behaviour: Callable[[Any], Behaviour]
    transitions: int

    def log(self, seed: int) -> ReplayBuffer:
        with gymnasium.make(self.env) as env:
            episodes = logged_episodes(env, self.behaviour(env), self.transitions, seed)
            choices = int(vars(env.action_space)["n"])
        return ReplayBuffer(
            InfiniteBuffer(),
            episodes=[replace(e, actions=e.actions.astype(int)[:, None]) for e in episodes],
            action_space=ActionSpace.DISCRETE,
            action_size=choices,
        )

    def judge(self, policy: Policy, seed: int, episodes: int = EPISODES) -> float:
        starts = range(EPISODES * seed, EPISODES * seed + episodes)
        return float(rollout_returns(partial(gymnasium.make, self.env), policy, starts).mean())


_HELD = partial(held_random, redraw=0.1)
TASKS = {
    "cartpole": Task("CartPole-v1", "random", partial(held_random, redraw=1), 5_000),
    "mountain-car": Task("MountainCar-v0", "held random", _HELD, 20_000),
    "acrobot": Task("Acrobot-v1", "held random", _HELD, 20_000),
    "lander": Task(
        "LunarLander-v3",
        "of the heuristic, 30% random",
        partial(noisy_heuristic, epsilon=0.3),
        50_000,
    ),
}

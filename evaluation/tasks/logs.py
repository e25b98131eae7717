"""The logs that each task is learned from."""

from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np
from d3rlpy.dataset import Episode, ReplayBuffer
from numpy.typing import NDArray

from octrl_d3rlpy.data.episodes import LogDataset, rollout_episode

from ..harness.data import data_folder

Behaviour = Callable[[NDArray, np.random.Generator], NDArray]


def collect(env: gymnasium.Env, behaviour: Behaviour, transitions: int, seed: int) -> LogDataset:
    return LogDataset(logged_episodes(env, behaviour, transitions, seed))


def logged_episodes(
    env: gymnasium.Env, behaviour: Behaviour, transitions: int, seed: int
) -> list[Episode]:
    """Logs a behaviour, from starts that no evaluation uses."""
    random, episodes = np.random.default_rng([7, seed]), []
    while transitions:
        observations = [env.reset(seed=int(random.integers(10**6, 2**31)))[0]]
        actions, rewards, terminated, truncated = [], [], False, False
        while transitions and not (terminated or truncated):
            actions.append(behaviour(observations[-1], random))
            observation, reward, terminated, truncated, _ = env.step(actions[-1])
            observations.append(observation)
            rewards.append(float(reward))
            transitions -= 1
        episodes.append(rollout_episode(observations, actions, rewards, terminated))
    return episodes


def held_random(probability: float) -> Behaviour:
    """One action in [-1, 1], drawn afresh with the given chance at each step."""
    held = np.zeros(1)

    def behaviour(_: NDArray, random: np.random.Generator) -> NDArray:
        if random.random() < probability:
            held[:] = np.clip(random.normal(0, 1.5), -1, 1)
        return held.copy()

    return behaviour


def current_controller(observations: NDArray) -> NDArray:
    """Proportional control of both motor currents, with the best gain of a coarse search."""
    errors = observations[..., 2:] - observations[..., :2]
    return np.clip(errors * (1.1, 20.0), -1, 1)


def dithered_current_controller(observation: NDArray, random: np.random.Generator) -> NDArray:
    return np.clip(current_controller(observation) + random.normal(0, (0.05, 0.3)), -1, 1)


def with_sensor_noise(dataset: ReplayBuffer, share: float, seed: int) -> LogDataset:
    """Adds white noise to each logged state column, as a share of its standard deviation."""
    random = np.random.default_rng([11, seed])
    states = [np.asarray(episode.observations) for episode in dataset.episodes]
    spread = share * np.concatenate(states).std(0)
    return LogDataset(
        [
            Episode(s + spread * random.normal(size=s.shape), e.actions, e.rewards, e.terminated)
            for s, e in zip(states, dataset.episodes, strict=True)
        ]
    )


def hardware_files() -> list[Path]:
    """The DFKI pendulum's logs, from the folder ``hardware_pendulum`` beside ``OCTRL_DATA``."""
    folder = data_folder("hardware_pendulum")
    if not (files := sorted(folder.glob("*.csv"))):
        raise FileNotFoundError(
            f"No CSV logs in {folder}. evaluation/README.md says where they come from."
        )
    return files

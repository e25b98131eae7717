"""Logs of random actions in a Gymnasium environment."""

from copy import deepcopy

import gymnasium
import numpy as np

from .episodes import LogDataset, rollout_episode


def collect_random(env: gymnasium.Env, transitions: int, seed: int = 0) -> LogDataset:
    """Logs exactly ``transitions`` steps under actions drawn uniformly from the action space.

    Examples:
        >>> collect_random(gymnasium.make("Pendulum-v1"), 400).transition_count
        400
    """
    if not isinstance(env.action_space, gymnasium.spaces.Box):
        raise ValueError(f"OCTRL needs continuous actions (a Box), not {env.action_space}.")
    if transitions < 1:
        raise ValueError(f"transitions must be at least 1, not {transitions}.")
    # Derived seeds keep the logged starts apart from reset(seed=0), reset(seed=1), ...
    env_seed, action_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
    space = deepcopy(env.action_space)
    space.seed(action_seed)
    episodes: list = []
    while transitions:
        observations = [np.copy(env.reset(seed=None if episodes else env_seed)[0])]
        actions, rewards = [], []
        terminated = truncated = False
        while transitions and not (terminated or truncated):
            actions.append(space.sample())
            observation, reward, terminated, truncated, _ = env.step(actions[-1].copy())
            observations.append(np.copy(observation))
            rewards.append(float(reward))
            transitions -= 1
        episodes.append(rollout_episode(observations, actions, rewards, terminated))
    return LogDataset(episodes)

"""Online experts: Stable-Baselines3's SAC, trained here or read from a file."""

from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np
from d3rlpy.dataset import MDPDataset, ReplayBuffer
from numpy.typing import NDArray
from stable_baselines3 import SAC

from .speed import accelerated, fastest_precision

STEPS = 20_000
"""The default number of environment steps, each followed by a gradient step."""


def train_sac(
    env: gymnasium.Env,
    n_steps: int,
    *,
    seed: int = 0,
    precision: str | None = None,
    callback: Callable[[SAC, int], None] | None = None,
) -> SAC:
    """Trains SAC online with the library's defaults and a learning rate of 0.001.

    Args:
        env: The environment to learn in.
        n_steps: Environment steps.
        seed: Seeds the environment, the networks and the exploration.
        precision: See `baselines.speed.accelerated`; by default the fastest on this CPU.
        callback: Called with the model and the step count after each environment step.
    """
    model = SAC("MlpPolicy", env, learning_rate=1e-3, buffer_size=n_steps, seed=seed, device="cpu")

    def on_step(*_: object) -> bool:
        if callback:
            callback(model, model.num_timesteps)
        return True

    parts = [model.policy, model.actor.optimizer, model.critic.optimizer]
    with accelerated(parts, precision or fastest_precision()):
        model.learn(n_steps, callback=on_step)
    return model


def replay_dataset(model: SAC) -> ReplayBuffer:
    """Everything the learner saw, with actions in the environment's units."""
    buffer = model.replay_buffer
    assert buffer is not None
    rows = slice(buffer.size()), 0
    ended, timeouts = buffer.dones[rows] > 0, buffer.timeouts[rows] > 0
    terminals = ended & ~timeouts
    timeouts[-1] = not terminals[-1]
    actions = model.policy.unscale_action(buffer.actions[rows])
    return MDPDataset(buffer.observations[rows], actions, buffer.rewards[rows], terminals, timeouts)


def load_expert(path: Path) -> Callable[[NDArray], NDArray]:
    """Reads a deterministic policy.

    Args:
        path: A model saved by ``SAC.save`` (``.zip``; it is unpickled, so load only what you
            trust), or the arrays of the RL Zoo's Pendulum actor (``.npz``).
    """
    if path.suffix != ".npz":
        model = SAC.load(path, device="cpu")
        return lambda observations: model.predict(observations, deterministic=True)[0]
    with np.load(path) as file:
        arrays = dict(file)

    def affine(name: str, x: NDArray) -> NDArray:
        return x @ arrays[f"{name}.weight"].T + arrays[f"{name}.bias"]

    def predict(observations: NDArray) -> NDArray:
        hidden = affine("latent_pi.2", affine("latent_pi.0", observations).clip(0)).clip(0)
        return 2 * np.tanh(affine("mu.0", hidden).clip(-2, 2))

    return predict

"""NeoRL-2's simulators, from the user's own installation of ``neorl2``."""

import random
from importlib import import_module
from typing import Any

import gymnasium


class _Repeatable(gymnasium.Wrapper):
    """RandomFrictionHopper draws its friction from Python's generator, whatever the seed."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        state = random.getstate()
        random.seed(seed)
        try:
            return self.env.reset(seed=seed, options=options)
        finally:
            random.setstate(state)


def make_env(name: str) -> gymnasium.Env:
    """Stands in for ``neorl2.make``, which fails on Gymnasium 1."""
    import_module("neorl2")  # This registers the environments.
    env = gymnasium.make(name)
    if name == "DMSD":
        simulator: Any = env.unwrapped
        simulator.set_reward_func(import_module("neorl2.envs.reward.dmsd_reward").get_reward)
        simulator.set_done_func(None)
    return _Repeatable(env)

"""A plant with three gears that are not numbered 0, 1, 2, and its exact optimum."""

from functools import cache

import numpy as np
import pandas as pd

from octrl_d3rlpy import DiscreteOCTRLConfig, read_log

UP, DOWN, IDLE = GEARS = (-5, 7, 100)
REWARD = "-x**2 - 0.01 * (gear != 100)"
STEPS, GAMMA = 30, 0.9
STATES = np.linspace(-0.9, 0.9, 37)[:, None]


def step(x, gear):
    return 0.95 * x + np.select([gear == UP, gear == DOWN], [0.1, -0.1])


def reward(x, gear):
    return -(x**2) - 0.01 * (gear != IDLE)


def relay(band, epsilon=0.0):
    """Idles within a band about zero, with a share of random gears."""

    def policy(x, rng):
        usual = np.select([x < -band, x > band], [UP, DOWN], IDLE)
        return np.where(rng.random(len(x)) < epsilon, rng.choice(GEARS, len(x)), usual)

    return policy


RANDOM = relay(0, epsilon=1)


def gear_log(policy=RANDOM, runs=30, step=step, reward=reward):
    rng, parts = np.random.default_rng(0), []
    x = rng.uniform(-1, 1, runs)
    for _ in range(STEPS):
        gear = policy(x, rng)
        parts.append(pd.DataFrame({"run": range(runs), "x": x, "gear": gear, "r": reward(x, gear)}))
        x = step(x, gear)
    return pd.concat(parts).sort_values("run", kind="stable", ignore_index=True)


def gear_data(log, reward=REWARD):
    return read_log(log, state="x", action="gear", episode="run", reward=reward)


def fitted(data, **config):
    algo = DiscreteOCTRLConfig(**{"gamma": GAMMA, "effort": 0} | config).create()
    algo.fit(data, show_progress=False)
    return algo


@cache
def gear_algo():
    """On random gears, with the reward left to the regression. Shared: do not change it."""
    return fitted(gear_data(gear_log(), "r"))


@cache
def optimal_values():
    """Q at `STATES` for each of the `GEARS`, by value iteration on the true plant."""
    grid, gears = np.linspace(-2.5, 2.5, 2001), np.array(GEARS)[:, None]
    values = np.zeros_like(grid)
    for _ in range(200):
        q = reward(grid, gears) + GAMMA * np.interp(step(grid, gears), grid, values)
        values = q.max(0)
    return np.stack([np.interp(STATES[:, 0], grid, row) for row in q], 1)


def regret(gears):
    """The mean loss in Q of taking these at `STATES`."""
    q = optimal_values()
    return float((q.max(1) - q[np.arange(len(q)), np.searchsorted(GEARS, gears)]).mean())


def true_return(policy):
    x, total = STATES[:, 0], 0.0
    for _ in range(STEPS):
        gear = policy(x[:, None])
        x, total = step(x, gear), total + reward(x, gear).mean()
    return total

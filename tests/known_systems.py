"""Small systems with known dynamics, as batched NumPy functions, and logs of them."""

import subprocess
import sys

import numpy as np
import torch
from scipy.linalg import solve_discrete_are

from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.algo.recipe import make_recipe
from octrl_d3rlpy.pipeline.learning import learn
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.signals.transitions import Transitions

#: A formula over x, v and u that uses everything that a formula can.
EVERY_OPERATION = (
    "abs(x) + sign(v) * sqrt(1 + u**2) - exp(-x**2) + log(2 + cos(v)) + sin(x) / (2 + tanh(u))"
    " + tan(x / 4) + wrap(3 * v) + atan2(x, v) + hypot(x, u) + min(x, v) + max(v, u)"
    " + clip(x, -0.5, v) + where(x < v or not u >= 0, +x, v % 0.7) + (x <= u and v > 0)"
    " + (x == v) + (x != u)"
)


def pendulum_step(states, actions):
    angle = np.arctan2(states[:, 1], states[:, 0])
    speed = np.clip(states[:, 2] + 0.05 * (15 * np.sin(angle) + 3 * actions[:, 0]), -8, 8)
    return np.stack([np.cos(angle + 0.05 * speed), np.sin(angle + 0.05 * speed), speed], 1)


def pendulum_reward(states, actions):
    angle = np.arctan2(states[:, 1], states[:, 0])
    return -(angle**2 + 0.1 * states[:, 2] ** 2 + 0.001 * actions[:, 0] ** 2)


def pendulum_starts(count, seed=0, speed=1):
    random = np.random.default_rng(seed)
    angle = random.uniform(-np.pi, np.pi, count)
    return np.stack([np.cos(angle), np.sin(angle), random.uniform(-speed, speed, count)], 1)


def box(count, size, radius=1, seed=0):
    return np.random.default_rng(seed).uniform(-radius, radius, (count, size))


def log(step, reward, starts, length, bound=1, actions=1, ended=None, seed=0):
    """Episodes of uniformly random actions; ``ended`` marks the states that terminate one."""
    random, states, alive, rows = (
        np.random.default_rng(seed),
        starts,
        np.ones(len(starts), bool),
        [],
    )
    for t in range(length):
        taken = random.uniform(-bound, bound, (len(states), actions))
        arrived = step(states, taken)
        done = ended(arrived) if ended else np.zeros(len(states), bool)
        successors = np.where(done[:, None], states, arrived)
        first = np.full(len(states), t == 0)
        rows.append((states, taken, reward(states, taken), successors, done, first, alive))
        states, alive = arrived, alive & ~done
    *columns, kept = (torch.tensor(np.stack(c, 1)).flatten(0, 1) for c in zip(*rows, strict=True))
    return Transitions(*columns)[kept]


def fitted(rows, **config):
    """An algorithm that holds the model of these transitions, as a fit on their episodes would."""
    columns = Columns.default(rows.states.shape[1], rows.actions.shape[1])
    algo = OCTRLConfig(**config).create()
    algo.create_impl((len(columns.state),), len(columns.action))
    algo.impl.model = learn(rows, columns, make_recipe(algo.config, columns, (None, None), "cpu"))
    return algo


def run(step, reward, policy, starts, horizon, gamma=1.0):
    """The return from each start on the true system, and the last states."""
    states, total = starts, np.zeros(len(starts))
    for t in range(horizon):
        actions = policy(torch.tensor(states)).numpy()
        total += gamma**t * reward(states, actions)
        states = step(states, actions)
    return total, states


def nothing(states, actions):
    return np.zeros(len(states))


def effort_and_distance(states, actions):
    return -(states**2).sum(1) - 0.1 * (actions**2).sum(1)


def drifting(states, actions):
    return 0.9 * states + 0.2 * actions[:, :1]


class Linear:
    def __init__(self, states, actions, gamma=0.99):
        self.a = 0.95 * np.eye(states) + box(states, states, 0.1 / states**0.5, seed=1)
        self.b, self.gamma = box(states, actions, 0.2, seed=2), gamma
        a, b, r = gamma**0.5 * self.a, gamma**0.5 * self.b, 0.1 * np.eye(actions)
        self.p = solve_discrete_are(a, b, np.eye(states), r)
        self.gain = -np.linalg.solve(r + b.T @ self.p @ b, b.T @ self.p @ a).T
        rows = log(self.step, effort_and_distance, box(150, states), 10, 8, actions)
        self.settings = Settings(gamma=gamma)
        self.problem = fit_problem(rows, self.settings)

    def step(self, states, actions):
        return states @ self.a.T + actions @ self.b.T

    def value(self, states):
        return -(states @ self.p * states).sum(1)


def python(code, *arguments):
    """Runs code in a fresh process, and returns what it printed."""
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout

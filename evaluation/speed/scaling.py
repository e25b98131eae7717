"""How time and memory grow with the rows of a log."""

from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from d3rlpy.dataset import MDPDataset

from baselines.optimum import step
from octrl_d3rlpy import open_shards

from ..harness.store import Json
from ..plants import loop
from ..plants.catalogue import PLANTS
from ..plants.scenarios import LOG_ROWS
from .timing import Cost, cost_of_fit, growth

_SIZES = (10**5, 10**6, 10**7)
_ROBOT_ROWS = "rows of a 17-state robot, in memory"
#: The row that the manual quotes.
ROBOT_FIT = f"fit of {_SIZES[1]:,} {_ROBOT_ROWS}"
# The robot's logger: the spread of its random gains, and of the noise on its actions.
_GAINS, _NOISE = 0.3, 0.3
# The rows of one of the robot's episodes.
_EPISODE = 1000


def _write_pendulum(path: Path, transitions: int) -> None:
    """Pendulum under random torques, in episodes of 200 transitions."""
    random, writer = np.random.default_rng(0), None
    for first in range(0, transitions // 200, 500):
        angle, speed, rows = random.uniform(-np.pi, np.pi, 500), random.uniform(-1, 1, 500), []
        for _ in range(201):
            torque, state = random.uniform(-2, 2, 500), (np.cos(angle), np.sin(angle), speed)
            angle, speed, reward = step((angle + np.pi) % (2 * np.pi) - np.pi, speed, torque)
            rows.append((first + np.arange(500), *state, torque, reward))
        columns = np.array(rows).transpose(1, 2, 0).reshape(6, -1)
        table = pa.table(list(columns), names=["run", "cos", "sin", "speed", "torque", "reward"])
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    if writer:
        writer.close()


def _from_parquet(path: Path, **columns: Any) -> Cost:
    return cost_of_fit(
        partial(open_shards, path, episode="run", progress=False, **columns), {}, True
    )


def pendulum(folder: Path) -> list[Json]:
    path, costs = folder / "logs.parquet", {}
    for size in _SIZES:
        _write_pendulum(path, size)
        costs[size] = _from_parquet(path, state="cos,sin,speed", action="torque", reward="reward")
    return growth(costs, "Pendulum transitions from Parquet")


def heater(folder: Path) -> list[Json]:
    path, plant, costs = folder / "logs.parquet", PLANTS["heater"], {}
    roles = {"measured": plant.measured, "setpoint": plant.setpoint, "action": plant.action}
    logs = [loop.log("heater", seed) for seed in range(10)]
    for size in _SIZES:
        runs = (logs[copy % len(logs)].assign(run=copy) for copy in range(size // LOG_ROWS))
        pd.concat(runs).to_parquet(path, row_group_size=10**5)
        costs[size] = _from_parquet(path, reward=plant.reward, **roles)
    return growth(costs, "rows with memory from Parquet")


def _write_robot(path: Path, size: int) -> None:
    """HalfCheetah under a noisy linear feedback, which the fit also clones and tries to beat."""
    random, rows = np.random.default_rng(0), np.empty((size, 17 + 6 + 1), np.float32)
    gains = random.normal(0, _GAINS, (17, 6))
    with gymnasium.make("HalfCheetah-v4") as env:
        for first in range(0, size, _EPISODE):
            state, _ = env.reset(seed=first)
            for line in rows[first : first + _EPISODE]:
                action = random.normal(np.tanh(state @ gains), _NOISE).clip(-1, 1)
                line[:17], line[17:-1] = state, action
                state, line[-1], *_ = env.step(action)
    np.save(path, rows)


def _read_robot(path: Path, size: int) -> MDPDataset:
    rows, ends = np.load(path, mmap_mode="r")[:size], np.arange(1, size + 1) % _EPISODE == 0
    states, actions, rewards = (np.array(part) for part in np.split(rows, [17, -1], 1))
    return MDPDataset(states, actions, rewards, np.zeros(size), timeouts=ends)


def robot(folder: Path) -> list[Json]:
    path, sizes = folder / "robot.npy", _SIZES[:2]
    _write_robot(path, max(sizes))
    costs = {size: cost_of_fit(partial(_read_robot, path, size), {}) for size in sizes}
    return growth(costs, _ROBOT_ROWS)

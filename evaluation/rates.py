"""One pendulum, logged and controlled at several rates with the default config.

``python -m evaluation.rates`` writes results/rates.csv and a table in evaluation/ablations.md.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from d3rlpy.dataset import MDPDataset
from numpy.typing import NDArray

from octrl_d3rlpy import OCTRLConfig

from .harness.publish import publish
from .harness.store import RUNS, Json, Store

RATES = (20, 100, 500)
# The rate at which the true pendulum is integrated, the seconds of an episode, and the episodes
# that are logged and that are judged.
_PHYSICS, _SECONDS, _LOGGED, _JUDGED = 500, 10, 40, 200


def episodes(
    policy: Callable[[NDArray], NDArray], rate: int, count: int, seed: int
) -> list[NDArray]:
    """Observations, torques and rewards, each (episodes, rows, ...), under Pendulum-v1's laws."""
    random, rows = np.random.default_rng(seed), []
    angle, speed = random.uniform(-np.pi, np.pi, count), random.uniform(-1, 1, count)
    for _ in range(_SECONDS * rate):
        seen = np.column_stack([np.cos(angle), np.sin(angle), speed])
        torque = policy(seen)[:, 0].clip(-2, 2)
        cost = np.arctan2(seen[:, 1], seen[:, 0]) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
        rows.append((seen, torque[:, None], -cost[:, None]))
        for _ in range(_PHYSICS // rate):
            speed = (speed + (15 * np.sin(angle) + 3 * torque) / _PHYSICS).clip(-8, 8)
            angle = angle + speed / _PHYSICS
    return [np.stack(part, 1) for part in zip(*rows, strict=True)]


def run(rate: int) -> Json:
    random = np.random.default_rng(0)
    logged = episodes(lambda seen: random.uniform(-2, 2, (len(seen), 1)), rate, _LOGGED, seed=1)
    seen, torques, rewards = (part.reshape(-1, part.shape[2]) for part in logged)
    ends = (np.arange(len(seen)) + 1) % (_SECONDS * rate) == 0
    dataset = MDPDataset(seen, torques, rewards, np.zeros(len(seen)), timeouts=ends)
    algo, began = OCTRLConfig().create(), time.process_time()
    algo.fit(dataset)
    seconds = time.process_time() - began
    _, torques, rewards = episodes(algo.predict, rate, _JUDGED, seed=2)
    found = {"reward": float(rewards.mean()), "gamma": algo.gamma, "fit_seconds": seconds}
    return found | {"travel": float(np.abs(np.diff(torques, axis=1)).sum(1).mean())}


def table(rows: pd.DataFrame) -> str:
    lines = [
        "| rate, Hz | rows logged | `algo.gamma` | it looks ahead, s | mean reward "
        "| behind the best | torque's travel in an episode | fit, s |",
        "|--:" * 8 + "|",
    ]
    columns = ["rate", "reward", "gamma", "travel", "fit_seconds"]
    for rate, reward, gamma, travel, seconds in rows[columns].to_numpy():
        lines.append(
            f"| {rate:.0f} | {rate * _SECONDS * _LOGGED:,.0f} | {gamma:g} "
            f"| {1 / (1 - gamma) / rate:.1f} | {reward:.4f} "
            f"| {reward / rows.reward.max() - 1:.1%} | {travel:.1f} | {seconds:.1f} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    rerun, store = parser.parse_args().rerun, Store(RUNS / "rates")
    torch.set_num_threads(1)
    rows = pd.DataFrame(
        {"rate": rate} | store.run({"rate": rate}, partial(run, rate), rerun) for rate in RATES
    )
    publish("rates", rows, table(rows), page="ablations.md")


if __name__ == "__main__":
    main()

"""Checks the intervals and verdicts on the tasks of the task table, with FQE beside them.

``python -m evaluation.intervals`` writes results/intervals.csv and tables in calibration/README.md.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import d3rlpy
import gymnasium
import numpy as np
import pandas as pd
import torch
from d3rlpy.dataset import Episode, ReplayBuffer
from d3rlpy.logging import NoopAdapterFactory
from d3rlpy.ope import FQE, FQEConfig
from numpy.typing import NDArray

from baselines.deep import training_rows
from octrl_d3rlpy import OCTRL
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.ope.verdict import logged_return

from .harness.publish import publish
from .harness.rollouts import rollout_returns
from .harness.store import RUNS, Json, Store
from .tasks.catalogue import TASKS
from .tasks.study import fit

SIZES = (150, 1000, 8000)
PENDULUM = ("pendulum-random", "pendulum-replay")
# The other rows of the task table repeat these tasks' logs and reward.
STUDIED = [name for name in TASKS if name != "pendulum-1000" and not TASKS[name].same_logs_as]
STARTS = 50
FQE_STEPS = 10_000


def _fit(name: str, samples: int, seed: int) -> tuple[OCTRL, ReplayBuffer]:
    dataset = TASKS[name].log(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Scarce data are the point here.
        return fit(TASKS[name], dataset, seed, max_samples=samples), dataset


def _study(name: str, samples: int, seed: int) -> Json:
    task, (algo, _) = TASKS[name], _fit(name, samples, seed)

    def make_env() -> gymnasium.Env:
        env = task.make_env(seed)
        return env if task.reward is None else _Rewarded(env, task.reward)

    env, seeds = make_env(), range(STARTS)
    starts = np.stack([env.reset(seed=start)[0] for start in seeds])
    estimate, verdict = algo.estimate_return(starts, task.horizon), algo.verdict()
    # The verdict is about the logs' own horizon, so the truth is taken there too.
    horizon = min(verdict.horizon, task.horizon)
    truth = {h: rollout_returns(make_env, algo.predict, seeds, h) for h in {horizon, task.horizon}}
    return {
        "true_return": float(truth[task.horizon].mean()),
        "estimate": estimate.mean,
        "low": estimate.low,
        "high": estimate.high,
        "off_support": estimate.off_support,
        "verdict": verdict.level,
        "true_at_logged_horizon": float(truth[horizon].mean()),
        "logged_return": logged_return(algo.model.problem, horizon),
    }


class _Rewarded(gymnasium.Wrapper):
    """Pendulum under a swapped state reward."""

    def __init__(self, env: gymnasium.Env, reward: Callable[[NDArray], NDArray]) -> None:
        super().__init__(env)
        self._reward = reward

    def reset(self, **kwargs: Any) -> tuple[NDArray, dict]:
        self._state, info = self.env.reset(**kwargs)
        return self._state, info

    def step(self, action: NDArray) -> tuple[NDArray, float, bool, bool, dict]:
        reward = float(self._reward(self._state[None])[0] - 0.001 * action[0] ** 2)
        self._state, _, terminated, truncated, info = self.env.step(action)
        return self._state, reward, terminated, truncated, info


def _discounted(name: str, samples: int, seed: int) -> Json:
    """The discounted return over 1000 steps: true, by the world model, and by FQE."""
    algo, dataset = _fit(name, samples, seed)
    rows = training_rows(dataset, samples, seed)
    pairs = torch.stack([rows.states, rows.next_states], 1).float().numpy()
    actions, rewards = (
        c.float().numpy().reshape(-1, 1, 1).repeat(2, 1) for c in (rows.actions, rows.rewards)
    )
    episodes = [Episode(*parts, False) for parts in zip(pairs, actions, rewards, strict=True)]
    d3rlpy.seed(seed)
    fqe = FQE(algo, FQEConfig(learning_rate=1e-3, gamma=algo.gamma))
    quiet: Json = {"logger_adapter": NoopAdapterFactory(), "show_progress": False}
    fqe.fit(LogDataset(episodes), n_steps=FQE_STEPS, n_steps_per_epoch=FQE_STEPS, **quiet)

    envs = [gymnasium.make("Pendulum-v1").unwrapped for _ in range(STARTS)]
    starts = states = np.stack([env.reset(seed=start)[0] for start, env in enumerate(envs)])
    truth = 0.0
    for step in range(1000):
        moves = [env.step(action) for env, action in zip(envs, algo.predict(states), strict=True)]
        states = np.stack([move[0] for move in moves])
        truth += algo.gamma**step * float(np.mean([float(move[1]) for move in moves]))
    return {
        "true_discounted": truth,
        "model_discounted": algo.estimate_return(starts, 1000, gamma=algo.gamma).mean,
        "fqe_discounted": float(fqe.predict_value(starts, algo.predict(starts)).mean()),
    }


def table(rows: pd.DataFrame) -> str:
    rows = rows.assign(
        held=(rows.low <= rows.true_return) & (rows.true_return <= rows.high),
        error=(rows.estimate / rows.true_return - 1).abs(),
        width=(rows.high - rows.low) / rows.true_return.abs(),
        worse=rows.true_at_logged_horizon < rows.logged_return,
        good=rows.verdict == "good",
    )
    lines = [
        "| transitions | fits | interval holds the truth | median error | median width "
        "| called good | worse than the logs | worse, yet called good |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for size, part in [*rows.groupby("samples"), ("all", rows)]:
        lines.append(
            f"| {size} | {len(part)} | {part.held.mean():.0%} | {part.error.median():.1%} "
            f"| {part.width.median():.0%} | {part.good.sum()} | {part.worse.sum()} "
            f"| {(part.worse & part.good).sum()} |"
        )
    lines += [
        "",
        "| task, data | seed | true return | estimate | 90% interval | verdict "
        "| true discounted | our error on it | FQE's error on it |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    shown = rows[(rows.samples == SIZES[-1]) & rows.task.isin([*PENDULUM, "hopper"])]
    for row in shown.to_dict("records"):
        truth, discounted = row.get("true_discounted", np.nan), "| |"
        if np.isfinite(truth):
            errors = (abs(row[f"{by}_discounted"] / truth - 1) for by in ("model", "fqe"))
            discounted = f"{truth:.1f} | " + " | ".join(f"{error:.1%}" for error in errors)
        lines.append(
            f"| {TASKS[row['task']].title} | {row['seed']} | {row['true_return']:.1f} "
            f"| {row['estimate']:.1f} "
            f"| {row['low']:.1f} to {row['high']:.1f} | {row['verdict']} | {discounted} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    rerun, store = parser.parse_args().rerun, Store(RUNS / "intervals")
    torch.set_num_threads(1)
    rows = []
    for name, samples in product(STUDIED, SIZES):
        for seed in range(2 if name in (*PENDULUM, "hopper") else 1):
            run = {"task": name, "samples": samples, "seed": seed}
            row = run | store.run(run, partial(_study, name, samples, seed), rerun)
            if name in PENDULUM and samples == SIZES[-1]:
                row |= store.run(
                    run | {"fqe": FQE_STEPS}, partial(_discounted, name, samples, seed), rerun
                )
            print(row, flush=True)
            rows.append(row)
    results = pd.DataFrame(rows)
    publish("intervals", results, table(results), page="calibration/README.md")


if __name__ == "__main__":
    main()

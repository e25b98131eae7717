"""``python -m evaluation.tasks`` writes results/tasks.csv, and the table in its README.md."""

import argparse
import time
from functools import partial
from typing import Any

import pandas as pd
import torch
from d3rlpy.dataset import Episode, ReplayBuffer
from d3rlpy.logging import NoopAdapterFactory
from numpy.typing import NDArray

from baselines.deep import train_baseline
from octrl_d3rlpy import OCTRL, OCTRLConfig
from octrl_d3rlpy.data.episodes import LogDataset, columns_of

from ..harness import back_ends
from ..harness.pages import markdown_table
from ..harness.publish import publish, with_baselines
from ..harness.rollouts import Policy
from ..harness.store import RUNS, Json, Store
from .catalogue import TASKS, Task, relabelled

IQL_STEPS = 10_000


def fit(task: Task, dataset: ReplayBuffer, seed: int, **overrides: Any) -> OCTRL:
    algo = OCTRLConfig(seed=seed, **task.config | overrides).create()
    algo.fit(dataset, n_steps=1, logger_adapter=NoopAdapterFactory(), show_progress=False)
    return algo.with_reward(task.reward) if task.reward else algo


def run_octrl(task: Task, seed: int) -> Json:
    dataset, start = task.log(seed), time.process_time()
    algo = fit(task, dataset, seed)
    seconds = time.process_time() - start
    figure = task.judge(algo.predict, seed)
    result = {"figure": figure, "fit_seconds": seconds, "basis": algo.choices["value_basis"]}
    return result if seed else result | back_ends.on_episodes(algo, partial(task.make_env, seed))


def train_iql(
    dataset: ReplayBuffer, seed: int, max_samples: int | None = None
) -> tuple[Policy, float]:
    """IQL's policy and CPU time. It gets what OCTRL does: those rows, and angles as cos and sin."""
    columns = columns_of(dataset)

    def embed(states: NDArray) -> NDArray:
        return columns.embed(torch.as_tensor(states)).numpy()

    embedded = LogDataset(
        [
            Episode(embed(e.observations), e.actions, e.rewards, e.terminated)
            for e in dataset.episodes
        ]
    )
    start = time.process_time()
    algo = train_baseline("iql", embedded, IQL_STEPS, seed=seed, max_samples=max_samples)
    return lambda states: algo.predict(embed(states)), time.process_time() - start


def _iql(task: Task, seed: int) -> Json:
    dataset = relabelled(task.log(seed), task.reward) if task.reward else task.log(seed)
    policy, seconds = train_iql(dataset, seed, task.config.get("max_samples"))
    return {"figure": task.judge(policy, seed), "fit_seconds": seconds}


def _logger(task: Task, seed: int) -> Json:
    assert task.logger
    return {"figure": task.judge(task.logger, seed), "fit_seconds": 0.0}


_METHODS = {"octrl": run_octrl, "iql": _iql, "logger": _logger}


def _runs() -> list[Json]:
    runs: list[Json] = []
    for name, task in TASKS.items():
        runs += [{"task": name, "method": "octrl", "seed": seed} for seed in range(task.seeds)]
        if task.same_logs_as is None:
            runs.append({"task": name, "method": "iql", "seed": 0})
        if task.logger:
            runs.append({"task": name, "method": "logger", "seed": 0})
    return runs


def figures(results: pd.DataFrame, name: str) -> pd.Series:
    """Each method's mean on a task. A baseline's may be that of a task with the same logs."""
    source = results.method.map(
        lambda m: name if m == "octrl" else TASKS[name].same_logs_as or name
    )
    return results[results.task == source].groupby("method").figure.mean()


def table(results: pd.DataFrame) -> str:
    """One row a task."""
    lines = []
    for name, task in TASKS.items():
        ours = results[(results.task == name) & (results.method == "octrl")]
        if ours.empty:
            continue
        means = figures(results, name)
        worst = ours.figure.max() if task.lower_is_better else ours.figure.min()
        cells = [task.title, task.figure, f"{means['octrl']:.4g}", f"{worst:.4g}"]
        cells += [f"{ours.fit_seconds.max():.1f}", ", ".join(sorted(set(ours.basis)))]
        cells += [f"{means['iql']:.4g}" if "iql" in means else "not run"]
        lines.append([*cells, f"{means['logger']:.4g}" if "logger" in means else ""])
    header = ["task, data", "figure", "OCTRL, mean", "worst seed", "fit, s", "basis"]
    return markdown_table([*header, "IQL", "logging controller"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=list(_METHODS), default=list(_METHODS))
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    args = parser.parse_args()
    torch.set_num_threads(1)
    store = Store(RUNS / "tasks")
    for run in _runs():
        if run["task"] in args.tasks and run["method"] in args.methods:
            compute = partial(_METHODS[run["method"]], TASKS[run["task"]], run["seed"])
            print(run, store.run(run, compute, args.rerun), flush=True)
    results = pd.DataFrame(run | store.load(run)["result"] for run in _runs() if run in store)
    results = with_baselines("tasks", results)
    publish("tasks", results, table(results), page="tasks/README.md")

"""DeepMind Control from random logs: writes results/control_suite.csv and its README.md's table.

Each run has a process and a thread of its own, and is timed by its CPU time.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import torch

from octrl_d3rlpy import OCTRLConfig

from ..harness import back_ends
from ..harness.pages import markdown_table, tally
from ..harness.publish import publish, with_baselines
from ..harness.rollouts import Policy, rollout_returns
from ..harness.store import RUNS, Json, Store, peak_memory_mb
from ..tasks.study import train_iql
from .catalogue import TASKS
from .environments import make_env, random_log

_SEEDS, _EPISODES = range(3), range(30)


def _mean_return(task: str, policy: Policy) -> float:
    return float(rollout_returns(partial(make_env, task), policy, _EPISODES).mean())


def run_octrl(task: str, seed: int) -> Json:
    log, algo = random_log(task, seed, TASKS[task].angles), OCTRLConfig(seed=seed).create()
    start = time.process_time()
    algo.fit(log, show_progress=False)
    seconds, verdict = time.process_time() - start, algo.verdict()
    memory = peak_memory_mb()
    return {
        "return": _mean_return(task, algo.predict),
        "logs_return": np.mean([float(episode.compute_return()) for episode in log.episodes]),
        "predicted": verdict.estimate.mean,
        "verdict": verdict.level,
        "needs_effort": verdict.needs_effort,
        "model": "network" if algo.choices["network"] else "kernel",
        "basis": algo.choices["value_basis"],
        "fit_seconds": seconds,
        "peak_mb": memory,
    } | ({} if seed else back_ends.on_episodes(algo, partial(make_env, task)))


def _iql(task: str, seed: int) -> Json:
    policy, seconds = train_iql(random_log(task, seed, TASKS[task].angles), seed)
    return {"return": _mean_return(task, policy), "fit_seconds": seconds}


_METHODS = {"octrl": run_octrl, "iql": _iql}


def _runs() -> list[Json]:
    runs = [("octrl", task, seed) for seed in _SEEDS for task in TASKS]
    runs += [("iql", task, 0) for task in TASKS]
    return [{"task": task, "method": method, "seed": seed} for method, task, seed in runs]


def _compute(run: Json, store: Store) -> None:
    torch.set_num_threads(1)
    store.save(run, result := _METHODS[run["method"]](run["task"], run["seed"]))
    print(run, result, flush=True)


def _published(task: str) -> Json:
    return {
        f"{method}_{steps}": figure
        for method in ("td_mpc2", "sac")
        for steps, figure in zip(("100k", "1m"), getattr(TASKS[task], method) or (), strict=False)
    }


def table(results: pd.DataFrame) -> str:
    """One row a task. A prediction is shown only if it is of a whole episode, as the return is."""
    lines = []
    for name, ours in results[results.method == "octrl"].groupby("task", sort=False):
        task, returns = TASKS[str(name)], ours["return"]
        iql = results[(results.task == name) & (results.method == "iql")]["return"]
        lines.append(
            [
                str(name),
                *(f"{x:.0f}" for x in (ours.logs_return.mean(), returns.mean(), returns.min())),
                f"{ours.predicted.mean():.0f}" if task.in_suite else "",
                tally(ours.verdict),
                *(f"{x:.0f}" for x in (ours.fit_seconds.max(), ours.peak_mb.max())),
                f"{iql.mean():.0f}" if len(iql) else "not run",
                *("{} / {}".format(*pair) if pair else "" for pair in (task.td_mpc2, task.sac)),
            ]
        )
    header = ["task", "logs", "OCTRL, mean", "worst seed", "predicted", "verdicts", "fit, s"]
    return markdown_table([*header, "peak, MB", "IQL", "TD-MPC2", "SAC"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=list(_METHODS), default=list(_METHODS))
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time (default: 2)")
    args, store = parser.parse_args(), Store(RUNS / "control_suite")
    asked = [r for r in _runs() if r["task"] in args.tasks and r["method"] in args.methods]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.jobs, context, max_tasks_per_child=1) as pool:
        due = [run for run in asked if args.rerun or run not in store]
        list(pool.map(partial(_compute, store=store), due))
    results = pd.DataFrame(
        run | store.load(run)["result"] | _published(run["task"]) for run in _runs() if run in store
    )
    results = with_baselines("control_suite", results)
    publish("control_suite", results, table(results), page="control_suite/README.md")

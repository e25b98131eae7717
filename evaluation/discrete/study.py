"""``python -m evaluation.discrete`` writes two files in results/, and its README.md's tables."""

import argparse
import time
from functools import partial

import pandas as pd
import torch

from baselines.discrete import CONFIGS, train_discrete
from octrl_d3rlpy import DiscreteOCTRLConfig

from ..harness.pages import markdown_table, tally
from ..harness.publish import publish, with_baselines
from ..harness.store import RUNS, Json, Store
from . import house
from .catalogue import TASKS, Task

SEEDS = (0, 1, 2)
_METHODS = ("octrl", *CONFIGS)
_ROWS = (*TASKS, "house")


def run_octrl(task: Task, seed: int) -> Json:
    dataset, start = task.log(seed), time.process_time()
    algo = DiscreteOCTRLConfig(seed=seed).create()
    algo.fit(dataset, show_progress=False)
    seconds, verdict = time.process_time() - start, algo.verdict()
    returns = [float(episode.compute_return()) for episode in dataset.episodes[:-1]]
    return {
        "return": task.judge(algo.predict, seed),
        "fit_seconds": seconds,
        "logged": sum(returns) / len(returns),
        "policy": algo.choices["policy"],
        "verdict": verdict.level,
    }


def run_baseline(name: str, task: Task, seed: int, seconds: float) -> Json:
    dataset, start = task.log(seed), time.process_time()
    algo = train_discrete(name, dataset, seconds, seed)
    seconds = time.process_time() - start
    return {
        "return": task.judge(algo.predict, seed),
        "fit_seconds": seconds,
        "steps": algo.grad_step,
    }


def table(results: pd.DataFrame) -> str:
    """One row a task, with a return for each seed."""

    def by_seed(runs: pd.DataFrame) -> str:
        return ", ".join(f"{figure:.0f}" for figure in runs["return"]) or "not run"

    lines = []
    for name, task in TASKS.items():
        runs = results[results.task == name]
        if (ours := runs[runs.method == "octrl"]).empty:
            continue
        lines.append(
            [
                f"{task.env}, {task.transitions:,} {task.data}",
                f"{ours.logged.mean():.0f}",
                by_seed(ours),
                f"{ours.fit_seconds.max():.0f}",
                tally(ours.policy),
                tally(ours.verdict),
                *(by_seed(runs[runs.method == method]) for method in CONFIGS),
            ]
        )
    header = ["task, log", "the log", "OCTRL, by seed", "fit, s", "policies", "verdicts"]
    return markdown_table([*header, *CONFIGS], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", choices=_ROWS, default=_ROWS)
    parser.add_argument("--methods", nargs="*", choices=_METHODS, default=_METHODS)
    parser.add_argument("--baseline-seeds", nargs="+", type=int, choices=SEEDS, default=SEEDS[:1])
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    args = parser.parse_args()
    torch.set_num_threads(1)
    store = Store(RUNS / "discrete")
    if "house" in args.tasks:
        seeds = {name: SEEDS if name == "octrl" else args.baseline_seeds for name in args.methods}
        house.study(store, SEEDS, seeds, args.rerun)
    if not TASKS.keys() & args.tasks:
        return
    runs: list[Json] = [
        {"task": name, "method": method, "seed": seed}
        for method in _METHODS
        for name in TASKS
        for seed in SEEDS
    ]
    for run in runs:
        task, method, seed = TASKS[run["task"]], run["method"], run["seed"]
        if run["task"] not in args.tasks or method not in args.methods:
            continue
        ours = partial(run_octrl, task, seed)
        if method == "octrl":
            print(run, store.run(run, ours, args.rerun), flush=True)
        elif seed in args.baseline_seeds:
            seconds = store.run(run | {"method": "octrl"}, ours)["fit_seconds"]
            is_short = run in store and store.load(run)["result"]["fit_seconds"] < seconds
            theirs = partial(run_baseline, method, task, seed, seconds)
            print(run, store.run(run, theirs, args.rerun or is_short), flush=True)
    results = pd.DataFrame(run | store.load(run)["result"] for run in runs if run in store)
    results = with_baselines("discrete", results)
    publish("discrete", results, table(results), page="discrete/README.md")

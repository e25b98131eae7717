"""Logs of competent policies: writes results/offline.csv and the tables in its README.md.

Each run has a process and a thread of its own, and is timed by its CPU time. Several of these
commands may run at once: each takes the runs that no other has.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd
import torch

from ..harness.publish import publish, with_baselines
from ..harness.store import RUNS, Json, Store
from .catalogue import TASKS
from .runs import BASELINES, run_baseline, run_octrl
from .tables import SEEDS, table

# The fewest steps of a baseline, however quick our fit was.
_MIN_STEPS = 1000
_METHODS = ("octrl", *BASELINES)


def _runs(tasks: Iterable[str], methods: Iterable[str], seeds: Sequence[int]) -> list[Json]:
    """A baseline always has the first published seed."""
    return [
        {"task": task, "method": method, "seed": seed}
        for task in tasks
        for method in methods
        for seed in (seeds if method == "octrl" else SEEDS[:1])
    ]


def _rows(store: Store, runs: Iterable[Json]) -> list[Json]:
    return [run | store.load(run)["result"] for run in runs if run in store]


def _compute(run: Json, seconds: float, steps: int) -> Json:
    torch.set_num_threads(1)
    task = TASKS[run["task"]]
    if run["method"] == "octrl":
        return run_octrl(task, run["seed"])
    return run_baseline(task, run["method"], run["seed"], seconds, steps)


def _in_own_process(run: Json, seconds: float = 0, steps: int = 0) -> Json:
    """So that the peak of memory is this run's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_compute, run, seconds, steps).result()


def _fit(store: Store, run: Json) -> Json | None:
    return None if run in store else _in_own_process(run)


def _train(store: Store, args: argparse.Namespace, run: Json) -> Json | None:
    """Trains a baseline, unless it has already had the time and the steps that are now its due."""
    fits = _rows(store, _runs([run["task"]], ["octrl"], [*SEEDS, *args.seeds]))
    if not fits and args.seconds is None:
        print(f"Left out {run}: no fit of OCTRL sets its time. Run one, or give --seconds.")
        return None
    seconds = max([args.seconds or 0, *(fit["fit_seconds"] for fit in fits)])
    if any(r["fit_seconds"] >= seconds and r["steps"] >= args.steps for r in _rows(store, [run])):
        return None
    return _in_own_process(run, seconds, args.steps)


def _report(store: Store, seeds: Sequence[int]) -> None:
    """Publishes every finished run; or only prints, if any seed is not a published one."""
    if not set(seeds) <= set(SEEDS):
        print(table(pd.DataFrame(_rows(store, _runs(TASKS, _METHODS, seeds))), seeds))
        return
    # The rows are read under the claim, so that the last process to write has seen them all.
    with store.claim({"publishing": True}, wait=True):
        if rows := _rows(store, _runs(TASKS, _METHODS, SEEDS)):
            results = with_baselines("offline", pd.DataFrame(rows))
            publish("offline", results, table(results), page="offline/README.md")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    add("--methods", nargs="*", choices=_METHODS, default=_METHODS, help="none: only publish")
    add("--seeds", nargs="+", type=int, default=SEEDS, help=f"only {SEEDS} are published")
    add("--seconds", type=float, help="the least CPU time of a baseline, before any fit of OCTRL")
    add("--steps", type=int, default=_MIN_STEPS, help="a baseline's fewest (default: %(default)s)")
    add("--rerun", action="store_true", help="first discard the chosen runs that are finished")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    args, store = _parser().parse_args(arguments), Store(RUNS / "offline")
    obstacles = {name: why for name, task in TASKS.items() if (why := task.obstacle())}
    for name in args.tasks:
        if name in obstacles:
            print(f"Left out {name}: {obstacles[name]}. See evaluation/README.md.", flush=True)
    runs = _runs([name for name in args.tasks if name not in obstacles], args.methods, args.seeds)
    if args.rerun:
        for run in runs:
            store.retire(run)
    fits = [run for run in runs if run["method"] == "octrl"]
    failed = store.share_out(fits, partial(_fit, store))
    failed += store.share_out([r for r in runs if r not in fits], partial(_train, store, args))
    _report(store, sorted(set(args.seeds)))
    if failed:
        sys.exit(f"These runs failed, and are missing from the results: {failed}")

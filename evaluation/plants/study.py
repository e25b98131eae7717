"""``python -m evaluation.plants`` writes results/plants.csv, and the tables in its README.md.

It also runs the rows of `running`.
Several of these commands may run at once: each takes the runs that no other has.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd
import torch

from octrl_d3rlpy import DivergenceError

from ..harness.publish import publish, with_baselines
from ..harness.store import RUNS, Json, Store
from . import control, free_runs, pendulum, running
from .catalogue import PLANTS
from .recordings import RECORDINGS
from .tables import FEW_SEEDS, METHODS, REPORT_SEEDS, TITLES, report, seeds_of
from .tuning import tuning_run

# The methods of which one run serves every seed.
_UNSEEDED = ("arx", "optimum")


def methods(row: str) -> dict[str, Callable[[str, int], Json]]:
    if row in RECORDINGS:
        return {"arx": free_runs.run_arx, "octrl": free_runs.run_octrl}
    if row in pendulum.PENDULUMS:
        return {"optimum": pendulum.run_optimum, "octrl": pendulum.run_octrl}
    limited: Json = {"true-mpc": control.run_true_mpc} if PLANTS[row].limits else {}
    rivals = {"logger": control.run_logger, "pid": control.run_pid, **limited}
    return rivals | {"octrl": control.run_octrl}


def _runs(rows: Sequence[str], seeds: Sequence[int]) -> list[Json]:
    return [
        {"row": row, "method": method, "seed": seed}
        for row in rows
        for method in methods(row)
        for seed in seeds_of(row, method, seeds)
    ]


def _store(method: str) -> Store:
    return Store(RUNS / "plants" / ("octrl" if method == "octrl" else "baselines"))


def _key(run: Json) -> Json:
    return run | {"seed": 0} if run["method"] in _UNSEEDED else run


def _compute(store: Store, run: Json) -> Json | None:
    """A divergence of OCTRL is a result; a baseline's is an error."""
    if run in store:
        return None
    try:
        return methods(run["row"])[run["method"]](run["row"], run["seed"])
    except (DivergenceError, FloatingPointError) as error:
        if run["method"] != "octrl":
            raise
        return {"failure": str(error)}


def collect(rows: Sequence[str], seeds: Sequence[int]) -> pd.DataFrame:
    """The finished runs."""
    records = [
        run | store.load(_key(run))["result"]
        for run in _runs(rows, seeds)
        if _key(run) in (store := _store(run["method"]))
    ]
    return pd.DataFrame(records, columns=None if records else ["row", "method", "seed"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    rows, every = [*TITLES, *running.PREVIEWS], [*METHODS, *running.METHODS]
    add("--rows", nargs="+", choices=rows, default=rows)
    add("--methods", nargs="*", choices=every, default=every)
    add("--seeds", nargs="+", type=int, default=REPORT_SEEDS, help="others are only printed")
    add("--rerun", action="store_true", help="first discard the chosen runs that are finished")
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    seeds, rows = sorted(set(args.seeds)), [row for row in args.rows if row in TITLES]
    # Seed by seed, so that an interrupted study has seen every row.
    runs = sorted(map(_key, _runs(rows, seeds)), key=lambda run: run["seed"])
    chosen = {m: [run for run in runs if run["method"] == m] for m in METHODS if m in args.methods}
    if args.rerun:
        for method, own in chosen.items():
            for run in own + [tuning_run(r["row"]) for r in own if method == "pid"]:
                _store(method).retire(run)
    failed = []
    for method, own in chosen.items():
        failed += _store(method).share_out(own, partial(_compute, _store(method)))
    if seeds == REPORT_SEEDS:
        # The rows are read under the claim, so that the last process to write has seen them all.
        with _store("octrl").claim({"publishing": True}, wait=True):
            results = with_baselines("plants", collect(list(TITLES), seeds))
            publish("plants", results, report(results, seeds), page="plants/README.md")
    else:
        print(report(collect(rows, seeds), seeds))
    chosen_parts = args.rows, args.methods, seeds[:FEW_SEEDS]
    failed += running.study(*chosen_parts, args.rerun, publishes=seeds == REPORT_SEEDS)
    if failed:
        sys.exit(f"These runs failed, and are missing from the results: {failed}")

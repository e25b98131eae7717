"""The plant table: ``python -m evaluation.plants`` writes results/plants.csv and docs/plants.md."""

import argparse
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch

from octrl_d3rlpy import DivergenceError

from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store
from . import control, free_runs, pendulum
from .catalogue import PLANTS
from .recordings import RECORDINGS
from .tables import METHODS, TITLES, figure_table, target_table

REPORT_SEEDS = [0, 1, 2]
_UNSEEDED = ("arx", "optimum")  # One run serves every seed.


def methods(row: str) -> dict[str, Callable[[str, int], Json]]:
    if row in RECORDINGS:
        return {"arx": free_runs.run_arx, "octrl": free_runs.run_octrl}
    if row in pendulum.PENDULUMS:
        return {"optimum": pendulum.run_optimum, "octrl": pendulum.run_octrl}
    rivals: Json = {"pid": control.run_pid, "sippy-mpc": control.run_sippy_mpc}
    if PLANTS[row].limits:
        ignoring = partial(control.run_true_mpc, constrained=False)
        rivals = {"unconstrained": ignoring, "true-mpc": control.run_true_mpc}
    return {"logger": control.run_logger, **rivals, "octrl": control.run_octrl}


def _compute(row: str, method: str, seed: int) -> Json:
    """A divergence of OCTRL is a result, and misses every target; a baseline's is an error."""
    try:
        return methods(row)[method](row, seed)
    except (DivergenceError, FloatingPointError) as error:
        if method != "octrl":
            raise
        return {"failure": str(error)}


def _locate(row: str, method: str, seed: int) -> tuple[Store, Json]:
    store = Store(RUNS / "plants" / ("octrl" if method == "octrl" else "baselines"))
    return store, {"row": row, "method": method, "seed": 0 if method in _UNSEEDED else seed}


def collect(rows: list[str], seeds: list[int]) -> pd.DataFrame:
    """The finished runs."""
    records = []
    for row, method, seed in ((r, m, s) for r in rows for m in methods(r) for s in seeds):
        store, run = _locate(row, method, seed)
        if run in store:
            records.append(run | {"seed": seed} | store.load(run)["result"])
    return pd.DataFrame(records, columns=None if records else ["row", "method", "seed"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(TITLES), default=list(TITLES))
    parser.add_argument("--methods", nargs="*", choices=list(METHODS), default=list(METHODS))
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=REPORT_SEEDS, help="others are only printed"
    )
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    args = parser.parse_args()
    torch.set_num_threads(1)
    seeds = sorted(set(args.seeds))
    for row, method, seed in ((r, m, s) for s in seeds for r in args.rows for m in methods(r)):
        if method in args.methods:
            store, run = _locate(row, method, seed)
            print(run, store.run(run, partial(_compute, **run), args.rerun), flush=True)
    results = collect(list(TITLES) if seeds == REPORT_SEEDS else args.rows, seeds)
    table = f"{target_table(results, seeds)}\n\n{figure_table(results)}"
    if seeds == REPORT_SEEDS:
        publish("plants", results, table, page="plants.md")
    else:
        print(table)

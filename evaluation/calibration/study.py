"""Checks the verdict and its interval on random plants, against the truth.

``python -m evaluation.calibration`` writes results/calibration.csv and a table in its README.md.
Other seeds than the reported ones are for development, and only print the table. So does a subset,
until every reported case has been run.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store
from .cases import FIRST_HARD_SEED, HARDSHIPS, Case
from .trial import run

#: The published seeds: cases without a hardship, and then twenty with each.
REPORTED = (*range(1000, 1310), *range(FIRST_HARD_SEED, FIRST_HARD_SEED + 20 * len(HARDSHIPS)))
#: A policy clearly beats its logs if it earns this share of their return more.
CLEARLY = 0.2
#: Widths are taken from this many transitions up.
AMPLE = 1000
#: The cases that ``--only`` can choose.
SUBSETS: dict[str, Callable[[Case], bool]] = {
    "hard": lambda case: bool(case.hardship),
    "planner": lambda case: case.asks_for_planner,
}


def scored(rows: pd.DataFrame) -> pd.DataFrame:
    """The fits that were not refused, with how each turned out."""
    rows = rows[rows.verdict != "refused"]
    gain, promised = rows.true - rows.logs, rows.estimate - rows.logs_as_stated
    cases = [Case.draw(seed) for seed in rows.seed]
    best = rows.horizon * [case.best_reward for case in cases]
    return rows.assign(
        hardship=[case.hardship for case in cases],
        runaway=~(best - rows.true <= 2 * (best - rows.logs)),
        good=rows.verdict == "good",
        worse=gain < 0,
        short=gain < (promised / 2).clip(lower=0),
        winner=gain > CLEARLY * rows.logs.abs(),
        held=rows.true.between(rows.low, rows.high),
        new_held=rows.new_true.between(rows.new_low, rows.new_high),
        width=((rows.high - rows.low) / rows.true.abs()).where(rows.transitions >= AMPLE),
    )


def table(results: pd.DataFrame) -> str:
    rows = scored(results)
    groups = {
        "**all**": rows.seed >= 0,
        f"under {AMPLE} transitions": rows.transitions < AMPLE,
        "nonlinear": rows.nonlinear,
        "dead time": rows.dead_time > 0,
        "hidden state": rows.hidden_state,
        "noise": rows.noise,
        "logged under feedback": rows.feedback,
        "set-points": rows.setpoints,
        "drift": rows.drift.isin(["gain", "load"]),
        "described wrongly": rows.misdescribed,
        "no hardship": rows.hardship == "",
        **{hardship: rows.hardship == hardship for hardship in HARDSHIPS},
        "a feedback law": rows.policy == "feedback law",
        "a planner": rows.policy == "planner",
    }
    lines = [
        "| plants | fits | worse than the logs | over twice their cost | called good | wrongly "
        "| clear winners | of those, called good | interval holds | median width "
        "| holds from new starts |",
        "|---" + "|--:" * 10 + "|",
    ]
    for name, chosen in groups.items():
        if (part := rows[chosen]).empty:
            continue
        found = f"{part.good[part.winner].mean():.0%}" if part.winner.any() else ""
        width = f"{part.width.median():.0%}" if part.width.notna().any() else ""
        lines.append(
            f"| {name} | {len(part)} | {part.worse.sum()} | {part.runaway.sum()} "
            f"| {part.good.sum()} | {(part.good & part.short).sum()} "
            f"| {part.winner.sum()} | {found} | {part.held.mean():.0%} | {width} "
            f"| {part.new_held.mean():.0%} |"
        )
    lines += ["", f"The fit refused {len(results) - len(rows)} of the {len(results)} logs."]
    return "\n".join(lines)


def _run(store: Store, rerun: bool, seed: int) -> Json:
    row = store.run({"seed": seed}, partial(run, seed), rerun)
    print(seed, row["verdict"], flush=True)
    return row


def chosen_seeds(seeds: Sequence[int], only: str | None) -> list[int]:
    return [seed for seed in seeds if only is None or SUBSETS[only](Case.draw(seed))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    hard = f"those from {FIRST_HARD_SEED} have hardships (default: the reported ones)"
    add("--seeds", nargs=2, type=int, metavar=("FIRST", "END"), help=hard)
    add("--only", choices=list(SUBSETS), help="the cases with a hardship, or those with a planner")
    add("--workers", type=int, default=os.cpu_count(), help="default: all cores")
    add("--rerun", action="store_true", help="also repeat finished runs")
    args, store = parser.parse_args(), Store(RUNS / "calibration")
    if not (seeds := chosen_seeds(range(*args.seeds) if args.seeds else REPORTED, args.only)):
        parser.error("No case is both among those seeds and of that kind.")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # For the workers.
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        results = pd.DataFrame(list(pool.map(partial(_run, store, args.rerun), seeds)))
    if args.seeds or not all({"seed": seed} in store for seed in REPORTED):
        print(table(results))
    else:
        results = pd.DataFrame([store.load({"seed": seed})["result"] for seed in REPORTED])
        publish("calibration", results, table(results), page="calibration/README.md")

"""Checks the verdict and its interval on random plants, against the truth.

``python -m evaluation.calibration`` writes results/calibration.csv and a table in the docs.
Other seeds than the reported ones are for development, and only print the table.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store

REPORTED = (1000, 1310)
#: A policy clearly beats its logs if it earns this share of their return more.
CLEARLY = 0.2
#: Widths are taken from this many transitions up.
AMPLE = 1000


def scored(rows: pd.DataFrame) -> pd.DataFrame:
    """The fits that were not refused, with how each turned out."""
    rows = rows[rows.verdict != "refused"]
    gain, promised = rows.true - rows.logs, rows.estimate - rows.logs_as_stated
    return rows.assign(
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
        "a feedback law": rows.policy == "feedback law",
        "a planner": rows.policy == "planner",
    }
    lines = [
        "| plants | fits | worse than the logs | called good | wrongly | clear winners "
        "| of those, called good | interval holds | median width | holds from new starts |",
        "|---" + "|--:" * 9 + "|",
    ]
    for name, chosen in groups.items():
        part = rows[chosen]
        width = f"{part.width.median():.0%}" if part.width.notna().any() else ""
        lines.append(
            f"| {name} | {len(part)} | {part.worse.sum()} | {part.good.sum()} "
            f"| {(part.good & part.short).sum()} | {part.winner.sum()} "
            f"| {part.good[part.winner].mean():.0%} | {part.held.mean():.0%} | {width} "
            f"| {part.new_held.mean():.0%} |"
        )
    lines += ["", f"The fit refused {len(results) - len(rows)} of the {len(results)} logs."]
    return "\n".join(lines)


def _run(rerun: bool, seed: int) -> Json:
    from .trial import run  # Only the workers need torch, and they start with one thread.

    row = Store(RUNS / "calibration").run({"seed": seed}, partial(run, seed), rerun)
    print(seed, row["verdict"], flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=REPORTED, metavar=("FIRST", "END"))
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="default: all cores")
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        results = pd.DataFrame(list(pool.map(partial(_run, args.rerun), range(*args.seeds))))
    if tuple(args.seeds) == REPORTED:
        publish("calibration", results, table(results), page="calibration.md")
    else:
        print(table(results))

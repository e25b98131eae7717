"""Speed and memory: writes results/speed.csv and fit_times.csv, and their tables.

Run it on an idle machine. Finished parts are kept, so it resumes.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from ..harness.pages import markdown_table
from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store
from . import hard_tasks, pendulum, planner, scaling
from .timing import in_fresh_process

PAGE = "speed/README.md"
_PARTS: dict[str, Callable[[Path], list[Json]]] = {
    "pendulum": pendulum.in_memory,
    "dense": pendulum.against_dense,
    "planner": planner.with_memory,
    "long-pendulum": scaling.pendulum,
    "long-heater": scaling.heater,
    "long-robot": scaling.robot,
}


def table(rows: pd.DataFrame) -> str:
    def shown(value: float, unit: str) -> str:
        return f"{value:.{0 if value >= 100 else 2}f} {unit}"

    cells = [
        (
            r["work"],
            shown(r["ours"], r["unit"]),
            r["beside"],
            shown(r["peer"], r["unit"]),
            f"{r['ratio']:.3g}",
        )
        for r in rows.to_dict("records")
    ]
    return markdown_table(["work", "ours", "beside", "peer", "ratio"], cells)


def _measure(name: str) -> Json:
    if name in hard_tasks.TASKS:
        return in_fresh_process(hard_tasks.measure, name)
    with tempfile.TemporaryDirectory() as folder:
        return {"rows": _PARTS[name](Path(folder))}


def main() -> None:
    names, store = [*_PARTS, *hard_tasks.TASKS], Store(RUNS / "speed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="PART", help="of %(choices)s"
    )
    parser.add_argument("--rerun", action="store_true", help="also repeat finished parts")
    args = parser.parse_args()
    for name in args.only:
        if name in hard_tasks.TASKS and (why := hard_tasks.TASKS[name].obstacle()):
            print(f"Left out {name}, since {why}. See evaluation/README.md.")
            continue
        print(name, store.run({"part": name}, partial(_measure, name), args.rerun), flush=True)

    def results(parts: Iterable[str]) -> dict[str, Json]:
        """Of all of them; or of none, since a table with gaps would replace a whole one."""
        if missing := [name for name in parts if {"part": name} not in store]:
            print(f"A table is left as it was, until these have run: {', '.join(missing)}.")
            return {}
        return {name: store.load({"part": name})["result"] for name in parts}

    if found := results(_PARTS):
        rows = pd.DataFrame(r | {"part": name} for name in found for r in found[name]["rows"])
        publish("speed", rows, table(rows), PAGE)
    if found := results(hard_tasks.TASKS):
        rows = pd.DataFrame({"task": name} | result for name, result in found.items())
        publish("fit_times", rows, hard_tasks.table(rows), PAGE)

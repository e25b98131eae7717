"""Switches off each part of the default method in turn, on a task where it should matter.

``python -m evaluation.ablations`` writes results/ablations.csv and the table in
evaluation/ablations.md.
"""

import argparse
from dataclasses import replace
from functools import partial

import pandas as pd
import torch

from .harness.publish import publish
from .harness.store import RUNS, Json, Store
from .tasks.catalogue import TASKS
from .tasks.study import run_octrl

ABLATIONS: list[tuple[str, str, Json]] = [
    ("local basis", "pendulum-random", {"value_basis": "smooth"}),
    ("fine nodes", "pendulum-random", {"value_nodes": 2000}),
    ("kernel basis on closed-loop nodes", "motor", {"value_basis": "quadratic"}),
    ("quadratic basis alone, where it suffices", "linear-2", {"value_basis": "local"}),
    ("tuned width and ridge", "pendulum-noise", {"length_scale": 0.25, "ridge": 1e-7}),
    ("learned metric", "pendulum-random", {"metric_rounds": 0, "reward_metric_rounds": 0}),
    ("projection on the data's surface", "pendulum-noise", {"surface": False}),
    ("down-weighting of outliers", "hardware", {"robust": False}),
    ("preference for a constant gain", "hardware", {"gain_variation": 1.0}),
    ("reward on arrival", "motor", {"reward_on_arrival": False}),
    ("pessimism", "pendulum-replay", {"pessimism": 0.0}),
]


def table(rows: pd.DataFrame) -> str:
    """The rows of results/ablations.csv as Markdown."""
    pins = {part: pinned for part, _, pinned in ABLATIONS}
    lines = [
        "| part | switched off by pinning | task | figure | with | without |",
        "|---" * 6 + "|",
    ]
    for part, name, on, off in rows[["part", "task", "with", "without"]].to_numpy():
        pinned = ", ".join(f"`{key}={value!r}`" for key, value in pins[part].items())
        task = TASKS[name]
        lines.append(f"| {part} | {pinned} | {task.title} | {task.figure} | {on:.4g} | {off:.4g} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rerun", action="store_true", help="also repeat finished runs")
    rerun, rows = parser.parse_args().rerun, []
    torch.set_num_threads(1)
    for part, name, pins in ABLATIONS:
        task = TASKS[name]
        without = replace(task, config=task.config | {"pinned": pins})
        usual = {"task": name, "method": "octrl", "seed": 0}
        on = Store(RUNS / "tasks").run(usual, partial(run_octrl, task, 0))["figure"]
        off = Store(RUNS / "ablations").run(usual | pins, partial(run_octrl, without, 0), rerun)
        rows.append({"part": part, "task": name, "with": on, "without": off["figure"]})
    results = pd.DataFrame(rows)
    publish("ablations", results, table(results), page="ablations.md")


if __name__ == "__main__":
    main()

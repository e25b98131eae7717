"""The exported controllers: writes results/exports.csv and the tables in evaluation/exports.md.

The closed-loop comparisons are made by the task, plant and Control Suite studies, on their first
seed. This gathers those, and builds two controllers for a Cortex-M4.
"""

import argparse
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import torch

from octrl_d3rlpy import OCTRL

from .benchmark.runs import optimal_returns
from .harness.back_ends import mean_return
from .harness.compiled import Library
from .harness.firmware import run_on_cortex_m
from .harness.publish import publish
from .harness.store import RESULTS, Json
from .plants import control, loop
from .plants.catalogue import PLANTS
from .tasks import study
from .tasks.catalogue import TASKS

_FIGURES = ["in_python", "in_runtime", "in_c", "gap_in_runtime", "gap_in_c", "flash", "ram"]


def pendulum_rows(library: Library, episodes: int = 1) -> list[np.ndarray]:
    """The observations of closed-loop episodes."""
    env, runs = gymnasium.make("Pendulum-v1"), []
    for seed in range(episodes):
        controller, rows = library.controller(), [env.reset(seed=seed)[0]]
        for _ in range(199):
            rows.append(env.step(controller.step(rows[-1]))[0])
        runs.append(np.array(rows))
    return runs


def plant_rows(library: Library, name: str) -> np.ndarray:
    """The observations of a plant's test."""
    scenario = loop.trial(name, 0)
    readings = loop.close_loop(PLANTS[name], scenario, library.controller()).readings[:, 0]
    return np.hstack([readings, scenario.setpoint]).astype(np.float32)


def fit_pendulum() -> OCTRL:
    task = TASKS["pendulum-random"]
    return study.fit(task, task.log(0), 0)


def _on_the_board(name: str, folder: Path) -> Json:
    library = Library(fit_pendulum() if name == "pendulum" else control.fit(name, 0)[0], folder)
    rows = pendulum_rows(library)[0] if name == "pendulum" else plant_rows(library, name)
    run, expected = run_on_cortex_m(folder, rows), library.controller().replay(rows)
    gap = float(np.abs(run.actions - expected).max() / np.ptp(expected))
    found = {
        "study": "cortex-m4",
        "task": name,
        "flash": run.flash,
        "ram": run.ram,
        "gap_in_c": gap,
    }
    if name == "pendulum":
        best = optimal_returns()[: TASKS["pendulum-random"].episodes]
        earned = mean_return(lambda: gymnasium.make("Pendulum-v1"), library.controller, len(best))
        found["in_c"] = float(best.mean()) - earned
    return found


def table(rows: pd.DataFrame) -> str:
    lines = [
        "| study | tasks | action, NumPy | action, C | figure, NumPy | figure, C |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, own in rows[rows.study != "cortex-m4"].groupby("study", sort=False):
        shares = [(own[f"in_{end}"] / own.in_python - 1).abs() for end in ("runtime", "c")]
        gaps = (own.gap_in_runtime, own.gap_in_c, *shares)
        lines.append(f"| {name} | {len(own)} | {' | '.join(f'{gap.max():.1e}' for gap in gaps)} |")
    lines += [
        "",
        "| on a Cortex-M4 | flash, kB | RAM, kB | largest gap from the PC's action |",
        "|---|--:|--:|--:|",
    ]
    board = rows[rows.study == "cortex-m4"].set_index("task")
    for name, row in board.iterrows():
        title = PLANTS[str(name)].title if name in PLANTS else "Pendulum"
        lines.append(
            f"| {title} | {row.flash / 1e3:.0f} | {row.ram / 1e3:.1f} | {row.gap_in_c:.1e} |"
        )
    return "\n".join([*lines, "", f"Pendulum's regret in C is {board.in_c['pendulum']:.2f}."])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    parts = []
    for name in ("tasks", "plants", "control_suite"):
        runs = pd.read_csv(RESULTS / f"{name}.csv").rename(columns={"row": "task"})
        runs = runs.dropna(subset="in_c").assign(study=name.replace("_", " "))
        parts.append(runs[["study", "task", *_FIGURES]])
    for name in ("pendulum", "heater", "limit"):
        with tempfile.TemporaryDirectory() as folder:
            parts.append(pd.DataFrame([_on_the_board(name, Path(folder))]))
    rows = pd.concat(parts)
    publish("exports", rows, table(rows), page="exports.md")


if __name__ == "__main__":
    main()

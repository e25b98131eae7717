"""What the manual draws from results/ beside each study's own table. It runs nothing.

``python -m evaluation.summary`` writes the README's headlines, the list of machines, and the tables
of the paper's experiments.
"""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from .benchmark.report import RESULTS, read_records
from .calibration.study import scored
from .harness.pages import markdown_table, write_blocks
from .harness.publish import MACHINES
from .harness.store import ROOT, Json
from .paper.pendulum import NYSTROM


def _rows(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def _paper(name: str) -> Json:
    return json.loads((RESULTS / "paper" / f"{name}.json").read_text())


def _pendulum() -> tuple[str, str, str]:
    runs = _rows("pendulum").query("dataset == 'random'")
    means = runs.groupby("method")[["regret", "fit_seconds"]].mean()
    deep = means.regret[["cql", "iql", "td3+bc"]].idxmin()
    ours, theirs = means.loc["octrl"], means.loc[deep]
    return (
        "[Pendulum](docs/benchmark.md), random logs",
        f"{ours.regret:.1f} short of the optimal return, in {ours.fit_seconds:.0f} s. The best "
        f"deep baseline, {str(deep).upper()}: {theirs.regret:.1f}, in {theirs.fit_seconds:.0f} s",
        "The baselines had small budgets. The paper's Algorithm 1 as printed is "
        f"{means.regret['octrl-paper']:.0f} short",
    )


def _plants() -> tuple[str, str, str]:
    rows = _rows("plants").set_index(["row", "seed"])
    ours, pid, logger, arx = (rows[rows.method == m] for m in ("octrl", "pid", "logger", "arx"))
    cost = ours.cost.fillna(np.inf)  # A run that diverged has none.
    to_pid = (cost / pid.cost).dropna().groupby("row").median()
    errors = (ours[["rmse1", "rmse2"]] / arx[["rmse1", "rmse2"]]).groupby("row").mean()
    return (
        "[Process plants](docs/plants.md), routine PI logs",
        f"Beats a PID tuned on the true plant on {(to_pid < 1).sum()} of {len(to_pid)}, at "
        f"{to_pid.mean():.2f} of its cost on average. The worst log's controller costs "
        f"{(cost / logger.cost).max():.2f} of the logging one's",
        "Simulated. On real logs its model loses to ARX on "
        f"{(errors > 1).sum().sum()} sensors of {errors.count().sum()}",
    )


def _control_suite() -> tuple[str, str, str]:
    runs = _rows("control_suite").query("method == 'octrl'")
    returns = runs.groupby("task")["return"].mean().drop("Hopper-v5")
    high = returns[returns > 800]
    return (
        "[DeepMind Control](docs/tasks.md#deepmind-control), random logs",
        f"Over 800 of 1000 on {len(high)} tasks of {len(returns)}",
        f"Up to {runs.fit_seconds.max() / 60:.0f} minutes a fit. "
        + ", ".join(f"{task} {x:.0f}" for task, x in returns.drop(high.index).items()).capitalize(),
    )


def _offline() -> tuple[str, str, str]:
    runs = _rows("offline").dropna(subset="score")
    means = runs.groupby(["method", "task"]).score.mean().groupby("method").mean()
    ours, best = runs.query("method == 'octrl'"), means.drop("octrl").idxmax()
    return (
        "[D4RL](docs/tasks.md#logs-of-competent-policies), 8 subsets of 10,000 rows",
        f"A mean score of {means['octrl']:.0f}. The logs: {ours.logs_score.mean():.0f}. The best "
        f"baseline in as much time, {best.upper()}: {means[best]:.0f}",
        f"{(ours.policy == 'clone').sum()} of {len(ours)} fits returned a clone of the better "
        "runs. The baselines had far fewer steps than in their papers",
    )


def _verdicts() -> tuple[str, str, str]:
    rows = scored(_rows("calibration"))
    return (
        f"[The verdict](docs/calibration.md), {len(rows)} random plants",
        f'{(rows.good & rows.short).sum()} of {rows.good.sum()} "good" verdicts wrong. The 90% '
        f"interval held {rows.held.mean():.0%} of the time",
        "A model's prediction, and no guarantee of safety",
    )


def _in_c() -> tuple[str, str, str]:
    sizes = _rows("exports").query("study == 'cortex-m4'").set_index("task")
    heater, pendulum = sizes.loc["heater"], sizes.loc["pendulum"]
    return (
        "[C](docs/deploy.md#how-closely-they-match), on a Cortex-M4",
        f"A heater's planner takes {heater.flash / 1e3:.0f} kB of flash and "
        f"{heater.ram / 1e3:.1f} kB of RAM. Pendulum's table takes "
        f"{pendulum.flash / 1e3:.0f} and {pendulum.ram / 1e3:.1f}",
        "Run in an emulator, never on hardware",
    )


def _machines() -> str:
    found = [(name.replace("_", "-"), e) for name, e in json.loads(MACHINES.read_text()).items()]
    found += [("paper", _paper(part)["environment"]) for part in ("scalar", "pendulum", "kernel")]
    for record in read_records(RESULTS):
        is_ours = record["settings"]["method"].startswith("octrl")
        found.append(("benchmark" if is_ours else "benchmark's baselines", record["environment"]))
    studies = defaultdict(set)
    for name, machine in found:
        versions = ", ".join(f"{p} {v}" for p, v in sorted(machine["versions"].items()))
        hardware = "{cpu}, {cores} cores, {memory_gb} GB, {system}".format(**machine)
        studies[hardware, versions].add(name)
    return markdown_table(
        ["studies", "hardware", "versions"],
        [(", ".join(sorted(names)), *setup) for setup, names in studies.items()],
    )


def _scalar_examples() -> str:
    rows = []
    for name, example in _paper("scalar").items():
        if found := example.get("at_200_samples"):
            errors = (f"{found[f'median_{part}_error']:.2g}" for part in ("value", "policy"))
            gap = f"{found['diagnostics']['spectral_gap']:.2f}"
            rows.append((name, str(example["runs"]), *errors, gap))
    header = [
        "example",
        "runs",
        "error of `V(s) - V(0)`",
        "of the policy",
        "spectral gap, first run",
    ]
    return markdown_table(header, rows)


def _diffusions() -> str:
    found = _paper("pendulum")
    nystrom = f"Nyström, rank {NYSTROM['rank']}"
    runs = [(nystrom, run) for run in found["nystrom"]] + [("dense", found["dense"])]
    cells = defaultdict(list)
    for estimator, run in runs:
        result = f"{run['mean_return']:.1f}" if "mean_return" in run else "diverges"
        cells[estimator, result].append(f"{run['diffusion']:g}")
    return markdown_table(
        ["ε", "estimator", "return"], [(", ".join(e), *rest) for rest, e in cells.items()]
    )


def blocks() -> dict[Path, dict[str, str]]:
    """The generated passages of each page."""
    headlines = [row() for row in (_pendulum, _plants, _control_suite, _offline, _verdicts, _in_c)]
    return {
        ROOT / "README.md": {"headlines": markdown_table(["Test", "Result", "But"], headlines)},
        ROOT / "docs" / "results.md": {"machines": _machines()},
        ROOT / "docs" / "paper.md": {"scalar": _scalar_examples(), "diffusions": _diffusions()},
    }


if __name__ == "__main__":
    for page, passages in blocks().items():
        write_blocks(page, passages)

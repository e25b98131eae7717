"""The tables of this study's README.md, from the numbers in results/paper."""

import json
from collections import defaultdict

import numpy as np

from ..harness.pages import markdown_table
from ..harness.store import RESULTS, ROOT, Json
from .pendulum import NYSTROM
from .scalar import EXAMPLES

PAGE = ROOT / "evaluation" / "paper" / "README.md"


def numbers(part: str) -> Json:
    return json.loads((RESULTS / "paper" / f"{part}.json").read_text())


def blocks() -> dict[str, str]:
    """Every table, by the name of its markers."""
    return {"scalar": _scalar_examples(), "diffusions": _diffusions(), "kernel": _kernel()}


def _scalar_examples() -> str:
    rows = []
    for name, example in numbers("scalar").items():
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
    found = numbers("pendulum")
    nystrom = f"Nyström, rank {NYSTROM['rank']}"
    runs = [(nystrom, run) for run in found["nystrom"]] + [("dense", found["dense"])]
    cells = defaultdict(list)
    for estimator, run in runs:
        result = f"{run['mean_return']:.1f}" if "mean_return" in run else "diverges"
        cells[estimator, result].append(f"{run['diffusion']:g}")
    return markdown_table(
        ["ε", "estimator", "return"], [(", ".join(e), *rest) for rest, e in cells.items()]
    )


def _kernel() -> str:
    results = numbers("kernel")
    figures = [
        (name, name, figure, key, max, ".2g")
        for name in EXAMPLES
        for figure, key in (
            ("error of `V(s) - V(0)`", "value_error"),
            ("error of the policy", "policy_error"),
        )
    ]
    figures.append(("mountain_car", "MountainCarContinuous", "return", "return", min, ".1f"))
    rows = []
    for name, title, figure, key, worst, spec in figures:
        found = [run[key] for run in results[name]]
        rows.append((title, figure, format(np.median(found), spec), format(worst(found), spec)))
    return markdown_table(["task", "figure", "median", "worst"], rows)

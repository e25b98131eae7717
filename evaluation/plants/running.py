"""The rows on a running controller: its previews and its health. They go to docs/running.md."""

from collections.abc import Sequence

import pandas as pd

from ..harness.pages import markdown_table
from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store
from . import batch, health, tariff
from .catalogue import PLANTS

#: For each row with a preview: its title, its yardstick, and the most that it may cost over that.
PREVIEWS = {
    "batch": ("batch reactor", "the best PID with the same margins", 1.0),
    "tariff": ("house on a tariff", "a linear programme on the true model", 1.15),
}
#: The methods of ``--methods`` that run these rows.
METHODS = ("preview", "health")
# The least share of the faults to flag in time, and the most of the healthy steps.
_FLAGGED, _FALSE = 0.95, 0.001


def preview_table(results: pd.DataFrame) -> str:
    """Each cell has a figure for each seed."""
    lines = []
    for row, runs in results.groupby("row", sort=False):
        title, yardstick, most = PREVIEWS[row]
        shares = {key: runs[key] / runs.reference for key in ("logger", "blind", "previewed")}
        cells = [", ".join(f"{share:.2f}" for share in each) for each in shares.values()]
        is_met = (shares["previewed"] <= most).all()
        ending = f"≤ {most:g}", "yes" if is_met else "**no**", ", ".join(runs.verdict)
        lines.append([title, yardstick, *cells, *ending])
    header = ["plant", "cost over that of", "logging controller", "OCTRL, no preview"]
    return markdown_table([*header, "OCTRL, with a preview", "target", "met", "verdicts"], lines)


def health_table(results: pd.DataFrame) -> str:
    lines = []
    for row, runs in results.groupby("row", sort=False):
        trials, steps = health.TRIALS * len(runs), health.HEALTHY_ROWS * len(runs)
        flagged, false = runs[list(health.FAULTS)].sum() / trials, runs.healthy.sum() / steps
        cells = [f"{s:.0%}" if s >= _FLAGGED else f"**{s:.0%}**" for s in flagged]
        cells.append(f"{false:.3%}" if false < _FALSE else f"**{false:.3%}**")
        lines.append([PLANTS[row].title, str(health.deadline(row)), *cells])
    faults = "frozen sensor", "dead actuator", "reversed actuator"
    return markdown_table(["plant", "within, rows", *faults, "healthy steps flagged"], lines)


def _figures(run: Json) -> Json:
    if run["method"] == "health":
        return health.figures(run["row"], run["seed"])
    return {"batch": batch, "tariff": tariff}[run["row"]].figures(run["seed"])


def study(
    rows: Sequence[str], methods: Sequence[str], seeds: Sequence[int], rerun: bool, publishes: bool
) -> list[Json]:
    """Does the chosen runs, and shows every one that is finished. Returns those that failed."""
    store, failed = Store(RUNS / "plants" / "running"), []
    parts = zip(METHODS, (list(PREVIEWS), list(PLANTS)), (preview_table, health_table), strict=True)
    for method, names, table in (part for part in parts if part[0] in methods):
        every = [{"row": row, "method": method, "seed": seed} for seed in seeds for row in names]
        chosen = [run for run in every if run["row"] in rows]
        for run in chosen if rerun else ():
            store.retire(run)
        failed += store.share_out(chosen, lambda run: None if run in store else _figures(run))
        if done := [run | store.load(run)["result"] for run in every if run in store]:
            results = pd.DataFrame(done)
            if publishes:
                publish(method, results, table(results), page="running.md")
            else:
                print(table(results))
    return failed

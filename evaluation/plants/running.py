"""The rows on a running controller: its previews and its health."""

from collections.abc import Sequence

import pandas as pd

from ..harness.pages import markdown_table, tally
from ..harness.publish import publish
from ..harness.store import RUNS, Json, Store
from . import batch, health, tariff
from .catalogue import PLANTS

#: For each row with a preview: its title and its yardstick.
PREVIEWS = {
    "batch": ("batch reactor", "the best PID with the same margins"),
    "tariff": ("house on a tariff", "a linear programme on the true model"),
}
#: The methods of ``--methods`` that run these rows.
METHODS = ("preview", "health")


def preview_table(results: pd.DataFrame) -> str:
    """Each cell has a figure for each seed."""
    lines = []
    for row, runs in results.groupby("row", sort=False):
        title, yardstick = PREVIEWS[row]
        shares = {key: runs[key] / runs.reference for key in ("logger", "blind", "previewed")}
        cells = [", ".join(f"{share:.2f}" for share in each) for each in shares.values()]
        lines.append([title, yardstick, *cells, tally(runs.verdict)])
    header = ["plant", "cost over that of", "logging controller", "OCTRL, no preview"]
    return markdown_table([*header, "OCTRL, with a preview", "verdicts"], lines)


def health_shares(results: pd.DataFrame) -> pd.DataFrame:
    """For each plant, the share of each fault's trials that was flagged, and of healthy steps."""
    counts = dict.fromkeys(health.FAULTS, health.TRIALS) | {"healthy": health.HEALTHY_ROWS}
    return results.groupby("row", sort=False)[list(counts)].mean() / pd.Series(counts)


def health_table(results: pd.DataFrame) -> str:
    lines = []
    for row, shares in health_shares(results).iterrows():
        cells = [*(f"{shares[fault]:.0%}" for fault in health.FAULTS), f"{shares.healthy:.3%}"]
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
                publish(method, results, table(results), page="plants/README.md")
            else:
                print(table(results))
    return failed

"""Writes a study's rows to results/, and its table into the page that explains it."""

import json

import pandas as pd

from octrl_d3rlpy.files import atomic_path

from .pages import write_blocks
from .store import RESULTS, ROOT, environment_of_runs

#: The hardware and the versions of each study.
MACHINES = RESULTS / "machines.json"
#: The folder of the studies' pages.
PAGES = ROOT / "evaluation"


def with_baselines(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Adds each baseline's run that ``results/NAME.csv`` has and these rows lack.

    So our method can be rerun alone in a new checkout. A file's first three columns name a run.
    The runs keep the file's order, which is that of its tables.
    """
    published = pd.read_csv(RESULTS / f"{name}.csv")
    run = list(published.columns[:3])
    runs = pd.MultiIndex.from_frame(published[run])
    is_repeated = runs.isin(rows[run].to_numpy().tolist())
    kept = published[(published.method != "octrl") & ~is_repeated].dropna(axis=1, how="all")
    if len(kept):
        rows = pd.concat([rows, kept], ignore_index=True)
    places = {key: place for place, key in enumerate(runs)}  # A run may have several rows.
    order = pd.Series([places.get(key, len(runs)) for key in pd.MultiIndex.from_frame(rows[run])])
    return rows.loc[order.sort_values(kind="stable").index].reset_index(drop=True)


def publish(name: str, rows: pd.DataFrame, table: str, page: str) -> None:
    """Replaces ``results/NAME.csv``, and the block ``name`` of ``evaluation/PAGE``."""
    with atomic_path(RESULTS / f"{name}.csv") as scratch:
        rows.to_csv(scratch, index=False, float_format="%.6g")
    machines = json.loads(MACHINES.read_text()) | {name: environment_of_runs()}
    with atomic_path(MACHINES) as scratch:
        scratch.write_text(json.dumps(machines, indent=1, sort_keys=True) + "\n")
    write_blocks(PAGES / page, {name: table})
    print(table)

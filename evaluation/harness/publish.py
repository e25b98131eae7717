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
    """
    published = pd.read_csv(RESULTS / f"{name}.csv")
    run = list(published.columns[:3])
    is_repeated = pd.MultiIndex.from_frame(published[run]).isin(rows[run].to_numpy().tolist())
    kept = published[(published.method != "octrl") & ~is_repeated].dropna(axis=1, how="all")
    return pd.concat([rows, kept], ignore_index=True) if len(kept) else rows


def publish(name: str, rows: pd.DataFrame, table: str, page: str) -> None:
    """Replaces ``results/NAME.csv``, and the block ``name`` of ``evaluation/PAGE``."""
    with atomic_path(RESULTS / f"{name}.csv") as scratch:
        rows.to_csv(scratch, index=False, float_format="%.6g")
    machines = json.loads(MACHINES.read_text()) | {name: environment_of_runs()}
    with atomic_path(MACHINES) as scratch:
        scratch.write_text(json.dumps(machines, indent=1, sort_keys=True) + "\n")
    write_blocks(PAGES / page, {name: table})
    print(table)

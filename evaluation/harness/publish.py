"""Writes a study's rows to results/, and its table into the page that explains it."""

import json

import pandas as pd

from octrl_d3rlpy.files import atomic_path

from .pages import write_blocks
from .store import ROOT, environment_of_runs

#: The hardware and the versions of each study.
MACHINES = ROOT / "results" / "machines.json"
#: The folder of the studies' pages.
PAGES = ROOT / "evaluation"


def publish(name: str, rows: pd.DataFrame, table: str, page: str) -> None:
    """Replaces ``results/NAME.csv``, and the block ``name`` of ``evaluation/PAGE``."""
    with atomic_path(ROOT / "results" / f"{name}.csv") as scratch:
        rows.to_csv(scratch, index=False, float_format="%.6g")
    machines = json.loads(MACHINES.read_text()) | {name: environment_of_runs()}
    with atomic_path(MACHINES) as scratch:
        scratch.write_text(json.dumps(machines, indent=1, sort_keys=True) + "\n")
    write_blocks(PAGES / page, {name: table})
    print(table)

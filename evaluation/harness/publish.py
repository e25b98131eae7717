"""Writes a study's rows to results/, and its table into the page of the docs that explains it."""

import json

import pandas as pd

from octrl_d3rlpy.files import atomic_path

from .pages import write_blocks
from .store import ROOT, environment

#: The hardware and the versions of each study.
MACHINES = ROOT / "results" / "machines.json"


def publish(name: str, rows: pd.DataFrame, table: str, page: str) -> None:
    """Replaces ``results/NAME.csv``, and the text between the page's markers for ``name``."""
    with atomic_path(ROOT / "results" / f"{name}.csv") as scratch:
        rows.to_csv(scratch, index=False, float_format="%.6g")
    machines = json.loads(MACHINES.read_text()) | {name: environment()}
    with atomic_path(MACHINES) as scratch:
        scratch.write_text(json.dumps(machines, indent=1, sort_keys=True) + "\n")
    write_blocks(ROOT / "docs" / page, {name: table})
    print(table)

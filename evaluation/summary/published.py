"""What results/ holds, and the machines and versions that measured it."""

import json
from collections import defaultdict

import pandas as pd

from ..benchmark.report import read_records
from ..harness.pages import markdown_table
from ..harness.publish import MACHINES
from ..harness.store import OURS, RESULTS, Json, source_version
from ..paper.tables import numbers

# These run none of this package's methods, so its version says nothing of them.
_BASELINES = "benchmark's baselines"


def rows(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def ours(name: str) -> pd.DataFrame:
    """A study's runs of the default method."""
    return rows(name).query("method == 'octrl'")


def _environments() -> list[tuple[str, Json]]:
    found = [(name.replace("_", "-"), e) for name, e in json.loads(MACHINES.read_text()).items()]
    found += [("paper", numbers(part)["environment"]) for part in ("scalar", "pendulum", "kernel")]
    for record in read_records(RESULTS):
        is_ours = record["settings"]["method"].startswith("octrl")
        found.append(("benchmark" if is_ours else _BASELINES, record["environment"]))
    return found


def machines() -> str:
    studies = defaultdict(set)
    for name, machine in _environments():
        versions = ", ".join(f"{p} {v}" for p, v in sorted(machine["versions"].items()))
        hardware = "{cpu}, {cores} cores, {memory_gb} GB, {system}".format(**machine)
        studies[hardware, versions].add(name)
    return markdown_table(
        ["studies", "hardware", "versions"],
        [(", ".join(sorted(names)), *setup) for setup, names in studies.items()],
    )


def freshness() -> str:
    """Which studies hold runs from before the present version."""
    version = source_version()
    found = [(name, e["versions"][OURS]) for name, e in _environments() if name != _BASELINES]
    older = sorted({name for name, made in found if made != version})
    if not older:
        return f"Every study was run on version {version}."
    if all(made != version for _, made in found):
        return f"Every study holds runs that were made before version {version}."
    return f"These studies hold runs from before version {version}: {', '.join(older)}."

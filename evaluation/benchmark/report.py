"""Writes the Pendulum benchmark's files, and its tables into its README.md."""

import json
from collections.abc import Sequence
from pathlib import Path

from octrl_d3rlpy.files import atomic_path

from ..harness.pages import write_blocks
from ..harness.store import RESULTS, ROOT, Json, Store
from .plan import Plan
from .plot import plot_regret
from .tables import Results

RECORDS = "pendulum-runs.jsonl"
PAGE = ROOT / "evaluation" / "benchmark" / "README.md"


def gather(plan: Plan, store: Store, output: Path, redone: Sequence[Json] = ()) -> list[Json]:
    """The record of each finished run, from the store or else from the last report in ``output``.

    So one method can be rerun in a fresh checkout without losing the others' rows.

    Args:
        plan: Which runs to look for.
        store: Where they are stored.
        output: The folder of the last report.
        redone: Runs whose last report is known to be out of date.
    """

    def identity(run: Json) -> Json:  # The precision depends on the CPU that a run was made on.
        return {key: value for key, value in run.items() if key != "precision"}

    def kind(run: Json) -> tuple[str, str | None]:
        return run["method"], run.get("check")

    reported = read_records(output)
    records = []
    for run in plan.runs():
        if run in store:
            records.append(_rounded(store.load(run)))
        elif run not in redone:
            records += [old for old in reported if identity(old["settings"]) == identity(run)]
    if plan == Plan():  # This machine may lack bfloat16 to check, or the published expert.
        planned = set(map(kind, plan.runs()))
        records += [old for old in reported if kind(old["settings"]) not in planned]
    return records


def read_records(folder: Path) -> list[Json]:
    path = folder / RECORDS
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def publish(records: list[Json], plan: Plan, output: Path) -> str:
    """Writes every file of the report into ``output``, and returns the headline table."""
    results = Results(records, plan)
    blocks = results.blocks()
    lines = (json.dumps(record, separators=(",", ":")) + "\n" for record in records)
    _write(output / RECORDS, "".join(lines))
    _write(output / "pendulum.csv", results.frame.to_csv(index=False, float_format="%.2f"))
    with atomic_path(output / "pendulum.png") as scratch:
        plot_regret(results).savefig(scratch, dpi=130)
    if output.resolve() == RESULTS:
        write_blocks(PAGE, blocks)
    else:
        _write(
            output / "pendulum.md", "\n\n".join(["# Pendulum benchmark", *blocks.values()]) + "\n"
        )
    return results.headline()


def _rounded(record: Json) -> Json:
    result = json.loads(json.dumps(record["result"]), parse_float=lambda x: round(float(x), 3))
    return record | {"result": result}


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

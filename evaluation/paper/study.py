"""Writes the paper's figures and their numbers: ``python -m evaluation.paper``."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.readers.pendulum import load_pendulum
from octrl_d3rlpy.files import atomic_path
from octrl_d3rlpy.signals.columns import Columns

from ..harness.pages import write_blocks
from ..harness.store import RESULTS, RUNS, Json, Store, environment_of_runs
from . import figures as paper_figures
from . import kernel as paper_kernel
from . import pendulum as paper_pendulum
from . import scalar as paper_scalar
from . import tables


def write_scalar(folder: Path, quick: bool = False) -> None:
    """The linear and nonlinear examples; ``quick`` makes one run, on two sample sizes."""
    results = {
        name: paper_scalar.measure(replace(example, runs=1), (100, 200))
        if quick
        else paper_scalar.measure(example)
        for name, example in paper_scalar.EXAMPLES.items()
    }
    _write_numbers(folder / "scalar.json", results)
    _write_figure(folder / "rates.png", paper_figures.rates(results))
    _write_figure(folder / "comparison.png", paper_figures.comparison())
    _write_figure(folder / "solver.png", paper_figures.solver(results))


def write_pendulum(folder: Path, rerun: bool) -> None:
    """Pendulum's value and policy. The dense solve takes minutes, so its result is kept."""

    def compute() -> Json:
        episodes = load_pendulum("replay").episodes
        return paper_pendulum.measure(to_transitions(episodes, Columns.default(3, 1)))

    key = paper_pendulum.SETTINGS | {"diffusions": paper_pendulum.DIFFUSIONS}
    result = Store(RUNS / "paper").run(key, compute, rerun)
    figure = paper_figures.pendulum(result.pop("grids"), result["dense"]["diffusion"])
    _write_numbers(folder / "pendulum.json", result)
    _write_figure(folder / "pendulum.png", figure)


def write_kernel(folder: Path, quick: bool) -> None:
    """The kernel method on the scalar examples and MountainCar; ``quick`` makes one run of each."""
    results = paper_kernel.measure(1 if quick else paper_kernel.SEEDS)
    _write_numbers(folder / "kernel.json", results)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m evaluation.paper", description=__doc__)
    parser.add_argument("--only", choices=["scalar", "pendulum", "kernel"], help="run one part")
    parser.add_argument("--output", type=Path, default=RESULTS / "paper")
    parser.add_argument("--rerun", action="store_true", help="solve Pendulum again")
    parser.add_argument("--quick", action="store_true", help="few runs, as a smoke test")
    options = parser.parse_args(arguments)
    is_published = options.output == parser.get_default("output")
    if options.quick and is_published:
        parser.error("--quick would overwrite the full results; give --output too.")
    if options.only in (None, "scalar"):
        write_scalar(options.output, options.quick)
    if options.only in (None, "kernel"):
        write_kernel(options.output, options.quick)
    if options.only in (None, "pendulum"):
        try:
            write_pendulum(options.output, options.rerun)
        except FileNotFoundError as error:
            parser.exit(1, f"{error}\n")
    if is_published:
        write_blocks(tables.PAGE, tables.blocks())


def _write_numbers(path: Path, numbers: Json) -> None:
    record = numbers | {"environment": environment_of_runs()}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(record, indent=1) + "\n")
    print(f"Wrote {path}")


def _write_figure(path: Path, figure: Figure) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)
    print(f"Wrote {path}")

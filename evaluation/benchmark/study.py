"""Reproduces the paper's Pendulum table against fair baselines and the true optimum.

Each run is stored when it ends: start the same command again to resume.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from baselines.speed import PRECISIONS
from octrl_d3rlpy.data.readers.pendulum import find_pendulum

from ..harness.store import RESULTS, ROOT, RUNS, Json, Store
from .plan import DATASETS, METHODS, QUICK, Plan, label
from .report import gather, publish
from .runs import STORE, buffer_path

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        plan = _plan(args)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    store = Store(args.store.resolve())
    runs = [run for run in plan.runs() if run["method"] in (args.only or METHODS)]
    if not runs:
        parser.error("The published expert is not at hand: put sb3_zoo beside the data folder.")
    if args.status:
        for run in runs:
            print(f"{label(run):30}{_outcome(store, run)}")
        return 0

    crashed = []
    if not args.render:
        if args.only and not args.resume:
            for run in runs:
                store.retire(run)
        for stage in _stages(plan, runs, store):
            if crashed := run_all(stage, plan, store, args.jobs):
                break

    standard = plan == Plan() and not (args.precision or args.expert)
    output = args.output or (RESULTS if standard else RUNS / "pendulum-preview")
    records = gather(plan, store, output, redone=crashed)
    if any(record["settings"]["method"] == "optimum" for record in records):
        print(publish(records, plan, output), f"Wrote {output}", sep="\n\n")
    elif args.render:
        parser.error("No run of this size is stored yet: leave out --render.")
    if crashed:
        print(f"Crashed: {', '.join(map(label, crashed))}. Resume to retry.", file=sys.stderr)
    return 1 if crashed else 0


def _stages(plan: Plan, runs: list[Json], store: Store) -> list[list[Json]]:
    """Adds what ``runs`` depend on; a stage must finish before the next begins."""
    needed = [plan.optimum()]
    if plan.data == "generated" and any(run.get("dataset") == "replay" for run in runs):
        if not buffer_path(store, plan.learner()).exists():
            store.retire(plan.learner())
        needed.append(plan.learner())
        return [needed, [run for run in runs if run not in needed]]
    return [needed + [run for run in runs if run not in needed]]


def run_all(runs: list[Json], plan: Plan, store: Store, jobs: int) -> list[Json]:
    """Carries out the runs that are not stored, and returns those that crashed.

    Several commands can share a store: each passes over a run that another has claimed, and
    waits for it at the end.
    """
    crashed: list[Json] = []

    def attempt(run: Json, wait: bool) -> bool:
        with store.claim(run, wait) as claim:
            if claim is not None and run not in store:
                tqdm.write(f"{label(run)}: started")
                launch(run, store, plan.experts.get(run["method"]), claim)
            return claim is not None

    pending = [run for run in runs if run not in store]
    pool = ThreadPoolExecutor(jobs)
    try:
        with tqdm(total=len(runs), initial=len(runs) - len(pending), unit="run") as bar:
            for wait in (False, True):
                futures = {pool.submit(attempt, run, wait): run for run in pending}
                for future in as_completed(futures):
                    run = futures[future]
                    try:
                        if not future.result():
                            continue
                        tqdm.write(f"{label(run)}: {_outcome(store, run)}")
                    except subprocess.CalledProcessError as error:
                        tqdm.write(f"{label(run)}: exit code {error.returncode}\n{error.stderr}")
                        crashed.append(run)
                    pending.remove(run)
                    bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return crashed


def launch(run: Json, store: Store, expert: Path | None, claim: int) -> None:
    """Gives a run one thread of a fresh process, so that its time and memory are its own."""
    command = [
        sys.executable,
        "-m",
        "evaluation.benchmark.runs",
        str(store.folder),
        json.dumps(run),
    ]
    subprocess.run(
        [*command, str(expert or "")],
        cwd=ROOT,
        env=os.environ | _ONE_THREAD,
        pass_fds=[claim],
        capture_output=True,
        text=True,
        check=True,
    )


def _outcome(store: Store, run: Json) -> str:
    if run not in store:
        return "pending"
    result = store.load(run)["result"]
    if "failure" in result:
        return f"failed. {result['failure']}"
    return f"mean return {sum(result['returns']) / len(result['returns']):.2f}"


def _plan(args: argparse.Namespace) -> Plan:
    plan = QUICK if args.quick else Plan()
    names = "seeds", "samples", "starts", "precision", "cql_samples"
    plan = replace(plan, **{name: getattr(args, name) for name in names if getattr(args, name)})
    plan = replace(plan, kernel_seeds=args.seeds or plan.kernel_seeds)
    datasets = tuple(name for name in DATASETS if name in args.datasets)
    plan = replace(plan, datasets=datasets, steps=plan.steps | dict(args.steps))

    experts = {"sac": args.expert.resolve(strict=True)} if args.expert else {}
    folder = None if args.generate else _data_folder(datasets, args.download)
    if folder:
        os.environ["OCTRL_DATA"] = str(folder)  # For the runs, whose directory may differ.
        if (zoo := folder.parent / "sb3_zoo" / "sac_pendulum_actor.npz").is_file():
            experts["sac-zoo"] = zoo
    elif plan.steps["sac"] * 0.99 < plan.samples:
        raise ValueError(
            f"The generated datasets are as long as SAC's {plan.steps['sac']} steps, too short for "
            f"{plan.samples} samples. Raise --steps sac=N or lower --samples."
        )
    return replace(plan, data="d3rlpy" if folder else "generated", experts=experts)


def _data_folder(datasets: Sequence[str], download: bool) -> Path | None:
    try:
        folders = {find_pendulum(name, download=download).resolve().parent for name in datasets}
    except FileNotFoundError as error:
        print(f"{error} Generating the datasets instead.", file=sys.stderr)
        return None
    if len(folders) > 1:
        raise ValueError("The datasets are in two folders. Put both in $OCTRL_DATA.")
    return folders.pop()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _budget(text: str) -> tuple[str, int]:
    method, _, steps = text.partition("=")
    if method not in QUICK.steps:
        raise argparse.ArgumentTypeError(f"give METHOD=N, for one of {', '.join(QUICK.steps)}")
    return method, _count(steps)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m evaluation.benchmark", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=METHODS, help="rerun these methods, even if stored")
    add("--resume", action="store_true", help="with --only: keep the runs that are stored")
    add("--status", action="store_true", help="list the runs and stop")
    add("--render", action="store_true", help="write the tables from what is stored; run nothing")
    add("--jobs", type=_count, default=min(os.cpu_count() or 1, 4), help="runs at once")
    add("--quick", action="store_true", help="every method on a small budget, in a few minutes")
    add("--steps", nargs="+", type=_budget, default=[], metavar="METHOD=N", help="step budgets")
    add("--seeds", type=_count, help="subsamples of each dataset (default: 3; octrl-kernel, 5)")
    add("--samples", type=_count, help="transitions in a subsample (default: 8000)")
    add("--starts", type=_count, help="evaluation episodes (default: 1000)")
    add("--datasets", nargs="+", choices=DATASETS, default=DATASETS, help="default: both")
    add("--precision", choices=PRECISIONS, help="of the deep methods (default: the fastest here)")
    add("--cql-samples", type=_count, help="CQL's n_action_samples (default: 4; published: 10)")
    add("--expert", type=Path, help="a saved SAC model to evaluate instead of training one")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--download", action="store_true", help="fetch d3rlpy's datasets if they are missing")
    source("--generate", action="store_true", help="generate the datasets even if they are here")
    add("--store", type=Path, default=STORE, help="folder of finished runs")
    add("--output", type=Path, help="default: results/ for the standard benchmark, else in .runs/")
    return parser

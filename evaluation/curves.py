"""Score against CPU time on the D4RL subsets: writes results/curves.csv and its picture.

Each run has a process and a thread of its own. Several of these commands may run at once.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import pandas as pd
import torch
from d3rlpy.algos import QLearningAlgoBase
from matplotlib.figure import Figure

from baselines.deep import train_baseline
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.files import atomic_path

from .harness.pages import markdown_table
from .harness.publish import publish, with_baselines
from .harness.rollouts import Policy
from .harness.store import RESULTS, RUNS, Json, Store
from .offline.catalogue import D4RL
from .offline.runs import BASELINES
from .offline.scoring import score
from .offline.study import SEEDS
from .offline.task import Task, logs_return

# OCTRL's points.
_EFFORTS = (0, 0.5, 1)
# The CPU seconds at which a baseline is scored. The last is about our default fit's.
_MARKS = (2, 5, 15, 45)
# The steps of d3rlpy's own reproductions. A curve is the first minute of such a run.
_ENDLESS = 500_000
_EPISODES = 10
_NAMES = {"octrl": "OCTRL", **BASELINES}
_PICTURE = RESULTS / "curves.png"


class _Finished(Exception):
    """Ends a baseline's training."""


def _point(task: Task, predict: Policy, budget: float, seconds: float) -> Json:
    scored = score(task, predict, _EPISODES).normalised
    return {"budget": budget, "seconds": seconds, "score": scored}


def _ours(task: Task, seed: int) -> list[Json]:
    points = []
    for effort in _EFFORTS:
        dataset, algo = task.dataset(seed), OCTRLConfig(seed=seed, effort=effort).create()
        start = time.process_time()
        algo.fit(dataset, show_progress=False)
        points.append(_point(task, algo.predict, effort, time.process_time() - start))
    return points


def _baseline(task: Task, method: str, seed: int) -> list[Json]:
    """One run, scored as it passes each mark. Its clock starts at the first step's end."""
    points: list[Json] = []
    start: float | None = None

    def after_step(algo: QLearningAlgoBase, _: int) -> None:
        nonlocal start
        now = time.process_time()
        start = start or now
        if len(points) < len(_MARKS) and now - start >= (mark := _MARKS[len(points)]):
            points.append(_point(task, algo.predict, mark, now - start))
            start += time.process_time() - now
        if len(points) == len(_MARKS):
            raise _Finished

    with suppress(_Finished):
        train_baseline(method, task.dataset(seed), _ENDLESS, seed=seed, callback=after_step)
    return points


def _compute(run: Json) -> Json:
    torch.set_num_threads(1)
    task, method, seed = D4RL[run["task"]], run["method"], run["seed"]
    points = _ours(task, seed) if method == "octrl" else _baseline(task, method, seed)
    return {"points": points, "logs_score": task.normalised(logs_return(task.dataset(seed)))}


def _in_own_process(run: Json) -> Json:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_compute, run).result()


def _means(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Over the tasks: each method's seconds and score, by its budget."""
    means = rows.groupby(["method", "budget"])[["seconds", "score"]].mean()
    return {name: means.xs(method) for method, name in _NAMES.items() if method in means.index}


def table(rows: pd.DataFrame) -> str:
    cells = [
        (name, ", ".join(f"{p.score:.0f} in {p.seconds:.0f} s" for p in points.itertuples()))
        for name, points in _means(rows).items()
    ]
    return markdown_table(["method", "mean score, and CPU time"], cells)


def picture(rows: pd.DataFrame) -> Figure:
    figure = Figure((12, 8), layout="constrained")
    panels = [("Mean of the subsets", rows), *rows.groupby("task", sort=False)]
    for axes, (title, part) in zip(figure.subplots(3, 3, sharex=True).flat, panels, strict=False):
        for name, points in _means(part).items():
            width = 2.5 if name == _NAMES["octrl"] else 1.2
            axes.plot(points.seconds, points.score, "o-", label=name, lw=width, ms=2 * width + 1)
        axes.axhline(part.logs_score.mean(), color="grey", ls="--", label="The logs")
        axes.set(title=title, xscale="log")
        axes.set_xticks(_MARKS, map(str, _MARKS))
        axes.minorticks_off()
    figure.supxlabel("CPU seconds")
    figure.supylabel("D4RL's normalised score")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=list(_NAMES), default=list(_NAMES))
    parser.add_argument("--rerun", action="store_true", help="first discard these methods' runs")
    args, store = parser.parse_args(), Store(RUNS / "curves")
    if why := next(filter(None, (task.obstacle() for task in D4RL.values())), None):
        sys.exit(f"The curves cannot be drawn, since {why}. See evaluation/README.md.")
    runs: list[Json] = [
        {"task": t, "method": method, "seed": SEEDS[0]} for method in _NAMES for t in D4RL
    ]
    asked = [run for run in runs if run["method"] in args.methods]
    for run in asked if args.rerun else ():
        store.retire(run)
    if failed := store.share_out(asked, lambda r: None if r in store else _in_own_process(r)):
        sys.exit(f"These runs failed: {failed}")
    if any(run["method"] == "octrl" and run not in store for run in runs):
        print("Nothing is published until octrl has run too.")
        return
    results = [(run, store.load(run)["result"]) for run in runs if run in store]
    rows = pd.DataFrame(
        run | point | {"logs_score": result["logs_score"]}
        for run, result in results
        for point in result["points"]
    )
    rows = with_baselines("curves", rows)
    publish("curves", rows, table(rows), page="offline/README.md")
    with atomic_path(_PICTURE) as scratch:
        picture(rows).savefig(scratch, format="png", dpi=90)


if __name__ == "__main__":
    main()

"""The fits that take longest, in steps of TD3+BC: the Control Suite, and the D4RL subsets."""

import time
from functools import partial

import pandas as pd

from ..control_suite import catalogue as control_suite
from ..control_suite.environments import make_env, random_log
from ..harness.pages import markdown_table
from ..harness.store import Json
from ..offline.catalogue import D4RL
from ..offline.scoring import score
from ..offline.task import Task
from .timing import best_time, fitted, td3_bc_update

#: The logs, and the simulators that show what each fit is worth.
TASKS = {
    name: Task(partial(random_log, name, angles=task.angles), partial(make_env, name))
    for name, task in control_suite.TASKS.items()
} | D4RL
# Of the logs and the fits. No constant was set on it.
_SEED = 11
_EPISODES = 10
# TD3+BC's step is the quickest mean of so many runs, each of so many steps.
_RUNS, _STEPS = 3, 40


def measure(name: str) -> Json:
    """The default fit and the quickest, their verdicts, and what each earns."""
    task = TASKS[name]
    dataset = task.dataset(_SEED)
    found: Json = {"step_seconds": best_time(td3_bc_update(dataset), _RUNS, _STEPS)}
    for kind, effort in (("quick", 0), ("default", 1)):
        start = time.perf_counter()
        algo = fitted(dataset, seed=_SEED, effort=effort)
        found[f"{kind}_seconds"] = time.perf_counter() - start
        found[f"{kind}_verdict_seconds"] = best_time(algo.verdict)
        scored = score(task, algo.predict, _EPISODES)
        found[f"{kind}_score"] = scored.mean if task.scale is None else scored.normalised
    return found


def in_steps(rows: pd.DataFrame, kind: str) -> pd.Series:
    """The time of each task's ``"default"`` or ``"quick"`` fit."""
    return rows[f"{kind}_seconds"] / rows.step_seconds


def table(rows: pd.DataFrame) -> str:
    columns = [rows.task]
    for kind in ("default", "quick"):
        seconds = rows[f"{kind}_seconds"]
        columns += [
            seconds.map("{:.0f}".format),
            in_steps(rows, kind).round(-1).map("{:,.0f}".format),
            (rows[f"{kind}_verdict_seconds"] / seconds).map("{:.0%}".format),
            rows[f"{kind}_score"].map("{:.0f}".format),
        ]
    names = ["in TD3+BC steps", "verdict, of the fit", "score"]
    header = ["task", "fit, s", *names, "`effort=0`, s", *names]
    return markdown_table(header, list(zip(*columns, strict=True)))

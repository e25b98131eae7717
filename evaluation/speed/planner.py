"""The heater with memory and a limit: its planner's step, and its verdict."""

import time
from functools import partial
from pathlib import Path

from baselines.mpc import MPC

from ..exports import plant_rows
from ..harness.compiled import Library
from ..harness.store import Json
from ..plants import control
from ..plants.catalogue import PLANTS
from .timing import best_time, c_step, for_each, row

#: The row that the manual quotes.
PYTHON_STEP = "a planner's step in Python, the heater with a limit"


def with_memory(folder: Path) -> list[Json]:
    start = time.perf_counter()
    algo = control.fit("limit", 0)[0]
    fit, verdict = time.perf_counter() - start, best_time(algo.verdict)
    library = Library(algo, folder)
    rows = plant_rows(library, "limit")
    planner = MPC(*next(iter(control.true_designs("limit").values())), always_solve=True)
    planner.reset(PLANTS["limit"].rest[1])
    observations = list(rows.astype(float))
    theirs = 1e6 * best_time(partial(for_each, planner.step, observations)) / len(rows)
    ours = 1e6 * best_time(lambda: for_each(algo.controller().step, observations), 5) / len(rows)
    return [
        row(PYTHON_STEP, ours, "do-mpc's", theirs, "µs"),
        row("the same in C", 1e6 * c_step(library, [rows]), "do-mpc's", theirs, "µs"),
        row("that planner's verdict", verdict, "its fit", fit, "s"),
    ]

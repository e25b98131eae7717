"""A default fit of Pendulum's Random log, and what is then asked of it."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import torch
from d3rlpy.algos import TD3PlusBCConfig
from d3rlpy.dataset import ReplayBuffer

from baselines.deep import training_rows
from octrl_d3rlpy import OCTRL, load_pendulum
from octrl_d3rlpy.data.collect import collect_random

from ..benchmark.plan import PAPER_SETTINGS
from ..exports import pendulum_rows
from ..harness.compiled import Library
from ..harness.store import Json
from ..tasks.catalogue import hold_reward
from .timing import best_time, c_step, cost_of_fit, fitted, for_each, row, td3_bc_update

#: The row that the manual quotes.
PENDULUM_FIT = "default fit, 8000 Pendulum transitions"
_DENSE: Json = {"method": "paper", "dt": 0.05, "diffusion": 4.0, "solver_step": 0.01}


def _pendulum() -> ReplayBuffer:
    try:
        return load_pendulum("random")
    except FileNotFoundError:
        print("The published Random file is not at hand: using generated data of the same size.")
        return collect_random(gymnasium.make("Pendulum-v1"), 99_000)


def _processes(*programs: str) -> np.ndarray:
    """The seconds of each, in turns, with their bytecode cached as an installation has it."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def run(code: str) -> float:
        command = [sys.executable, "-c", code]
        return best_time(partial(subprocess.run, command, check=True, env=environment), 1)

    return np.min([list(map(run, programs)) for _ in range(20)], axis=0)


def in_memory(folder: Path) -> list[Json]:
    dataset = _pendulum()
    algo, peer = fitted(dataset, max_samples=8000), TD3PlusBCConfig().create()
    peer.build_with_dataset(dataset)
    fresh: list[OCTRL] = []
    works: list[tuple[Callable[[], object], int]] = [
        (td3_bc_update(dataset), 120),
        (lambda: fresh.append(fitted(dataset, max_samples=8000)), 1),
        (lambda: fresh.pop().verdict(), 1),
        (lambda: algo.with_reward(hold_reward), 1),
    ]
    # In turns, so that a change in the machine's load falls on all three alike.
    steps, fit, verdict, swap = np.min(
        [[best_time(w, 1, n) for w, n in works] for _ in range(7)], axis=0
    )

    # Far from upright, so that the nodes answer rather than the cheaper regulator.
    states = [x[None] for x in algo.model.plant.data.sample.states.float().numpy() if x[0] < 0][
        :200
    ]
    algo.save_policy(folder / "policy.onnx")
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    theirs, ours, exported, support = (
        1e6 * best_time(partial(for_each, work, states), 10) / len(states)
        for work in (
            peer.predict,
            algo.predict,
            lambda state: session.run(None, {"input_0": state}),
            algo.support,
        )
    )
    library = Library(algo, folder)
    in_c = 1e6 * c_step(library, pendulum_rows(library, 20))
    algo.save_policy(folder / "policy.npz")
    loading = f"runtime.load({str(folder / 'policy.npz')!r}).controller().step([-1, 0, 0.5])"
    started, bare = _processes(f"from octrl_d3rlpy import runtime; {loading}", "import numpy")

    rows, dynamics = training_rows(dataset, None, 0), algo.model.problem.plant.dynamics
    size, centres = len(dynamics.equations.gram), len(dynamics.design.features.centres)
    # The Gram matrix less its mirrored quarter, and the whitening of the kernel features.
    flops = len(rows) * (1.5 * size**2 + 2 * centres**2)
    square = torch.rand((round((flops / 2) ** (1 / 3)),) * 2, dtype=torch.float64)
    product, one_pass = (
        best_time(lambda: square @ square, 10),
        best_time(lambda: dynamics.summarise(rows), 10),
    )
    return [
        row(PENDULUM_FIT, fit, "120 TD3+BC steps", 120 * steps, "s"),
        row("its verdict", verdict, "100 TD3+BC steps", 100 * steps, "s"),
        row("`with_reward`", swap, "a full fit", fit, "s"),
        row("`predict`, one observation", ours, "TD3+BC's", theirs, "µs"),
        row("the same in onnxruntime", exported, "TD3+BC's `predict`", theirs, "µs"),
        row("a C step, Pendulum", in_c, "TD3+BC's `predict`", theirs, "µs"),
        row(
            "a new process that loads a policy and acts",
            1e3 * started,
            "`import numpy`",
            1e3 * bare,
            "ms",
        ),
        row("`support`, one observation", support, "TD3+BC's `predict`", theirs, "µs"),
        row(
            f"the dynamics' pass over {len(rows)} rows, {size} features",
            1e3 * one_pass,
            "its flops as one square product",
            1e3 * product,
            "ms",
        ),
    ]


def against_dense(_: Path) -> list[Json]:
    ours, dense = (
        cost_of_fit(_pendulum, {"max_samples": 8000, **more})
        for more in ({}, _DENSE | PAPER_SETTINGS)
    )
    added = (cost.peak - cost.before for cost in (ours, dense))
    return [
        row("a process's first default fit", ours.seconds, "dense Algorithm 1", dense.seconds, "s"),
        row("memory that it adds", next(added), "the same", next(added), "MB"),
        row("peak memory, imports included", ours.peak, "the same", dense.peak, "MB"),
    ]

"""Speed and memory, each as a ratio to a peer measured in the same run.

``python -m evaluation.speed`` writes results/speed.csv and the table in evaluation/speed.md. Run it
on an idle machine. Times are wall-clock, on every core, and the best of a few repeats.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import onnxruntime
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from d3rlpy.algos import TD3PlusBCConfig
from d3rlpy.dataset import ReplayBuffer

from baselines.deep import training_rows
from baselines.mpc import MPC
from baselines.optimum import step
from octrl_d3rlpy import OCTRL, OCTRLConfig, load_pendulum, open_shards
from octrl_d3rlpy.data.collect import collect_random

from .benchmark.plan import PAPER_SETTINGS
from .exports import pendulum_rows, plant_rows
from .harness.compiled import Library
from .harness.publish import publish
from .harness.store import ROOT, Json, peak_memory_mb
from .plants import control, loop
from .plants.catalogue import PLANTS
from .plants.scenarios import LOG_ROWS
from .tasks.catalogue import hold_reward

SIZES = (10**5, 10**6, 10**7)
_PENDULUM = {"state": "cos,sin,speed", "action": "torque", "reward": "reward"}
_DENSE = {"method": "paper", "dt": 0.05, "diffusion": 4.0, "solver_step": 0.01, **PAPER_SETTINGS}


def _pendulum() -> ReplayBuffer:
    try:
        return load_pendulum("random")
    except FileNotFoundError:
        print("The published Random file is not at hand: using generated data of the same size.")
        return collect_random(gymnasium.make("Pendulum-v1"), 99_000)


def _best(work: Callable[[], object], repeats: int, number: int = 1) -> float:
    return min(timeit.repeat(work, repeat=repeats, number=number)) / number


def _each(work: Callable[[Any], object], items: list[Any]) -> None:
    for item in items:
        work(item)


def _c_step(library: Library, runs: list[np.ndarray]) -> float:
    """The mean over closed-loop runs, each from a reset."""
    controller = library.controller()
    return _best(partial(controller.replay, np.array(runs)), 20) / sum(map(len, runs))


def _processes(*programs: str) -> np.ndarray:
    """The seconds of each, in turns, with their bytecode cached as an installation has it."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def run(code: str) -> float:
        command = [sys.executable, "-c", code]
        return _best(partial(subprocess.run, command, check=True, env=environment), 1)

    return np.min([list(map(run, programs)) for _ in range(20)], axis=0)


def _fit(dataset: Any, **config: Any) -> OCTRL:
    algo = OCTRLConfig(**config).create()
    algo.fit(dataset)
    return algo


def _cost_of_fit(config: Json, logs: Path | None, columns: Json) -> tuple[float, float, float]:
    """Seconds, the process's peak memory in MB, and what it held before the fit."""
    dataset = None if logs else _pendulum()
    before, start = psutil.Process().memory_info().rss / 2**20, time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Algorithm 1 stops at the paper's k_max.
        _fit(
            open_shards(logs, episode="run", progress=False, **columns) if logs else dataset,
            **config,
        )
    return time.perf_counter() - start, peak_memory_mb(), before


def _in_fresh_process(
    config: Json, logs: Path | None = None, columns: Json = _PENDULUM
) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_cost_of_fit, config, logs, columns).result()


def _write_logs(path: Path, transitions: int) -> None:
    """Pendulum under random torques, in episodes of 200 transitions."""
    random, writer = np.random.default_rng(0), None
    for first in range(0, transitions // 200, 500):
        angle, speed, rows = random.uniform(-np.pi, np.pi, 500), random.uniform(-1, 1, 500), []
        for _ in range(201):
            torque, state = random.uniform(-2, 2, 500), (np.cos(angle), np.sin(angle), speed)
            angle, speed, reward = step((angle + np.pi) % (2 * np.pi) - np.pi, speed, torque)
            rows.append((first + np.arange(500), *state, torque, reward))
        columns = np.array(rows).transpose(1, 2, 0).reshape(6, -1)
        table = pa.table(list(columns), names=["run", "cos", "sin", "speed", "torque", "reward"])
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    if writer:
        writer.close()


def _row(work: str, ours: float, beside: str, peer: float, unit: str, most: float | None) -> Json:
    names = ("work", "ours", "beside", "peer", "unit", "ratio", "target")
    return dict(zip(names, (work, ours, beside, peer, unit, ours / peer, most), strict=True))


def _in_memory(folder: Path) -> list[Json]:
    dataset = _pendulum()
    algo, peer = _fit(dataset, max_samples=8000), TD3PlusBCConfig().create()
    peer.build_with_dataset(dataset)
    works: list[tuple[Callable[[], object], int]] = [
        (lambda: peer.update(dataset.sample_transition_batch(peer.batch_size)), 120),
        (lambda: _fit(dataset, max_samples=8000), 1),
        (lambda: algo.with_reward(hold_reward), 1),
    ]
    # In turns, so that a change in the machine's load falls on all three alike.
    steps, fit, swap = np.min([[_best(w, 1, n) for w, n in works] for _ in range(7)], axis=0)

    # Far from upright, so that the nodes answer rather than the cheaper regulator.
    states = [
        row[None] for row in algo.model.plant.data.sample.states.float().numpy() if row[0] < 0
    ][:200]
    algo.save_policy(folder / "policy.onnx")
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    theirs, ours, exported, support = (
        1e6 * _best(partial(_each, work, states), 10) / len(states)
        for work in (
            peer.predict,
            algo.predict,
            lambda state: session.run(None, {"input_0": state}),
            algo.support,
        )
    )
    library = Library(algo, folder)
    in_c = 1e6 * _c_step(library, pendulum_rows(library, 20))
    algo.save_policy(folder / "policy.npz")
    loading = f"runtime.load({str(folder / 'policy.npz')!r}).controller().step([-1, 0, 0.5])"
    started, bare = _processes(f"from octrl_d3rlpy import runtime; {loading}", "import numpy")

    rows, dynamics = training_rows(dataset, None, 0), algo.model.problem.plant.dynamics
    size, centres = len(dynamics.equations.gram), len(dynamics.design.features.centres)
    # The Gram matrix less its mirrored quarter, and the whitening of the kernel features.
    flops = len(rows) * (1.5 * size**2 + 2 * centres**2)
    square = torch.rand((round((flops / 2) ** (1 / 3)),) * 2, dtype=torch.float64)
    product, one_pass = (
        _best(lambda: square @ square, 10),
        _best(lambda: dynamics.summarise(rows), 10),
    )
    return [
        _row(
            "default fit, 8000 Pendulum transitions", fit, "120 TD3+BC steps", 120 * steps, "s", 1
        ),
        _row("`with_reward`", swap, "a full fit", fit, "s", 0.25),
        _row("`predict`, one observation", ours, "TD3+BC's", theirs, "µs", 1),
        _row("the same in onnxruntime", exported, "TD3+BC's `predict`", theirs, "µs", None),
        _row("a C step, Pendulum", in_c, "TD3+BC's `predict`", theirs, "µs", 1 / 20),
        _row(
            "a new process that loads a policy and acts",
            1e3 * started,
            "`import numpy`",
            1e3 * bare,
            "ms",
            1.5,
        ),
        _row("`support`, one observation", support, "TD3+BC's `predict`", theirs, "µs", None),
        _row(
            f"the dynamics' pass over {len(rows)} rows, {size} features",
            1e3 * one_pass,
            "its flops as one square product",
            1e3 * product,
            "ms",
            2,
        ),
    ]


def _against_dense(_: Path) -> list[Json]:
    ours, dense = (_in_fresh_process({"max_samples": 8000, **more}) for more in ({}, _DENSE))
    return [
        _row(
            "the first default fit of a process",
            ours[0],
            "dense Algorithm 1",
            dense[0],
            "s",
            1 / 30,
        ),
        _row("memory that it adds", ours[1] - ours[2], "the same", dense[1] - dense[2], "MB", 0.1),
        _row("peak memory, imports included", ours[1], "the same", dense[1], "MB", None),
    ]


def _scaling(folder: Path) -> list[Json]:
    costs = []
    for size in SIZES:
        _write_logs(folder / "logs.parquet", size)
        costs.append(_in_fresh_process({}, folder / "logs.parquet"))
    largest = max(cost[1] for cost in costs)
    return [
        *_growth(costs, "transitions"),
        _row("the largest of those peaks", largest, "2 GB", 2000, "MB", 1),
    ]


def _growth(costs: list[tuple[float, float, float]], noun: str) -> list[Json]:
    rows = []
    for size, cost, smaller in zip(SIZES[1:], costs[1:], costs, strict=False):
        work, beside = f"{size:,} {noun} from Parquet", f"{size // 10:,}"
        rows.append(_row(f"fit of {work}", cost[0], beside, smaller[0], "s", 10))
        rows.append(_row("its peak memory", cost[1], beside, smaller[1], "MB", 1.25))
    return rows


def _with_memory(folder: Path) -> list[Json]:
    """The heater with a limit, and the plain heater's log at three lengths."""
    library = Library(control.fit("limit", 0)[0], folder)
    rows = plant_rows(library, "limit")
    planner = MPC(*next(iter(control.true_designs("limit").values())), always_solve=True)
    planner.reset(PLANTS["limit"].rest[1])
    theirs = _best(partial(_each, planner.step, list(rows.astype(float))), 1) / len(rows)
    work = "a C step, the heater with memory and a limit"
    found = [_row(work, 1e6 * _c_step(library, [rows]), "a do-mpc step", 1e6 * theirs, "µs", 1e-3)]

    plant, costs = PLANTS["heater"], []
    roles = {"measured": plant.measured, "setpoint": plant.setpoint, "action": plant.action}
    for size in SIZES:
        copies = range(size // LOG_ROWS)
        runs = (loop.log("heater", copy % 10).assign(run=copy) for copy in copies)
        pd.concat(runs).to_parquet(folder / "logs.parquet", row_group_size=10**5)
        costs.append(
            _in_fresh_process({}, folder / "logs.parquet", roles | {"reward": plant.reward})
        )
    return found + _growth(costs, "rows with memory")


def table(rows: pd.DataFrame) -> str:
    lines = [
        "| work | ours | beside | peer | ratio | target | met |",
        "|---|---|---|---|---|---|---|",
    ]
    for row in rows.to_dict("records"):
        verdict = "none | "
        if not pd.isna(row["target"]):
            verdict = (
                f"≤ {row['target']:.3g} | {'yes' if row['ratio'] <= row['target'] else '**no**'}"
            )
        ours, peer = (
            f"{row[side]:.{0 if row[side] >= 100 else 2}f} {row['unit']}"
            for side in ("ours", "peer")
        )
        cells = (row["work"], ours, row["beside"], peer, f"{row['ratio']:.3g}", verdict)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parts = {
        "memory": _in_memory,
        "plant": _with_memory,
        "dense": _against_dense,
        "scaling": _scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts), help="measure one part, and keep the others")
    only = parser.parse_args().only
    kept = dict(list(pd.read_csv(ROOT / "results" / "speed.csv").groupby("part"))) if only else {}
    with tempfile.TemporaryDirectory() as folder:
        for name in [only] if only else parts:
            kept[name] = pd.DataFrame(parts[name](Path(folder))).assign(part=name)
    rows = pd.concat(kept[name] for name in parts)
    publish("speed", rows, table(rows), page="speed.md")


if __name__ == "__main__":
    main()

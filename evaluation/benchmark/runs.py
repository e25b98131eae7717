"""Fits and evaluates one method on Pendulum-v1. The benchmark starts a process of this a run."""

import json
import sys
import time
import warnings
from copy import deepcopy
from functools import partial
from itertools import product
from pathlib import Path

import gymnasium
import numpy as np
import torch
from d3rlpy.dataset import Episode, ReplayBuffer, load
from d3rlpy.logging import NoopAdapterFactory
from numpy.typing import NDArray
from torch import nn

from baselines.deep import CQL_SAMPLES, train_baseline, training_rows
from baselines.expert import load_expert, replay_dataset, train_sac
from baselines.optimum import optimal_policy
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.data.readers.pendulum import load_pendulum
from octrl_d3rlpy.files import atomic_path
from octrl_d3rlpy.numerics.iteration import ConvergenceWarning, DivergenceError
from octrl_d3rlpy.paper.controller import solve_paper
from octrl_d3rlpy.problem.costs import QuadraticCost
from octrl_d3rlpy.signals.transitions import Transitions

from ..harness.rollouts import Policy, rollout_returns
from ..harness.store import RUNS, Json, Store, peak_memory_mb
from .plan import CHECKPOINT_STARTS, CHECKPOINTS, VALIDATION_SEEDS, Plan

STORE = RUNS / "pendulum"

make_env = partial(gymnasium.make, "Pendulum-v1")
_DT, _EFFORT, _TORQUE = 0.05, 0.001, 2.0


def optimal_returns(starts: int = 1000) -> NDArray[np.float64]:
    """The optimum's return from ``reset(seed=0)`` onwards; computed once and stored."""
    run, store = Plan(starts=max(starts, Plan.starts)).optimum(), Store(STORE)
    return np.array(store.run(run, partial(execute, run, store))["returns"][:starts])


def buffer_path(store: Store, learner: Json) -> Path:
    """Where the SAC run ``learner`` leaves its replay buffer."""
    return store.path(learner).with_suffix(".h5")


def execute(run: Json, store: Store, expert: Path | None = None) -> Json:
    """Carries out one of `Plan.runs`.

    Returns:
        ``returns`` by start, and for a method fitted here ``fit_seconds`` (CPU time),
        ``peak_memory_mb`` and any ``checkpoints``; or ``failure``, if it diverged.
    """
    try:
        if "sha256" in run:
            assert expert is not None
            return {"returns": _returns(load_expert(expert), run["starts"])}
        if run["method"] == "optimum":
            meter = _Meter()
            return meter.finish(optimal_policy(run["grid"]), run["starts"])
        if run["method"] == "sac":
            return _sac(run, store)
        dataset = _dataset(run, store)
        if run["method"] == "octrl":
            return _octrl(run, dataset)
        if run["method"] == "octrl-kernel":
            return _octrl(run, dataset, {"method": "kernel"}) | _yardstick(run, dataset)
        return _paper(run, dataset) if run["method"] == "octrl-paper" else _deep(run, dataset)
    except (DivergenceError, FloatingPointError) as error:
        return {"failure": str(error)}


class _Meter:
    """Measures a fit. Checkpoints are evaluated afterwards, so they add no time or memory."""

    def __init__(self, n_steps: int = 0) -> None:
        self._steps = {round(share * n_steps) for share in CHECKPOINTS}
        self._checkpoints: list[tuple[int, float, dict]] = []
        self._began = time.process_time()

    def visit(self, network: nn.Module, step: int) -> None:
        if step in self._steps:
            self._network = network
            seconds = time.process_time() - self._began
            self._checkpoints.append((step, seconds, deepcopy(network.state_dict())))

    def finish(self, predict: Policy, starts: int) -> Json:
        result: Json = {"fit_seconds": time.process_time() - self._began}
        result["peak_memory_mb"] = peak_memory_mb()
        result |= {"returns": _returns(predict, starts), "checkpoints": []}
        for step, seconds, weights in self._checkpoints:
            self._network.load_state_dict(weights)
            returns = _returns(predict, min(starts, CHECKPOINT_STARTS))
            result["checkpoints"].append({"step": step, "seconds": seconds, "returns": returns})
        return result


def _returns(predict: Policy, starts: int) -> list[float]:
    return rollout_returns(make_env, predict, range(starts)).tolist()


def _dataset(run: Json, store: Store) -> ReplayBuffer:
    if run["data"] == "d3rlpy":
        return load_pendulum(run["dataset"])
    if run["dataset"] == "random":
        return collect_random(make_env(), run["learner"]["steps"])
    with buffer_path(store, run["learner"]).open("rb") as file:
        return LogDataset(load(Episode, file))


def _sac(run: Json, store: Store) -> Json:
    meter = _Meter(run["steps"])
    model = train_sac(
        make_env(),
        run["steps"],
        seed=run["seed"],
        precision=run["precision"],
        callback=lambda model, step: meter.visit(model.actor, step),
    )
    result = meter.finish(lambda x: model.predict(x, deterministic=True)[0], run["starts"])
    with atomic_path(buffer_path(store, run)) as scratch, scratch.open("w+b") as file:
        replay_dataset(model).dump(file)
    return result


def _deep(run: Json, dataset: ReplayBuffer) -> Json:
    meter = _Meter(run["steps"])
    algo = train_baseline(
        run["method"],
        dataset,
        run["steps"],
        seed=run["seed"],
        max_samples=run["samples"],
        precision=run["precision"],
        cql_samples=run.get("cql_samples", CQL_SAMPLES),
        callback=lambda algo, step: meter.visit(algo.impl.policy, step),
    )
    return meter.finish(algo.predict, run["starts"])


def _octrl(run: Json, dataset: ReplayBuffer, settings: Json | None = None) -> Json:
    meter = _Meter()
    algo = OCTRLConfig(max_samples=run["samples"], seed=run["seed"], **settings or {}).create()
    algo.fit(dataset, n_steps=1, logger_adapter=NoopAdapterFactory(), show_progress=False)
    outcome = {"status": algo.solution.status, "solver": algo.solution.solver}
    return meter.finish(algo.predict, run["starts"]) | outcome


def _yardstick(run: Json, dataset: ReplayBuffer) -> Json:
    """TD3+BC's steps in a CPU second, under the present load; its first fifth is not timed."""
    clock: list[float] = []
    train_baseline(
        "td3+bc",
        dataset,
        run["yardstick_steps"],
        seed=run["seed"],
        max_samples=run["samples"],
        precision=run["precision"],
        callback=lambda algo, step: clock.append(time.process_time()),
    )
    timed = clock[len(clock) // 5 :]
    return {"yardstick_rate": (len(timed) - 1) / (timed[-1] - timed[0])}


def _paper(run: Json, dataset: ReplayBuffer) -> Json:
    """Searches the grid with a low-rank estimator, then runs the best point as printed."""
    rows = training_rows(dataset, run["samples"], run["seed"])
    points = [dict(zip(run["grid"], p, strict=True)) for p in product(*run["grid"].values())]
    low_rank = run["settings"] | {"estimator": "nystrom", "rank": run["search_rank"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The result records the status.
        scores = [_validate(rows, low_rank | point) for point in points]
        search = [point | {"return": score} for point, score in zip(points, scores, strict=True)]
        stable = [score for score in scores if score is not None]
        if not stable:
            return {"search": search, "failure": "Every point of the grid diverged."}
        chosen = points[scores.index(max(stable))]
        given = {"dt": _DT, "action_cost": _EFFORT, "action_low": -_TORQUE, "action_high": _TORQUE}
        try:
            result = _octrl(run, dataset, {"method": "paper"} | given | run["settings"] | chosen)
        except DivergenceError as error:
            result = {"failure": str(error)}
    return result | {"search": search, "chosen": chosen}


def _validate(rows: Transitions, settings: Json) -> float | None:
    """Algorithm 1's mean return from the validation starts, or None if it diverges."""
    cost = QuadraticCost(_EFFORT, -_TORQUE, _TORQUE)
    try:
        controller = solve_paper(rows, rows.rewards + cost(rows.actions), cost, _DT, **settings)
    except DivergenceError:
        return None

    def predict(observations: NDArray) -> NDArray:
        return controller.act(torch.from_numpy(observations).double()).numpy()

    return float(rollout_returns(make_env, predict, VALIDATION_SEEDS).mean())


def work(folder: str, settings: str, expert: str = "") -> None:
    """Carries out the run whose JSON is ``settings`` and stores it in ``folder``."""
    store, run = Store(Path(folder)), json.loads(settings)
    store.save(run, execute(run, store, Path(expert) if expert else None))


if __name__ == "__main__":
    torch.set_num_threads(1)
    work(*sys.argv[1:])

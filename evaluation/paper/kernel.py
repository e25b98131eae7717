"""``method="kernel"`` on the paper's scalar examples and on MountainCarContinuous."""

import time
from typing import Any

import numpy as np
from d3rlpy.dataset import MDPDataset, ReplayBuffer
from d3rlpy.logging import NoopAdapterFactory

from octrl_d3rlpy import OCTRL, OCTRLConfig

from ..harness.store import Json
from ..tasks.catalogue import TASKS
from .scalar import EXAMPLES, SAMPLES, STEP, Example, rms

SEEDS = 5
#: With the task table's own logs and starts, but not its discount.
CAR = TASKS["mountain-car"]


def as_log(example: Example, seed: int) -> MDPDataset:
    """Each of the paper's samples as an episode of one Euler step."""
    states, actions, derivatives = example.sample(SAMPLES, seed)
    rows, held = np.c_[states, states + STEP * derivatives].reshape(-1, 1), actions.repeat(2)
    rewards, ends = -example.weight * rows[:, 0] ** 2 - held**2, np.arange(len(rows)) % 2
    return MDPDataset(rows, held[:, None], rewards, 0 * ends, timeouts=ends)


def _fit(log: ReplayBuffer, seed: int, **given: Any) -> tuple[OCTRL, Json]:
    algo, began = OCTRLConfig(method="kernel", seed=seed, **given).create(), time.process_time()
    algo.fit(log, n_steps=1, logger_adapter=NoopAdapterFactory(), show_progress=False)
    return algo, {"fit_seconds": time.process_time() - began, "choices": algo.choices}


def scalar_run(example: Example, seed: int) -> Json:
    """RMS errors over the sampled states, from the value ``-s^2`` and the policy ``-gain(s) s``."""
    algo, run = _fit(as_log(example, seed), seed, dt=STEP, discount_rate=0.0)
    grid = np.linspace(-example.reach, example.reach, 1000)[:, None]
    value = STEP * (algo.predict_value(grid) - algo.predict_value(0 * grid))
    best = (-example.gain(grid) * grid).clip(*algo.model.problem.bounds_array)
    errors = rms(value + grid[:, 0] ** 2), rms(algo.predict(grid) - best)
    return run | dict(zip(("value_error", "policy_error"), errors, strict=True))


def car_run(seed: int) -> Json:
    algo, run = _fit(CAR.log(seed), seed)
    return run | {"return": CAR.judge(algo.predict, seed)}


def measure(seeds: int) -> Json:
    runs = {name: [scalar_run(e, seed) for seed in range(seeds)] for name, e in EXAMPLES.items()}
    return runs | {"mountain_car": [car_run(seed) for seed in range(seeds)]}

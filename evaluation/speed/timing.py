"""What the parts of the study share. Times are wall-clock, on every core."""

import multiprocessing
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil
from d3rlpy.algos import TD3PlusBCConfig
from d3rlpy.dataset import ReplayBuffer

from octrl_d3rlpy import OCTRL, OCTRLConfig

from ..harness.compiled import Library
from ..harness.store import Json, peak_memory_mb

T = TypeVar("T")


class Cost(NamedTuple):
    """Of a fit: its seconds, the process's peak memory in MB, and what it held before the fit."""

    seconds: float
    peak: float
    before: float


def row(work: str, ours: float, beside: str, peer: float, unit: str) -> Json:
    names = ("work", "ours", "beside", "peer", "unit", "ratio")
    return dict(zip(names, (work, ours, beside, peer, unit, ours / peer), strict=True))


def best_time(work: Callable[[], object], repeats: int = 1, number: int = 1) -> float:
    return min(timeit.repeat(work, repeat=repeats, number=number)) / number


def for_each(work: Callable[[Any], object], items: list[Any]) -> None:
    for item in items:
        work(item)


def c_step(library: Library, runs: list[np.ndarray]) -> float:
    """The mean over closed-loop runs, each from a reset."""
    controller = library.controller()
    return best_time(partial(controller.replay, np.array(runs)), 20) / sum(map(len, runs))


def td3_bc_update(dataset: ReplayBuffer) -> Callable[[], object]:
    """A step of TD3+BC as d3rlpy ships it, with its minibatch sampling."""
    peer = TD3PlusBCConfig().create()
    peer.build_with_dataset(dataset)
    return lambda: peer.update(dataset.sample_transition_batch(peer.batch_size))


def fitted(dataset: Any, **config: Any) -> OCTRL:
    algo = OCTRLConfig(**config).create()
    algo.fit(dataset, show_progress=False)
    return algo


def in_fresh_process(work: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _cost(read: Callable[[], Any], is_timed: bool, config: Json) -> Cost:
    dataset = None if is_timed else read()
    before, start = psutil.Process().memory_info().rss / 2**20, time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Algorithm 1 stops at the paper's k_max.
        fitted(read() if is_timed else dataset, **config)
    return Cost(time.perf_counter() - start, peak_memory_mb(), before)


def cost_of_fit(read: Callable[[], Any], config: Json, is_timed: bool = False) -> Cost:
    """In a new process, on the log that ``read`` gives; ``is_timed`` counts the reading too."""
    return in_fresh_process(_cost, read, is_timed, config)


def growth(costs: dict[int, Cost], noun: str) -> list[Json]:
    """Each size of a log beside the one before it."""
    rows = []
    for (fewer, smaller), (size, cost) in pairwise(costs.items()):
        beside = f"{fewer:,}"
        rows.append(row(f"fit of {size:,} {noun}", cost.seconds, beside, smaller.seconds, "s"))
        rows.append(row("its peak memory", cost.peak, beside, smaller.peak, "MB"))
    return rows

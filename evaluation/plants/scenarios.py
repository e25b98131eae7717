"""What happens to a plant, whoever controls it: set-points, weather, loads, noise and faults."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from .catalogue import MEAN_OUTDOOR, Plant

# Rows in a log.
LOG_ROWS = 10_000
# Rows with which every scenario starts, before the first set-point change.
REST = 30
# Rows between set-point changes; in a log, on average.
HOLD = 100
# Set-point changes in a test.
STEPS = 8
# Rows at the end of a test in which the loads are constant. The offset is over the last `HOLD`.
SETTLING = 300
# Mean rows between a load's jumps, each to a level drawn uniformly within the load's size.
JUMP_ROWS = 200
# Rows in the time constant of a load's drift.
DRIFT_ROWS = 500
# The standard deviation of a load's drift, over the load's size.
DRIFT = 0.4
# The share of a log with bad days in which the last controlled sensor repeats one reading.
FROZEN = 0.08
# The share of such a log in which the plant is shut down, with every action at zero.
STOPPED = 0.04
# How many single readings of such a log are wrong by the width of the set-points.
SPIKES = 5


@dataclass(frozen=True)
class Scenario:
    """Arrays with a row for each step, and a column for each signal.

    Attributes:
        setpoint: What the controlled sensors should read.
        disturbance: The measured disturbances.
        load: The unmeasured ones.
        noise: Added to the true outputs.
        resolution: Readings are rounded to a multiple of this, unless it is 0.
        frozen: The rows in which the last controlled sensor repeats its reading.
        stopped: The rows in which the controller is off, and every action is zero.
    """

    setpoint: NDArray
    disturbance: NDArray
    load: NDArray
    noise: NDArray
    resolution: float = 0.0
    frozen: range = range(0)
    stopped: range = range(0)


def logged(plant: Plant, seed: int, loads: bool = True) -> Scenario:
    """Uniform set-points, each loop's changed at its own random times, under moving loads."""
    random = _generator(plant, 1, seed)
    scenario = _at_work(plant, LOG_ROWS, random)
    if not loads:
        scenario = replace(scenario, load=0 * scenario.load)
    return _with_bad_days(plant, scenario, random) if plant.bad_days else scenario


def running(plant: Plant, seed: int, rows: int) -> Scenario:
    """Like a log's, but of another draw, and with no bad days."""
    return _at_work(plant, rows, _generator(plant, 4, seed))


def _at_work(plant: Plant, rows: int, random: np.random.Generator) -> Scenario:
    columns = []
    for _ in plant.setpoint:
        holds = random.integers(HOLD // 2, 3 * HOLD // 2 + 1, 2 * rows // HOLD)
        columns.append(np.repeat(random.random(len(holds)), holds)[: rows - REST])
    return complete(plant, np.stack(columns, 1), random)


def stepped(plant: Plant, seed: int, tuning: bool = False) -> Scenario:
    """One set-point from each eighth of the span, in random order, under moving loads.

    Each load then stays at its size for `SETTLING` rows, which shows any steady offset.

    Args:
        plant: The plant.
        seed: That of the log.
        tuning: Gives another draw than any test's, on which to tune a baseline.
    """
    random, columns = _generator(plant, 3 if tuning else 2, seed), []
    for _ in plant.setpoint:
        shares = (random.permutation(STEPS) + random.random(STEPS)) / STEPS
        columns.append(np.repeat(shares, [HOLD] * (STEPS - 1) + [HOLD + SETTLING]))
    scenario = complete(plant, np.stack(columns, 1), random)
    scenario.load[-SETTLING:] = plant.loads
    return scenario


def moving_load(rows: int, random: np.random.Generator) -> NDArray:
    """A load of size 1 that starts at zero, drifts and jumps."""
    decay = np.exp(-1 / DRIFT_ROWS)
    drift = lfilter([DRIFT * np.sqrt(1 - decay**2)], [1, -decay], random.normal(size=rows))
    levels = np.r_[0, random.uniform(-1, 1, rows)]
    return drift + levels[np.cumsum(random.random(rows) < 1 / JUMP_ROWS)]


def _generator(plant: Plant, purpose: int, seed: int) -> np.random.Generator:
    """Plants with different sensors share no draws."""
    return np.random.default_rng([purpose, seed, zlib.crc32(" ".join(plant.measured).encode())])


def complete(plant: Plant, shares: NDArray, random: np.random.Generator) -> Scenario:
    """Given the set-points after the first `REST` rows, as shares of their spans."""
    setpoint = plant.within_span(np.vstack([np.full((REST, shares.shape[1]), 0.5), shares]))
    rows = len(setpoint)
    # The weather: a daily cycle of 4 K, and fronts of 3 K that last about two days.
    days, decay = np.arange(rows)[:, None] * plant.dt / 86_400, np.exp(-plant.dt / (2 * 86_400))
    shocks = random.normal(size=(rows, len(plant.disturbance)))
    fronts = lfilter([3 * np.sqrt(1 - decay**2)], [1, -decay], shocks, axis=0)
    return Scenario(
        setpoint,
        MEAN_OUTDOOR + 4 * np.sin(2 * np.pi * days) + fronts,
        np.column_stack([size * moving_load(rows, random) for size in plant.loads]),
        random.normal(0, plant.noise, (rows, len(plant.measured))),
        plant.resolution,
    )


def _with_bad_days(plant: Plant, scenario: Scenario, random: np.random.Generator) -> Scenario:
    """A frozen sensor in one half of the log, a shutdown in the other, and spikes anywhere."""
    half, stretches = LOG_ROWS // 2, []
    for first, share in zip(random.permutation([0, half]), (FROZEN, STOPPED), strict=True):
        rows = round(share * LOG_ROWS)
        start = first + random.integers(HOLD, half - rows - HOLD)
        stretches.append(range(start, start + rows))
    frozen, stopped = stretches
    load, noise = scenario.load.copy(), scenario.noise.copy()
    load[stopped] = 0
    spiked = random.integers(0, noise.shape, (SPIKES, 2))
    noise[tuple(spiked.T)] += plant.width * random.choice([-1, 1], SPIKES)
    return replace(scenario, load=load, noise=noise, frozen=frozen, stopped=stopped)

"""Each method's controller for a simulated plant, and its figures on the test."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from baselines.linear_model import LinearModel
from baselines.mpc import MPC, Bias, ClippedLQG, Objective
from octrl_d3rlpy import OCTRL, OCTRLConfig, read_log

from ..harness.back_ends import compare
from ..harness.store import Json
from .catalogue import COLUMNS, PLANTS, Plant
from .dynamics import Affine
from .fitting import timed_fit
from .loop import SideBySide, close_loop, judge, log, pid, trial
from .margins import linearised, stays_stable
from .tuning import best_pid

# The speeds of its estimate of the load, among which the MPC on the true model chooses.
BIAS_SPEEDS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
# The factor on the true gain, and the further rows of dead time, that a "good" loop must bear.
MORE_GAIN, MORE_DELAY = 1.8, 1
# Rows after which a model's step response is taken for its steady gain: 40 of the longest lag.
SETTLED_ROWS = 800


def fit(name: str, seed: int, loads: bool = True) -> tuple[OCTRL, float]:
    return fit_to(PLANTS[name], log(name, seed, loads), seed)


def fit_to(plant: Plant, table: pd.DataFrame, seed: int) -> tuple[OCTRL, float]:
    """OCTRL, told only the roles, the bounds and the objective; and the seconds that it took."""
    data = read_log(
        table,
        time="time",
        action=list(plant.action),
        measured=list(plant.measured),
        setpoint=list(plant.setpoint),
        disturbance=list(plant.disturbance) or None,
        reward=plant.reward,
    )
    config = OCTRLConfig(
        seed=seed,
        action_low=plant.bounds[0],
        action_high=plant.bounds[1],
        action_rate_cost=plant.action_rate_cost,
        limits=plant.limits or None,
    )
    return timed_fit(config, data)


def run_octrl(name: str, seed: int) -> Json:
    """Those of `judge`, the verdict and the true margins; one seed in ten has the exports'."""
    (algo, seconds), plant = fit(name, seed), PLANTS[name]
    result = judge(name, algo.controller(), seed) | {
        "fit_seconds": seconds,
        "verdict": algo.verdict().level,
        "policy": algo.choices.get("policy"),
        "bears_gain": stays_stable(plant, algo.controller(), gain=MORE_GAIN),
        "bears_delay": stays_stable(plant, algo.controller(), delay=MORE_DELAY),
    }
    if name in COLUMNS:
        result |= gain_errors(name, np.asarray(algo.step_response(rows=SETTLED_ROWS))[-1])
    if seed % 10 == 0:
        result |= compare(algo, lambda make: judge(name, make(), seed)["cost"])
    return result


def gain_errors(name: str, gains: NDArray) -> Json:
    """Compares steady gains, shape (sensors, actions), with a stable plant's true ones."""
    true = linearised(PLANTS[name])
    ratios = gains / (true.c @ np.linalg.solve(np.eye(len(true.a)) - true.a, true.b))
    return {
        "gains": _listed(gains),
        "wrong_signs": int((~(ratios > 0)).sum()),
        "gain_error": float(np.median(np.abs(ratios - 1))),
    }


def run_logger(name: str, seed: int) -> Json:
    return judge(name, pid(PLANTS[name], PLANTS[name].logger), seed)


def run_pid(name: str, seed: int) -> Json:
    """The first call for a plant tunes its PID, which takes up to a minute or two."""
    if (best := best_pid(name)) is None:
        return {"failure": "No PID has the margins."}
    tuning = "; ".join(f"{key} {_listed(values)}" for key, values in best._asdict().items())
    return judge(name, pid(PLANTS[name], best), seed) | {"choice": tuning}


def run_true_mpc(name: str, seed: int) -> Json:
    """MPC on a linear plant's own equations, from the same noisy sensors as any other method.

    Its design is picked on the true plant, in a scenario other than the test.
    """
    designs = true_designs(name)
    rivals = SideBySide([ClippedLQG(*design) for design in designs.values()])
    costs = close_loop(PLANTS[name], trial(name, seed, tuning=True), rivals, len(designs)).cost
    choice = list(designs)[costs.argmin()]
    return judge(name, MPC(*designs[choice]), seed) | {"choice": choice}


def true_designs(name: str) -> dict[str, tuple[LinearModel, Bias, Objective]]:
    plant = PLANTS[name]
    assert isinstance(plant.transition, Affine) and not plant.disturbance
    model, m = linearised(plant), len(plant.action)
    load = np.pad(plant.transition.b[:, m:], ((0, m * plant.dead_time), (0, 0)))
    direct = np.zeros((len(plant.measured), len(plant.loads)))
    ceilings = {plant.measured.index(signal): high for signal, (_, high) in plant.limits.items()}
    goal = Objective(m, plant.action_rate_cost, plant.bounds, ceilings)
    return {f"speed {speed:g}": (model, Bias(load, direct, speed), goal) for speed in BIAS_SPEEDS}


def _listed(values: float | NDArray) -> str:
    return " ".join(f"{value:.3g}" for value in np.ravel(values))

"""Each method's controller for a simulated plant, and its figures on the test."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from baselines.linear_model import LinearModel, identify
from baselines.mpc import MPC, Bias, ClippedLQG, Objective
from baselines.oracle import best_actions
from baselines.pid import Gains, search
from octrl_d3rlpy import OCTRL, OCTRLConfig, read_log

from ..harness.back_ends import compare
from ..harness.store import Json
from .catalogue import PLANTS, Plant
from .dynamics import Affine
from .fitting import timed_fit
from .loop import Playback, SideBySide, close_loop, judge, log, pid, trial

BIAS_SPEEDS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
DETUNING = (1, 10, 100, 1000)


def fit(name: str, seed: int, loads: bool = True) -> tuple[OCTRL, float]:
    """OCTRL, told only the roles, the bounds and the objective; and the seconds that it took."""
    plant = PLANTS[name]
    data = read_log(
        log(name, seed, loads),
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
    algo, seconds = fit(name, seed)
    result = judge(name, algo.controller(), seed) | {"fit_seconds": seconds}
    return (
        result if seed else result | compare(algo, lambda make: judge(name, make(), seed)["cost"])
    )


def run_logger(name: str, seed: int) -> Json:
    return judge(name, pid(PLANTS[name], PLANTS[name].logger), seed)


def run_pid(name: str, seed: int) -> Json:
    """The search is on the test itself, noise and all."""
    plant, scenario = PLANTS[name], trial(name, seed)

    def cost(gains: Gains) -> np.ndarray:
        return close_loop(plant, scenario, pid(plant, gains), len(np.asarray(gains.gain))).cost

    best = search(cost, plant.logger, len(plant.action), seed)
    tuning = "; ".join(
        f"{key} {' '.join(f'{value:.3g}' for value in np.ravel(values))}"
        for key, values in best._asdict().items()
    )
    return judge(name, pid(plant, best), seed) | {"choice": tuning}


def run_sippy_mpc(name: str, seed: int, detuning: Sequence[float] = (1,)) -> Json:
    """The planner's price on moves is the objective's, times the best of ``detuning``."""
    designs, goal = {}, _objective(PLANTS[name])
    for choice, model in _identified(name, seed).items():
        (p, n), m = model.c.shape, goal.actions
        channels = {
            "input": (model.b[:, :m], np.zeros((p, m))),
            "output": (np.zeros((n, p)), np.eye(p)),
        }
        for kind, speed, factor in product(channels, BIAS_SPEEDS, detuning):
            designs[f"{choice}; {kind} bias, speed {speed:g}; price times {factor:g}"] = (
                model,
                Bias(*channels[kind], speed),
                replace(goal, rate_cost=factor * goal.rate_cost),
            )
    return _run_best(name, seed, designs)


def run_true_mpc(name: str, seed: int, constrained: bool = True) -> Json:
    """MPC on a linear plant's own equations, from the same noisy sensors as any other method."""
    return _run_best(name, seed, true_designs(name, constrained))


def true_designs(
    name: str, constrained: bool = True
) -> dict[str, tuple[LinearModel, Bias, Objective]]:
    plant = PLANTS[name]
    true, (state, action) = plant.transition, plant.rest
    assert isinstance(true, Affine) and not plant.disturbance
    m, c = len(action), plant.output(np.eye(len(state))).T
    noise = plant.noise**2 * np.eye(len(c))
    model = LinearModel(true.a, true.b[:, :m], c, 0 * c.T, noise, c @ state, action)
    model = model.delayed(m, plant.dead_time)
    load = np.pad(true.b[:, m:], ((0, m * plant.dead_time), (0, 0))), np.zeros((len(c), 1))
    goal = _objective(plant) if constrained else replace(_objective(plant), ceilings={})
    return {f"speed {speed:g}": (model, Bias(*load, speed), goal) for speed in BIAS_SPEEDS}


def run_oracle(name: str, seed: int) -> Json:
    """Knows the true plant, its state and its load, but sees no set-point or load coming."""
    plant, scenario = PLANTS[name], trial(name, seed)
    (state, (previous,)), late = plant.rest, plant.dead_time
    state, given = state[None], [previous] * (late + 1)
    changes = np.diff(np.hstack([scenario.setpoint, scenario.load]), axis=0).any(1)

    def run(actions: NDArray, state: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        arriving = np.hstack([np.tile(given[len(given) - late :], (len(actions), 1)), actions])
        states, outputs = state.repeat(len(actions), 0), []
        for column, load in zip(arriving.T, scenario.load[rows, 0], strict=False):
            outputs.append(plant.output(states)[:, 0])
            states = plant.transition(states, np.column_stack([column, np.full_like(column, load)]))
        return np.array(outputs).T, states

    def outputs(actions: NDArray, state: NDArray, rows: NDArray) -> NDArray:
        return run(actions, state, rows)[0]

    for rows in np.split(np.arange(len(scenario.load)), np.flatnonzero(changes) + 1):
        ahead = partial(outputs, state=state, rows=rows)
        actions = best_actions(
            ahead, scenario.setpoint[rows, 0], plant.action_rate_cost, given[-1], plant.bounds
        )
        state = run(actions[None], state, rows)[1]
        given += actions.tolist()
    return judge(name, Playback(given[late + 1 :]), seed)


@cache
def _identified(name: str, seed: int) -> dict[str, LinearModel]:
    plant, rows = PLANTS[name], log(name, seed)
    outputs, inputs = rows[list(plant.measured)], rows[[*plant.action, *plant.disturbance]]
    return identify(outputs.to_numpy(), inputs.to_numpy(), len(plant.action))


def _objective(plant: Plant) -> Objective:
    ceilings = {plant.measured.index(name): high for name, (_, high) in plant.limits.items()}
    return Objective(len(plant.action), plant.action_rate_cost, plant.bounds, ceilings)


def _run_best(
    name: str, seed: int, designs: dict[str, tuple[LinearModel, Bias, Objective]]
) -> Json:
    """Picks a design on the true plant, in a scenario other than the test, then runs the test."""
    rivals = SideBySide([ClippedLQG(*design) for design in designs.values()])
    costs = close_loop(PLANTS[name], trial(name, seed, tuning=True), rivals, len(designs)).cost
    choice = list(designs)[costs.argmin()]
    return judge(name, MPC(*designs[choice]), seed) | {"choice": choice}

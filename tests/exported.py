"""One fitted policy of each kind that can be exported, and rows to try it on."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from conftest import Spring
from known_plants import Lags, fit, steps

from octrl_d3rlpy import OCTRLConfig, read_log
from octrl_d3rlpy.identification.state_space import selection

LINEAR = {"nonlinear": False, "order": 2, "dead_time": 3}


def _feedback(basis, **pinned):
    algo = OCTRLConfig(pinned={"value_basis": basis} | pinned, effort=0.02).create()
    algo.fit(Spring().dataset(episodes=15))
    return algo


def _rotor_step(angle, speed, torque):
    speed = np.clip(speed + 0.1 * (2 * np.tanh(torque) - np.sin(angle) - 0.5 * speed), -2.5, 2.5)
    return angle + 0.1 * speed, speed


def _rotor(late, **config):
    """It has an angle, a speed limit and a curved actuator."""
    torques, state, rows = np.random.default_rng(0).uniform(-2, 2, 150).repeat(10), (0.0, 0.0), []
    for k, torque in enumerate(torques):
        rows.append((*state, torque))
        state = _rotor_step(*state, torques[max(k - late, 0)])
    log = pd.DataFrame(rows, columns=["angle", "speed", "u"])
    reward = "cos(angle - 1) - 0.1 * speed**2 - 0.01 * u**2"
    algo = OCTRLConfig(**config).create()
    algo.fit(read_log(log, state="angle,speed", angle="angle", action="u", reward=reward, dt=0.1))
    return algo


@cache
def _linear():
    roles = {"measured": "y,fast", "setpoint": "target", "disturbance": "load"}
    loads = np.random.default_rng(1).uniform(-0.3, 0.3, 16).repeat(50)
    config = {"limits": {"fast": (-0.9, 0.9)}, "max_action_change": 0.3, "action_rate_cost": 0.05}
    log = Lags().log(800, loads)
    log["fast"] += np.random.default_rng(2).normal(0, 0.01, 800)
    return fit(log, roles=roles, pinned=LINEAR | {"observer": "kalman"}, **config)


def _nonlinear():
    """A valve and a sensor that both bend, so that its model has hidden units and a curve."""
    plant = Lags(noise=0.003, valve=lambda u: u + 0.5 * u * abs(u), sensor=np.tanh)
    roles = {"measured": "y", "setpoint": "target"}
    config = {"limits": {"y": (-0.9, 0.9)}, "max_action_change": 0.3, "action_rate_cost": 0.05}
    with patch.object(selection, "_STRUCTURES", selection._STRUCTURES[-1:]):
        algo = fit(plant.log(800), roles=roles, pinned=LINEAR | {"nonlinear": True}, **config)
    model = algo.model.plant.fit.model
    assert model.curve.any() and len(model.units)
    return algo


def _fitted_reward(**pinned):
    log = Lags().log(800).assign(r=lambda rows: np.exp(-4 * (rows.y - 0.3) ** 2) - 0.01 * rows.u**2)
    return fit(log, "r", {"measured": "y"}, pinned=LINEAR | {"observer": "kalman"} | pinned)


@cache
def _fitted_progress():
    log = Lags().log(800)
    log["fast"] += np.random.default_rng(2).normal(0, 0.01, 800)
    log["r"] = np.exp(-4 * (log.y + 5 * log.y.diff().shift(-1) - 0.3) ** 2) - 0.01 * log.u**2
    pinned = LINEAR | {"observer": "kalman", "reward_on_change": True, "reward_curves": 1}
    return fit(log[:-1], "r", {"measured": "y,fast"}, pinned=pinned)


_MAKERS = {
    "linear law": lambda: _feedback("quadratic"),
    "kernel law": lambda: _feedback("smooth", value_nodes=200),
    "network law": lambda: _feedback("network", network=True),
    "table": lambda: _rotor(
        0, pinned={"value_basis": "local", "value_nodes": 3000}, limits={"speed": (-1, 1)}, effort=0
    ),
    "window": lambda: _rotor(
        2,
        memory=3,
        effort=0,
        pinned={"observer": "window", "lags": (1, 1), "dead_time": 2, "value_basis": "quadratic"},
    ),
    "linear planner": _linear,
    "nonlinear planner": _nonlinear,
    "planner with a formula of a step": lambda: _fitted_progress().with_reward(
        "-hypot(0.1, next(y) - 0.3) - 20 * (next(fast) - fast)**2 - 0.01 * u**2"
    ),
    "planner with a fitted reward of a step": _fitted_progress,
    "planner with a formula": lambda: _linear().with_reward("-abs(y - target) - 0.01 * u**4"),
    "planner with a fitted reward": _fitted_reward,
    "planner with a reward of curves": lambda: _fitted_reward(reward_curves=1),
}
STEP_KINDS = [kind for kind in _MAKERS if kind.endswith("of a step")]
KINDS = [kind for kind in _MAKERS if kind not in STEP_KINDS]


@cache
def policy(kind):
    """Shared: do not change it."""
    return _MAKERS[kind]()


def run(kind, controller, first):
    """Closes the loop under a load. Returns the observations, the actions and the statuses."""
    rows, actions, statuses = [], [], []
    controller.reset(first)

    def act(*row):
        rows.append(np.float32(row))
        actions.append(controller.step(rows[-1]))
        statuses.append(controller.status)
        return actions[-1][0]

    if "planner" in kind:
        slow, fast, pending, width = 0.0, 0.0, [0.0] * 3, len(policy(kind).model.columns.state)
        for target, load in zip(steps(0.8, -0.7, hold=40), steps(0, 0.2, hold=40), strict=True):
            pending.append(act(*[slow, fast, target, load / 2][:width]))
            slow, fast = 0.95 * slow + 0.05 * fast, 0.8 * fast + 0.2 * (pending.pop(0) + load)
    elif "law" in kind:
        state = np.array([[1.0, -0.5]])
        for _ in range(120):
            state = Spring().step(state, np.array([[act(*state[0]) + 0.3]]))
    else:
        state, pending = (-0.5, 0.3), [0.0] * 2 * (kind == "window")
        for _ in range(120):
            pending.append(act(*state))
            state = _rotor_step(*state, pending.pop(0) + 0.1)
    return np.array(rows), np.array(actions), statuses


def with_faults(rows):
    """Missing values, missing rows, spikes and absurd readings; also before the first good row."""
    rows = rows.copy()
    rows[[0, 20, 21]], rows[10, 0], rows[14, -1], rows[30, 0] = np.nan, np.nan, np.nan, np.inf
    rows[35], rows[[22, 40], 0], rows[50:54, -1] = 3e38, 9.0, 25.0
    return rows

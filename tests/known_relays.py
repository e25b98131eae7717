"""Plants whose actuators have a few levels, their logging controllers, and shared fits."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from octrl_d3rlpy import OCTRLConfig, read_log

TRACKING = "-(y - target)**2"
ROLES = {"measured": "y", "setpoint": "target"}
QUICK = {"order": 1, "dead_time": 1, "nonlinear": False, "load_drift": 10.0, "move_price": 0.1}
QUICK |= {"sensor_doubt": 0.0, "gain_bias": 1.0, "horizon": 30}


def staged(rises, falls, timer=1):
    """Moves a stage up when the error passes its rise, and down when it passes its fall."""
    stage, waited = 0, timer

    def act(reading, target):
        nonlocal stage, waited
        error, waited = target - reading, waited + 1
        move = int(error > [*rises, np.inf][stage]) - int(error < [-np.inf, *falls][stage])
        if move and waited >= timer:
            stage, waited = stage + move, 0
        return [stage]

    return act


def thermostat():
    """It is set too low, so that a planner can do better with no more switches."""
    return staged([0.705], [0.105])


@dataclass(frozen=True)
class Heater:
    """``y' = 0.9 y + 0.1 (sum(u) + load)``, a row late, read to 0.01."""

    target: float = 0.0
    load: float = -0.9
    wander: float = 0.1
    gain: float = 2.0

    def run(self, act, rows, seed=0):
        random = np.random.default_rng(seed)
        loads = self.load + self.wander * lfilter([0.2], [1, -0.98], random.normal(size=rows))
        y, late, found = self.target, 0.0, []
        for load in loads:
            reading = round(y + random.normal(0, 0.005), 2)
            action = np.ravel(act(reading, self.target))
            found.append((reading, self.target, *action))
            y, late = 0.9 * y + 0.1 * (self.gain * late + load), action.sum()
        return pd.DataFrame(found, columns=["y", "target", *"uvw"[: len(action)]], dtype=float)

    def log(self, rows, seed=0):
        return self.run(thermostat(), rows, seed)

    def under(self, controller, rows, seed=9):
        controller.reset()
        return self.run(lambda *seen: controller.step(seen), rows, seed)


HEATER = Heater()


def relay_fit(log, policy="solved", reward=TRACKING, roles=ROLES, pinned=QUICK, **config):
    config = {"action_levels": [0, 1], "pinned": pinned | {"policy": policy}} | config
    algo, actions = OCTRLConfig(**config).create(), ",".join(log.columns[2:])
    algo.fit(read_log(log, action=actions, reward=reward, dt=60, **roles), show_progress=False)
    return algo


def error(run):
    return ((run.y - run.target) ** 2).mean()


def holds(actions):
    """The rows from each switch to the next."""
    return np.diff(np.flatnonzero(np.diff(actions)))


@cache
def relay_planner():
    """With the price and the policy left to the fit. Shared, as are the rest: do not change it."""
    return relay_fit(HEATER.log(240), None, min_dwell=3)


def _random_log(*draws):
    random = np.random.default_rng(0)
    actions = iter(np.column_stack([draw(random) for draw in draws]).repeat(4, 0))
    return Heater(load=-1.6, wander=0.02, gain=1).run(lambda *_: next(actions), 140)


@cache
def stages_planner():
    """Uneven stages that may not be skipped, under a limit and a cost that is no quadratic."""
    log = _random_log(lambda random: random.choice([0, 1.2, 2.2], 60))
    config = {"action_levels": [0, 1.2, 2.2], "max_action_change": 1.2, "min_dwell": 2}
    config |= {"switch_cost": 0.05, "limits": {"y": (None, 0.05)}}
    return relay_fit(log, reward="-abs(y - target)", **config)


@cache
def pumps_planner():
    """Two pumps beside a valve."""
    pump, valve = lambda random: random.integers(2, size=60), lambda random: random.random(60)
    config = {"action_levels": [[0, 1], [0, 1], None], "min_dwell": [3, 5, 0]}
    config |= {"switch_cost": [0.01, 0.02, 0], "action_rate_cost": [0, 0, 0.01]}
    return relay_fit(_random_log(pump, pump, valve), **config)


@cache
def stages_clone():
    """Of stages with uneven bands, at one set-point."""
    logger = staged([-0.305, 0.405], [-0.605, 0.105])
    log = Heater(load=-1, wander=0.6, gain=1).run(logger, 1500)
    return relay_fit(log, "clone", action_levels=[0, 1, 2], switch_cost=0.1)


@cache
def levels_law():
    """A feedback law of ``x' = x + 0.1 u``."""
    random = np.random.default_rng(0)
    u, starts = random.choice([-1, 0, 0.5], (20, 15)), random.uniform(-1, 1, (20, 1))
    x, runs = starts + 0.1 * (u.cumsum(1) - u), np.arange(20).repeat(15)
    log = pd.DataFrame({"x": x.ravel(), "u": u.ravel(), "run": runs})
    pinned = {"value_basis": "local", "value_nodes": 400, "length_scale": np.inf}
    algo = OCTRLConfig(action_levels=[-1, 0, 0.5], effort=0, pinned=pinned).create()
    algo.fit(
        read_log(log, state="x", action="u", episode="run", reward="-x**2"), show_progress=False
    )
    return algo

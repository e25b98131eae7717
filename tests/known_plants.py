"""Plants with hidden state and dead time, and routine logs of them under a cautious PI."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from octrl_d3rlpy import OCTRLConfig, read_log

TRACKING = "-(y - target)**2"


@dataclass(frozen=True)
class Lags:
    """``y = sensor(x1)``, with ``x1' = 0.95 x1 + 0.05 x2``, ``x2' = 0.8 x2 + 0.2 (gain v + d)``.

    The drive v is the action of ``dead_time`` rows ago through ``valve``, and d is the load.
    """

    dead_time: int = 3
    gain: float = 1.0
    noise: float = 0.01
    valve: object = np.positive
    sensor: object = np.positive

    def run(self, act, targets, loads=0.0, first=0.0, seed=0):
        """From rest under the action ``first``; ``act(reading, target, load)`` gives the action."""
        loads, random = np.broadcast_to(loads, len(targets)), np.random.default_rng(seed)
        slow = fast = self.gain * self.valve(first) + loads[0]
        pending, rows = deque([first] * self.dead_time), []
        for target, load in zip(targets, loads, strict=True):
            reading = self.sensor(slow) + self.noise * random.normal()
            pending.append(action := float(np.ravel(act(reading, target, load))[0]))
            rows.append((reading, target, load, action, self.sensor(slow), fast))
            drive = self.gain * self.valve(pending.popleft()) + load
            slow, fast = 0.95 * slow + 0.05 * fast, 0.8 * fast + 0.2 * drive
        return pd.DataFrame(rows, columns=["y", "target", "load", "u", "true", "fast"])

    def log(self, rows=2000, loads=0.0, seed=0):
        targets = np.random.default_rng(seed).uniform(-1, 1, rows // 80).repeat(80)
        return self.run(pi(), targets, loads, seed=seed).assign(t=lambda log: 2.0 * log.index)

    def under(self, controller, targets, loads=0.0, first=0.0):
        controller.reset(action=[first])
        return self.run(lambda y, target, _: controller.step([y, target]), targets, loads, first, 9)

    def but(self, **changes):
        return replace(self, **changes)


def pi(gain=0.6, rows=25):
    integral = 0.0

    def act(reading, target, _):
        nonlocal integral
        integral += gain * (target - reading) / rows
        return gain * (target - reading) + integral

    return act


def steps(*targets, hold=80):
    return np.repeat(np.array(targets, float), hold)


def cost(run, price=0.05):
    return ((run.true - run.target) ** 2).mean() + price * (run.u.diff() ** 2).mean()


def fit(log, reward=TRACKING, roles=None, **config):
    """A planner skips the slow comparison with the logger, unless the pins say otherwise."""
    roles = {"measured": "y", "setpoint": "target"} if roles is None else roles
    if "measured" in roles and "method" not in config:
        config["pinned"] = {"policy": "solved"} | config.get("pinned", {})
    algo = OCTRLConfig(**{"action_low": -4, "action_high": 4} | config).create()
    algo.fit(read_log(log, time="t", action="u", reward=reward, **roles))
    return algo


def wandering(rows, size, seed=0):
    """An unmeasured load that drifts, and jumps about every 200 rows."""
    random = np.random.default_rng(seed)
    jumps = random.normal(size=rows) * (random.random(rows) < 0.005)
    return size * lfilter([1], [1, -0.998], 0.03 * random.normal(size=rows) + 0.6 * jumps)


@dataclass
class Sticky:
    """A valve for `Lags`: it stays until the action is ``band`` away, then stops ``short``."""

    band: float
    short: float
    stem: float = 0.0

    def __call__(self, action):
        if abs(action - self.stem) > self.band:
            self.stem = action - self.short * np.sign(action - self.stem)
        return self.stem


class Column:
    """Two loops that interact, with a lag and a dead time for each path, and a load on both."""

    gains = np.array([[2.0, -1.2], [0.9, -2.5]])
    poles = np.array([[0.9, 0.94], [0.85, 0.92]])
    delays = np.array([[1, 4], [14, 2]])

    def __init__(self, load=0.5, load_delays=(4, 1)):
        self.load, self.load_delays = load, load_delays

    def log(self, rows=2400, seed=0):
        random, load = np.random.default_rng(seed), wandering(rows, self.load, seed)
        targets = random.uniform(-0.5, 0.5, (rows // 120, 2)).repeat(120, 0)
        targets[:, 1] = np.roll(targets[:, 1], 60)
        loads = [lfilter([0] * late + [0.1], [1, -0.9], load) for late in self.load_delays]
        x, u, y, loops = np.zeros((2, 2)), np.zeros((rows, 2)), [], (pi(0.5, 12), pi(-0.4, 14))
        for t, pushed in enumerate(np.transpose(loads)):
            y.append(x.sum(1) + pushed + 0.005 * random.normal(size=2))
            u[t] = [loop(*pair, 0) for loop, *pair in zip(loops, y[-1], targets[t], strict=True)]
            x += (1 - self.poles) * (self.gains * u[t - self.delays, [0, 1]] - x)
        return pd.DataFrame(
            np.hstack([y, targets, u]), columns=["y1", "y2", "r1", "r2", "u1", "u2"]
        )

    def data(self, **options):
        roles = {"measured": "y1,y2", "setpoint": "r1,r2", "action": "u1,u2"}
        return read_log(self.log(**options), reward="-(y1 - r1)**2 - (y2 - r2)**2", **roles)

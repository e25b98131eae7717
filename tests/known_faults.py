"""A heater whose sensor and actuator can fail, and a store of heat on a tariff."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from octrl_d3rlpy import OCTRLConfig, read_log


@dataclass(frozen=True)
class Heater:
    """``T += 0.05 * (20 + gain * u - T)``, two rows late. A fault lasts for the rows ``during``."""

    noise: float = 0.05
    resolution: float = 0.0
    during: range = range(0)
    gain: float = 1.0
    reads: float | str | None = None  # A marker, or "last".

    def run(self, controller, targets, first=50.0):
        """From rest under the action ``first``."""
        random, temperature, pending, rows = np.random.default_rng(1), 20 + first, [first] * 2, []
        controller.reset([first])
        for row, target in enumerate(targets):
            reading, is_faulty = temperature + self.noise * random.normal(), row in self.during
            if self.resolution:
                reading = self.resolution * round(reading / self.resolution)
            if is_faulty and self.reads is not None:
                reading = rows[-1][0] if self.reads == "last" else self.reads
            pending.append(controller.step(np.float32([reading, target]))[0])
            found = controller.status, controller.errors[0]
            rows.append((reading, target, pending[-1], temperature, *found))
            temperature += 0.05 * (
                20 + (self.gain if is_faulty else 1) * pending.pop(0) - temperature
            )
        return pd.DataFrame(rows, columns=["T", "sp", "u", "true", "status", "error"])


class PI:
    status, errors = "ok", (np.nan,)

    def reset(self, action):
        self.integral = action[0]

    def step(self, observation):
        error = float(observation[1] - observation[0])
        self.integral = np.clip(self.integral + 0.08 * error, 0, 100)
        return [np.clip(self.integral + 1.5 * error, 0, 100)]


@cache
def heater(policy="solved"):
    """Fitted to a PI's log, with a limit of 85. Shared: do not change it."""
    log = Heater().run(PI(), np.random.default_rng(0).uniform(45, 83, 12).repeat(70))
    pinned = {"policy": policy, "order": 1, "dead_time": 2, "nonlinear": False}
    asked = {"action_low": 0, "action_high": 100, "action_rate_cost": 0.02, "pinned": pinned}
    algo = OCTRLConfig(limits={"T": (None, 85)}, **asked).create()
    roles = {"measured": "T", "setpoint": "sp", "action": "u", "dt": 1}
    algo.fit(read_log(log[["T", "sp", "u"]], reward="-(T - sp)**2", **roles))
    return algo


#: Of a store ``y += 0.05 * (3 * u + outside - y)``, whose action arrives three rows late.
TARIFF = "-price * u - 4 * max(0.8 - y, 0)"


def tariff(rows):
    """The outside temperature and the price; the last is low in 8 rows of every 24."""
    time = np.arange(rows)
    return np.column_stack([0.3 * np.sin(time / 11), np.where(time % 24 < 8, 0.2, 1.0)])


def run_store(act, rows):
    """``act(observation, preview)`` gives the action."""
    given, y, pending, found = tariff(rows + 100), 1.0, [0.3] * 3, []
    noise = np.random.default_rng(0).normal(0, 0.003, rows)
    for time in range(rows):
        seen = np.float32([y + noise[time], *given[time]])
        pending.append(float(np.ravel(act(seen, np.float32(given[time + 1 :])))[0]))
        found.append((*seen, pending[-1]))
        y += 0.05 * (3 * pending.pop(0) + given[time, 0] - y)
    return pd.DataFrame(found, columns=["y", "outside", "price", "u"])


@cache
def store():
    """Shared: do not change it."""
    actions = iter(np.random.default_rng(0).uniform(0, 1, 60).repeat(7))
    roles = {"measured": "y", "disturbance": "outside,price", "action": "u"}
    pinned = {"policy": "solved", "order": 1, "dead_time": 3, "nonlinear": False}
    algo = OCTRLConfig(action_low=0, action_high=1, pinned=pinned).create()
    algo.fit(read_log(run_store(lambda *_: next(actions), 420), reward=TARIFF, **roles))
    return algo

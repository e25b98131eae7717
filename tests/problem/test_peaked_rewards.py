"""A narrow reward that is only logged gives about the policy that its formula gives."""

import numpy as np
import pytest
from known_plants import Lags, fit, steps

from octrl_d3rlpy.signals.formula import Formula

PLANT = Lags(dead_time=0, noise=0.002)


def earned(algo, reward, targets):
    run = PLANT.under(algo.controller(), targets)
    return Formula(reward, ["y", "target"])({"y": run.true.values, "target": targets}).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "reward", ["-log(abs(y - target) + 0.01)", "-abs(y - target)", "1.0 * (abs(y - target) < 0.05)"]
)
def test_a_peak_at_the_set_point(reward):
    log, targets = PLANT.log(), steps(0.5, -0.3, hold=60)
    log["r"] = Formula(reward, ["y", "target"])({name: log[name].values for name in log})
    known, learned = (earned(fit(log, given), reward, targets) for given in (reward, "r"))
    assert learned > known - 0.05 * abs(known)


@pytest.mark.slow
def test_a_slope_that_showed_no_peak_is_not_followed_for_ever():
    log = PLANT.log()
    algo = fit(log.assign(r=-np.abs(log.y - 1.2)), "r", {"measured": "y"})
    controller = algo.controller()
    assert 0.8 < PLANT.run(lambda y, *_: controller.step([y]), steps(0, 0)).true.iloc[-1] < 2

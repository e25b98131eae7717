"""``fit``, ``partial_fit`` and ``with_reward`` end alike, and no choice depends on units."""

import numpy as np
import pandas as pd
import pytest
from known_plants import Lags, steps

from octrl_d3rlpy import DataWarning, LimitWarning, OCTRLConfig, read_log

QUICK = {"length_scale": np.inf, "value_basis": "quadratic"}


def lag(gains, seed=0, **roles):
    """A run of ``y += (gain * u - y) / 5`` for each gain."""
    random, runs = np.random.default_rng(seed), []
    for run, gain in enumerate(gains):
        u, y = random.uniform(-1, 1, 30).repeat(5), [0.0]
        for drive in u[:-1]:
            y.append(y[-1] + (gain * drive - y[-1]) / 5)
        runs.append(pd.DataFrame({"y": y + random.normal(0, 1e-3, len(u)), "u": u, "run": run}))
    reward, roles = "-(y - 0.2)**2 - 0.1 * u**2", roles or {"state": "y"}
    return read_log(pd.concat(runs), action="u", episode="run", reward=reward, **roles)


@pytest.mark.parametrize(
    ("roles", "pinned"),
    [({"state": "y"}, QUICK), ({"measured": "y"}, {"order": 1, "nonlinear": False})],
    ids=["law", "planner"],
)
@pytest.mark.slow
def test_new_data_and_a_new_reward_meet_the_tests_of_a_fit(roles, pinned, recwarn):
    algo = OCTRLConfig(pinned=pinned).create()
    algo.fit(lag([1.0] * 4, **roles))
    assert not [w for w in recwarn if w.category is DataWarning]
    with pytest.warns(DataWarning, match="The plant drifts"):
        algo.partial_fit(lag([0.6, 0.6, 1.4, 1.4], seed=1, **roles))
    with pytest.warns(DataWarning, match="The plant drifts"):
        algo.with_reward("-y**2")


def test_new_data_meet_the_check_of_the_limits():
    window = QUICK | {"observer": "window"}
    algo = OCTRLConfig(pinned=window, limits={"y": (0.6, None)}, action_high=0.3).create()
    with pytest.warns(LimitWarning, match="goes past it"):
        algo.fit(lag([1.0] * 2))
    with pytest.warns(LimitWarning, match="goes past it"):
        algo.partial_fit(lag([1.0] * 2, seed=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The state columns differ")
@pytest.mark.parametrize("observer", ["kalman", "window"])
@pytest.mark.parametrize("reward", ["-(y - target)**2", "r"])
def test_no_choice_depends_on_units(observer, reward):
    log, found = Lags(dead_time=1).log(640), []
    # Rows are sampled by a hash of their values, so other units draw other starts to compare laws
    # on, as another seed does. The window's near ties are therefore pinned.
    law = QUICK | {"quadratic": (0.1, 1e-3), "hold": 4}
    pinned = {"observer": observer} | ({"nonlinear": False} if observer == "kalman" else law)
    pinned |= {"policy": "solved"} if reward == "r" else {}  # The other case covers the floor.
    for sensor, action in ((1, 1), (2.0**-30, 1), (2.0**20, 2.0**-20)):
        table = log.assign(y=sensor * log.y, target=sensor * log.target, u=action * log.u)
        table["r"] = -((table.y - table.target) ** 2)
        algo = OCTRLConfig(pinned=pinned, effort=0).create()
        algo.fit(read_log(table, measured="y", setpoint="target", action="u", reward=reward))
        controller = algo.controller()
        run = Lags(dead_time=1).run(
            lambda y, target, _, c=controller, s=sensor, a=action: c.step([s * y, s * target]) / a,
            steps(0.3, -0.2, hold=30),
        )
        found.append((algo.choices, run.u))
    for choices, actions in found[1:]:
        assert choices == found[0][0]
        np.testing.assert_allclose(
            actions, found[0][1], atol=1e-4 if observer == "kalman" else 0.02
        )

"""The frequency-domain costs, against simulations of the controller itself."""

import numpy as np
import pytest
from known_plants import Lags, fit, steps

from octrl_d3rlpy.runtime.horizon import Horizon
from octrl_d3rlpy.solvers.loop_shaping import DesignDisturbances, LinearLoop
from octrl_d3rlpy.solvers.planner_design import PlannerDesign


@pytest.mark.slow
@pytest.mark.parametrize("dead_time", [0, 3])
def test_the_cost_of_a_step_and_the_loss_of_stability_are_those_of_the_real_loop(dead_time):
    plant, pins = Lags(dead_time, noise=1e-4), {"move_price": 0, "load_drift": 0.01, "order": 2}
    algo = fit(plant.log(), action_rate_cost=0.05, action_low=-1e4, action_high=1e4, pinned=pins)
    policy, scales, scale = (
        algo.model.solved,
        algo.model.solved.plant.scales,
        algo.model.problem.objective.scale,
    )
    [loop] = PlannerDesign(policy.plant, policy.problem, algo.model.settings).loops
    gains, loads = np.array([1, 1.5, 12]), policy.loads
    filters = loop.filter(loads.on_drive, loads.on_output, loads.drift)[None]
    errors = gains[:, None, None, None] + 0 * loop.z
    upsets = DesignDisturbances(np.array([[1 / scales.spread[0]]]), np.zeros((1, 0)), 0)
    [found] = loop.costs(
        loop.planner(policy.horizon, policy.price), filters, errors, policy.price, upsets
    )
    runs = [
        Lags(dead_time, gain, noise=0).under(algo.controller(), steps(0, 1, 1, 1, hold=100))
        for gain in gains
    ]
    real = [((run.true - run.target) ** 2).sum() + 0.05 * (run.u.diff() ** 2).sum() for run in runs]
    assert scale * found[:2] == pytest.approx(real[:2], rel=0.02)
    assert found[2] == np.inf and real[2] > 1e3


@np.errstate(all="ignore")
def test_a_horizon_on_which_an_unstable_mode_overflows_has_no_planner():
    one = np.ones((1, 1))
    loop = LinearLoop(1.5 * one, one, one, one, np.ones(1), 0, one)
    short, long = (loop.planner(Horizon.of(rows, 20, 1.0), np.ones(1)) for rows in (20, 2560))
    assert short is not None and long is None

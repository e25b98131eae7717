"""The planner, against the Riccati solution and brute force."""

import numpy as np
import pytest
from known_plants import Lags, cost, fit, steps
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from octrl_d3rlpy.runtime.horizon import Horizon


def riccati(price, dead_time=3):
    """The true plant's optimal tracker, which is given the hidden state."""
    size = 3 + dead_time  # The two lags, and the last actions, the oldest first.
    a, b = np.eye(size, k=1), np.eye(size)[:, -1:]
    a[:2, :4], a[-1, -1] = [[0.95, 0.05, 0, 0], [0, 0.8, 0, 0.2]], 1
    p = solve_discrete_are(a, b, np.diag(np.eye(size)[0]), np.array([[price]]))
    gain, state = -np.linalg.solve(price + b.T @ p @ b, b.T @ p @ a)[0], np.zeros(size)

    def act(reading, target, _):
        state[:] = a @ state + b[:, 0] * (gain @ (state - target))
        return state[-1]

    return act


@pytest.mark.slow
def test_on_a_linear_quadratic_problem_it_takes_the_riccati_actions():
    plant, targets = Lags(noise=0), steps(0, 0.5, -0.3)
    algo = fit(plant.log(), action_rate_cost=0.05, gamma=1, pinned={"move_price": 0, "horizon": 60})
    ours, best = plant.under(algo.controller(), targets), plant.run(riccati(0.05), targets)
    assert_allclose(ours.u, best.u, atol=0.02 * np.ptp(best.u))
    assert cost(ours) == pytest.approx(cost(best), rel=1e-3)


def test_tuning_for_robustness_and_noise_costs_little(lags_algo):
    targets = steps(0, 0.8, -0.6, 0.3)
    best = cost(Lags().run(riccati(0.05), targets))
    assert best < cost(Lags().under(lags_algo.controller(), targets)) < 1.04 * best


def test_blocks_give_the_states_of_single_steps():
    horizon, random = Horizon.of(100, 8, 0.99), np.random.default_rng(0)
    a, b, c = (0.4 * random.normal(size=(1, 8, 3, *last)) for last in ((3,), (2,), ()))
    x, u = random.normal(size=3), random.normal(size=(8, 2))
    found = horizon.condense(a, b, c, x[None])[0] @ np.append(u, 1)
    assert horizon.lengths[:3] == (1, 1, 1) and abs(sum(horizon.lengths) - 100) <= 2
    for k, length in enumerate(horizon.lengths):
        for _ in range(length):
            x = a[0, k] @ x + b[0, k] @ u[k] + c[0, k]
        assert_allclose(found[k + 1], x)


@pytest.mark.slow
@pytest.mark.parametrize("reward", ["-abs(y - target)", lambda rows: -abs(rows[:, 0] - rows[:, 1])])
def test_another_reward_is_served_by_its_own_measure(lags_algo, reward):
    def loss(algo):
        run = Lags().under(algo.controller(), steps(0, 0.3, 0.1, hold=50))
        return (run.true - run.target).abs().mean() + 0.05 * (run.u.diff() ** 2).mean()

    assert loss(lags_algo.with_reward(reward)) < 0.95 * loss(lags_algo)


def test_a_cost_on_the_action_rests_at_its_optimum(lags_algo):
    run = Lags().under(lags_algo.with_reward(action_cost=0.25).controller(), steps(1, hold=200))
    assert run.true[-50:].mean() == pytest.approx(1 / 1.25, abs=0.02)

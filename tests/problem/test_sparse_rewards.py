import numpy as np
import pytest
import torch
from known_systems import box, effort_and_distance, log

from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.rewards.function import FunctionReward
from octrl_d3rlpy.problem.settings import Settings


def step(states, actions):
    return 0.95 * states + 0.1 * actions


def goal(states, actions=None):
    return 1.0 * ((states[:, 0] - 0.4) ** 2 + (states[:, 1] + 0.2) ** 2 < 0.1**2)


def test_a_goal_of_a_few_dozen_rows_is_learned_in_its_own_columns():
    rows = log(step, goal, box(400, 5), 10, actions=5)
    assert 20 < rows.rewards.sum() < 80
    reward = fit_problem(rows, Settings(effort=0.3)).objective.state_reward
    states = torch.tensor(box(20_000, 5, seed=4))
    paid, truly = reward(states, 0 * states) > 0.5, goal(states) > 0
    assert (paid & truly).sum() > 0.7 * (paid | truly).sum()


def test_a_function_s_peak_is_found_in_any_logged_row():
    plant = fit_problem(
        log(step, effort_and_distance, box(400, 3), 10, actions=3), Settings()
    ).plant
    inner = plant.sample.states[1000:][plant.sample.states[1000:].norm(dim=1).argmin()]
    reward = FunctionReward.of(lambda s: ((s - inner).norm(dim=1) < 1e-6).double(), plant)
    assert (reward.low, reward.high) == (0, 1)


@pytest.mark.parametrize(("noise", "charge"), [(0, 0), (0.05, 1)])
def test_only_an_inaccurate_model_is_charged_between_the_logged_regions(noise, charge):
    random = np.random.default_rng(0)

    def noisy(states, actions):
        return states + 0.02 * actions + noise * 0.1 * random.normal(size=states.shape)

    starts = box(200, 2, 0.1) + np.repeat([[-1.0, -1.0], [1.0, 1.0]], 100, 0)
    problem = fit_problem(log(noisy, effort_and_distance, starts, 10, actions=2), Settings())
    between, beyond = problem.uncertainty.ood_penalty(torch.tensor([[0.0, 0], [3, 3]]).double())
    assert (float(between), float(beyond)) == pytest.approx((charge, 1), abs=0.01)

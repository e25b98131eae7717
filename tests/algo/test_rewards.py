"""Swapping the reward, and Algorithm 1 behind the same interface."""

import d3rlpy
import numpy as np
import pytest
from d3rlpy.dataset import MDPDataset
from d3rlpy.preprocessing import MultiplyRewardScaler
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import DivergenceError, OCTRLConfig
from octrl_d3rlpy.problem.costs import QuadraticCost

PAPER = {"method": "paper", "dt": 0.1, "length_scale": 3.0, "ridge": 1e-6, "max_samples": 300}


def off_centre(observations):
    return -((observations[:, 0] - 0.5) ** 2)


def fitted(dataset, **settings):
    algo = OCTRLConfig(**settings).create()
    algo.fit(dataset)
    return algo


@pytest.fixture(scope="module")
def paper_algo(spring_data):
    return fitted(spring_data, **PAPER)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"reward_scaler": MultiplyRewardScaler(5.0)}, PAPER], ids=str
)
def test_a_swap_equals_a_fresh_fit(settings, spring, spring_data, spring_starts):
    log = spring.log()
    rewards = off_centre(log["observations"]) - 0.1 * log["actions"][:, 0] ** 2
    fresh = fitted(MDPDataset(**log | {"rewards": rewards}), **settings)
    swapped = fitted(spring_data, **settings).with_reward(off_centre, action_cost=0.1)
    for query in ("predict", "predict_value"):
        answers = (getattr(algo, query)(spring_starts) for algo in (swapped, fresh))
        assert_allclose(*answers, rtol=0.02, atol=0.02)


def test_a_swap_leaves_the_original_and_can_be_saved(spring_algo, spring_starts, tmp_path):
    before = spring_algo.predict(spring_starts)
    spring_algo.save(tmp_path / "first.d3")
    swapped = d3rlpy.load_learnable(tmp_path / "first.d3").with_reward(lambda s: off_centre(s))
    swapped.save(tmp_path / "second.d3")
    actions = d3rlpy.load_learnable(tmp_path / "second.d3").predict(spring_starts)
    assert_allclose(actions, spring_algo.with_reward(off_centre).predict(spring_starts), atol=1e-6)
    assert np.abs(actions - before).max() > 0.3
    assert_array_equal(spring_algo.predict(spring_starts), before)


@pytest.mark.parametrize("cost", [2.0, [2.0], QuadraticCost(2.0)], ids=str)
def test_a_new_cost_keeps_the_state_reward(cost, spring, spring_algo, spring_starts):
    thrifty = spring_algo.with_reward(action_cost=cost)
    optimal = type(spring)(effort=2.0).optimal(spring_starts)
    assert_allclose(thrifty.predict(spring_starts), optimal, atol=0.03)
    assert spring_algo.config.action_cost is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reward": lambda s: -(s[0] ** 2)}, r"observations\[:, i\]"),
        ({"reward": lambda s: np.where(s[:, 0] > 0, np.nan, 0)}, "The reward is NaN"),
        ({"reward": "x**2"}, "no column 'x' in the model"),
        ({"reward": 3}, "a formula or a function"),
        ({"action_cost": 0}, "convex"),
        ({"action_cost": [1, 2]}, "2 actions"),
    ],
)
def test_a_bad_reward_is_refused(spring_algo, arguments, message):
    with pytest.raises(ValueError, match=message):
        spring_algo.with_reward(**arguments)


def test_algorithm_1_controls_the_spring(spring, paper_algo, spring_starts):
    truth = spring.returns(paper_algo.predict, spring_starts).mean()
    assert truth > 1.1 * spring.returns(spring.optimal, spring_starts).mean()
    assert paper_algo.estimate_return(spring_starts, 100).mean == pytest.approx(truth, rel=0.02)
    assert paper_algo.choices["length_scale"] == 3.0


def test_algorithm_1_takes_other_kernels_and_estimators(spring, spring_data, spring_starts):
    variant = {"kernel": "matern72", "estimator": "nystrom", "rank": 60, "max_iterations": 5000}
    algo = fitted(spring_data, **PAPER | variant)
    assert variant.items() <= algo.choices.items()
    best = spring.returns(spring.optimal, spring_starts).mean()
    assert spring.returns(algo.predict, spring_starts).mean() > 1.1 * best


def test_algorithm_1_survives_saving(paper_algo, spring_starts, tmp_path):
    paper_algo.save(tmp_path / "paper.d3")
    loaded = d3rlpy.load_learnable(tmp_path / "paper.d3")
    assert_array_equal(loaded.predict(spring_starts), paper_algo.predict(spring_starts))


def test_algorithm_1_reports_divergence(spring_data):
    with pytest.raises(DivergenceError, match="solver_step"):
        fitted(spring_data, **PAPER | {"solver_step": 1e4, "discount_rate": 0, "action_cost": 1e-6})


def test_algorithm_1_cannot_take_data_piecemeal(paper_algo, spring_data):
    with pytest.raises(ValueError, match="all its samples"):
        paper_algo.partial_fit(spring_data)

"""Each solver's argmax, the clone and the floor, against value iteration on the true plant."""

import numpy as np
import pytest
import torch
from known_choices import (
    DOWN,
    GEARS,
    IDLE,
    STATES,
    UP,
    fitted,
    gear_algo,
    gear_data,
    gear_log,
    optimal_values,
    regret,
    relay,
    step,
    true_return,
)
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy.identification.termination import Termination
from octrl_d3rlpy.numerics.sampling import Rng
from octrl_d3rlpy.policies.greedy import nearest
from octrl_d3rlpy.problem.rewards.endings import Endings
from octrl_d3rlpy.solvers.anchored import improvements

pytestmark = pytest.mark.filterwarnings("ignore:A discount of 0.9")


def test_the_table_has_the_optimal_choices_and_values():
    algo = gear_algo()
    assert regret(algo.predict(STATES)) < 1e-4
    for gear, exact in zip(GEARS, optimal_values().T, strict=True):
        assert_allclose(algo.predict_value(STATES, np.full(len(STATES), gear)), exact, atol=0.02)


@pytest.mark.slow
def test_the_network_finds_them_too():
    algo = fitted(gear_data(gear_log()), effort=0.1, pinned={"value_basis": "network"})
    assert regret(algo.predict(STATES)) < 0.02 * regret(np.full(len(STATES), IDLE))


def test_a_solver_without_an_argmax_is_refused():
    with pytest.raises(ValueError, match="Choose from local, network"):
        fitted(gear_data(gear_log(runs=5)), pinned={"value_basis": "quadratic"})


def test_a_choice_is_not_trusted_where_it_was_never_tried():
    def cautious(x, rng):
        return np.where(x < 0, rng.choice(GEARS, len(x)), rng.choice([DOWN, IDLE], len(x)))

    data = gear_data(gear_log(cautious), "-(x - 1)**2")
    algo, far, near = fitted(data, pinned={"policy": "solved"}), [[0.6]], [[-0.4]]
    # The model's own word is that it would help there too.
    assert_allclose(algo.predict_next(far, [UP]), step(np.array(far), UP), atol=1e-3)
    assert_array_equal(algo.predict(near + far), [UP, IDLE])
    assert algo.support(far, [UP]) < 0.1 < 0.5 < min(algo.support(near + far, [UP, IDLE]))


@pytest.mark.slow
def test_the_clone_is_the_logger_without_its_noise_and_the_improvement_beats_it():
    data = gear_data(gear_log(relay(0.4, epsilon=0.3), runs=60))
    algo = fitted(data, pinned={"policy": "clone"})
    clone, x = algo.model.floor.clone, torch.tensor([[-0.6], [-0.1], [0.1], [0.6]]).double()
    assert_array_equal(algo.model.columns.chosen(clone.law.act(x).numpy()), [UP, IDLE, IDLE, DOWN])
    draws = clone.sample(x[2].expand(4000, 1), Rng(0, x.device))
    assert_allclose(draws.mean(0), [0.1, 0.1, 0.8], atol=0.06)
    swapped = clone.divergence(x[2].expand(3, 1), clone.law.actions)
    assert_allclose(swapped, [0.7 * np.log(8), 0.7 * np.log(8), 0], atol=0.5)
    plain = true_return(lambda x: relay(0.4)(x[:, 0], np.random.default_rng(0)))
    problem, chosen = algo.model.problem, algo.model.columns.chosen
    law, _ = next(improvements(problem, 1.0, clone, problem.plant.sample.states, 0.25))
    assert true_return(algo.predict) == pytest.approx(plain, rel=0.1)
    assert true_return(lambda x: chosen(law.act(torch.tensor(x)).numpy())) > 0.7 * plain


def test_each_choice_may_have_a_reward_of_its_own():
    def trade(x, gear):
        return np.select([gear == UP, gear == DOWN], [x, -2 * x**2], 0.1)

    algo, gears = fitted(gear_data(gear_log(reward=trade), "r")), np.resize(GEARS, len(STATES))
    assert_allclose(algo.predict_reward(STATES, gears), trade(STATES[:, 0], gears), atol=0.01)


def test_an_ending_earns_what_its_like_did_unless_that_is_noise():
    arrivals = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (80, 2)))
    endings = Endings.fit(arrivals, 100 * arrivals[:, 0].sign(), 1.0)
    assert_allclose(endings(arrivals.new_tensor([[-0.7, 0], [0.7, 0]])), [-100, 100], atol=1)
    assert Endings.fit(arrivals, 100 * arrivals[:, 0].sign().roll(1), 1.0) is None


def test_the_nearest_action_goes_by_each_range():
    finite = torch.tensor([[0.0, 0, 5], [100, 1, 5]])
    assert nearest(torch.tensor([[60.0, 0.1, 5], [40, 0.9, 9]]), finite).tolist() == [0, 1]


def test_a_few_endings_at_a_limit_put_none_elsewhere():
    rng = np.random.default_rng(0)
    x = torch.from_numpy(rng.normal(0, 0.3, (3000, 4)))
    ended = (x[:, 0] > 0.8).double()
    termination, _ = Termination._sparse(x, ended, torch.ones_like(ended))
    anywhere = torch.from_numpy(rng.uniform(-1, 1, (4000, 4)))
    chances = termination(anywhere)
    assert ended.sum() < 15 and chances[anywhere[:, 0] < 0.6].mean() < 0.01
    assert chances[anywhere[:, 0] > 0.95].mean() > 0.8

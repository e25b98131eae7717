from dataclasses import replace

import numpy as np
import pytest
import torch
from known_systems import (
    Linear,
    box,
    drifting,
    effort_and_distance,
    log,
    nothing,
)

from octrl_d3rlpy.plants.noisy_step import Simulator
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.simulation.evaluator import PolicyEvaluator
from octrl_d3rlpy.simulation.optimality_gap import OptimalityGap
from octrl_d3rlpy.simulation.rollout import rollout, stationary


def test_one_runaway_does_not_decide_between_policies():
    def step(states, actions):
        return 1.1 * states + 0.2 * actions

    problem = fit_problem(log(step, effort_and_distance, box(300, 1), 2), Settings())
    evaluator = PolicyEvaluator.create(problem, pessimism=1)

    def nearly_right(states):  # It lets go of the few starts beyond 1.
        return -states.clamp(-1, 1) * (states < 1)

    def restless(states):
        return (0.45 - states).clamp(-1, 1)

    assert evaluator.run([nearly_right]).states.abs().max() > 50
    assert evaluator.select_best(evaluator.scores([restless, nearly_right])) == 1


def test_the_simulated_noise_has_the_plant_s_variance_and_is_common_to_copies():
    random = np.random.default_rng(0)

    def step(states, actions):
        return drifting(states, actions) + random.normal(0, 0.03, states.shape)

    plant = fit_problem(log(step, nothing, box(100, 1), 60), Settings()).plant
    states = plant.sample.states[:3000].repeat(2, 1)
    noise = Simulator(plant, plant.rng(0), copies=2).step(states, 0 * states) - 0.9 * states
    assert float(noise.std()) == pytest.approx(0.03, rel=0.1)
    torch.testing.assert_close(*noise.chunk(2))


def test_a_penalised_return_is_the_geometric_series():
    """Far off the data both parts of the penalty are at their most, one each."""
    problem = Linear(1, 1).problem
    problem = replace(
        problem,
        plant=replace(
            problem.plant, dynamics=replace(problem.plant.dynamics, noise=torch.ones(1, 1).double())
        ),
    )
    far = torch.full((1, 1), 90.0).double()
    runs = rollout(problem, stationary(torch.zeros_like), far, 20, lambda states, _: states)
    reward = float(runs.rewards[0])
    total, weight = runs.penalised_return(problem, 0, gamma=0.9, tail=10)
    assert (float(total), float(weight)) == pytest.approx((10 * reward, 0.9**20))
    assert float(runs.penalised_return(problem, 3, gamma=1, tail=10)[0]) == pytest.approx(
        30 * (reward - 6)
    )


def test_gaps_in_one_batch_are_those_of_each_policy_alone():
    problem = fit_problem(log(drifting, effort_and_distance, box(100, 1), 10), Settings(0.9))
    evaluator = PolicyEvaluator.create(problem, pessimism=1)
    policies = [lambda states: (-3 * states).clamp(-1, 1), torch.ones_like]
    together = OptimalityGap.of_each(evaluator, policies)
    assert [gap.is_lost for gap in together] == [False, True]
    np.testing.assert_allclose(together, [OptimalityGap.of(evaluator, act) for act in policies])

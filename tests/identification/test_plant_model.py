from dataclasses import replace

import numpy as np
import pytest
import torch
from known_systems import (
    box,
    drifting,
    effort_and_distance,
    log,
    nothing,
    pendulum_reward,
    pendulum_starts,
    pendulum_step,
)

from octrl_d3rlpy.problem.fitting import fit_problem, update_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.records import pack, unpack


@pytest.fixture(scope="module")
def swings():
    return log(pendulum_step, pendulum_reward, pendulum_starts(60, speed=5), 50, bound=2)


@pytest.fixture(scope="module")
def pendulum(swings):
    return fit_problem(swings, Settings())


def test_pendulum_dynamics_and_reward_on_unseen_states(pendulum):
    states, actions = pendulum_starts(300, seed=1, speed=4), box(300, 1, radius=2)
    predicted = pendulum.plant.step(torch.tensor(states), torch.tensor(actions))
    np.testing.assert_allclose(predicted, pendulum_step(states, actions), atol=2e-3)
    rewards = pendulum.reward(torch.tensor(states), torch.tensor(actions)).numpy()
    assert np.abs(rewards - pendulum_reward(states, actions)).mean() < 0.01
    assert pendulum.objective.cost.weights == pytest.approx((0.001,), rel=0.2)


def test_the_circle_and_the_speed_limit_are_found(pendulum):
    assert pendulum.plant.dimension == 2
    fast = pendulum.plant.step(
        torch.tensor([[0.0, 1.02, 7.9]]).double(), torch.tensor([[2.0]]).double()
    )
    assert fast[0, 2] == pytest.approx(8)
    assert fast[0, :2].norm() == pytest.approx(1, abs=1e-3)


def test_support_tells_known_ground_from_unknown(pendulum, swings):
    assert (
        pendulum.uncertainty.support(swings.states, swings.actions) > 0.5
    ).double().mean() > 0.98
    states = torch.tensor([[0.0, 0.0, 0.0], [1.0, 0.0, 30.0], [-1.0, 0.0, 0.0]]).double()
    assert (
        pendulum.uncertainty.support(states, torch.tensor([[0.0], [0.0], [200.0]]).double()).max()
        < 0.1
    )


def test_a_saved_problem_predicts_the_same(pendulum, swings):
    again, asked = unpack(pack(pendulum)), (swings.states[:20], swings.actions[:20])
    torch.testing.assert_close(again.plant.step(*asked), pendulum.plant.step(*asked))
    torch.testing.assert_close(again.reward(*asked), pendulum.reward(*asked))


def test_an_update_adds_exactly_the_new_rows(swings):
    first = fit_problem(swings[:1500], Settings())
    updated = update_problem(first, swings[1500:])
    assert updated.plant.count == len(swings)
    torch.testing.assert_close(
        updated.plant.dynamics.equations.gram, first.plant.dynamics.summarise(swings).gram
    )


@pytest.mark.parametrize(
    ("curve", "error"),
    [(lambda u: np.clip(u, -0.62, 0.37), 0.012), (lambda u: np.tanh(2.5 * u), 0.008)],
    ids=["kinks between the knots", "smooth"],
)
def test_a_saturating_actuator_is_learned(curve, error):
    def step(states, actions):
        return 0.9 * states + 0.2 * curve(actions)

    rows = log(step, effort_and_distance, box(100, 1), 10)
    curved, affine = (
        fit_problem(rows, Settings(pinned={"actuator_curve": p})) for p in (None, False)
    )
    ours, theirs = (
        (p.plant.step(rows.states, rows.actions) - rows.next_states).abs().max()
        for p in (curved, affine)
    )
    assert curved.choices["actuator_curve"] and ours < min(error, theirs / 3)


def test_glitches_do_not_bend_the_model():
    clean = log(drifting, nothing, box(150, 2), 10)
    glitched = clean.next_states + 0.5 * (torch.arange(len(clean)) % 40 == 0)[:, None]
    problem = fit_problem(replace(clean, next_states=glitched), Settings())
    assert problem.choices["robust"]
    assert (problem.plant.step(clean.states, clean.actions) - clean.next_states).abs().max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("in_sensor", [True, False])
def test_sensor_noise_is_told_from_process_noise(in_sensor):
    random = np.random.default_rng(3)

    def step(states, actions):
        return drifting(states, actions) + (not in_sensor) * random.normal(0, 0.02, states.shape)

    rows = log(step, nothing, box(100, 1), 60)
    if in_sensor:
        noise = torch.tensor(random.normal(0, 0.02, (100, 61)))
        before, after = noise[:, :-1].reshape(-1, 1), noise[:, 1:].reshape(-1, 1)
        rows = replace(rows, states=rows.states + before, next_states=rows.next_states + after)
    problem = fit_problem(rows, Settings())
    spread = float(problem.plant.process_noise.sqrt() * problem.plant.normaliser.radius)
    assert spread == pytest.approx(0 if in_sensor else 0.02, abs=0.011 if in_sensor else 0.003)


def test_the_terminal_boundary_and_its_bonus_are_learned():
    def ended(states):
        return states[:, 0] > 0.5

    def reward(states, actions):
        return 10.0 * ended(drifting(states, actions))

    problem = fit_problem(log(drifting, reward, box(200, 1, 0.45), 20, ended=ended), Settings())
    assert problem.plant.termination_probability(
        torch.tensor([[-0.5], [0.45], [0.55]]).double()
    ).tolist() == [0, 0, 1]
    assert problem.objective.terminal_reward == pytest.approx(10, abs=0.01)


def test_units_and_redundant_columns_do_not_matter():
    def odd(states):
        return torch.cat([1e6 * states[:, :1] + 3e7, 1e-5 * states, states[:, :1] * 0 + 7], 1)

    rows = log(drifting, effort_and_distance, box(40, 2), 10)
    rows = replace(rows, states=odd(rows.states), next_states=odd(rows.next_states))
    problem = fit_problem(rows, Settings())
    assert problem.plant.dimension == 2
    misses = (
        problem.plant.step(rows.states, rows.actions) - rows.next_states
    ) / problem.plant.normaliser.radius
    assert misses.abs().max() < 1e-5

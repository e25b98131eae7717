from dataclasses import replace

import numpy as np
import pytest
import torch
from known_systems import (
    Linear,
    box,
    effort_and_distance,
    log,
    pendulum_reward,
    pendulum_starts,
    pendulum_step,
    run,
)

from baselines.optimum import optimal_policy
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.solvers import imex
from octrl_d3rlpy.solvers.auto import solve
from octrl_d3rlpy.solvers.imex import iterate_values, switching_policies
from octrl_d3rlpy.solvers.markov_chain import MarkovChain
from octrl_d3rlpy.solvers.placement import scatter_nodes


def test_the_local_basis_approaches_the_riccati_value():
    system, x, errors = Linear(2, 1, gamma=0.9), box(200, 2, seed=5), []
    for count in (500, 8000):
        chain = MarkovChain.build(system.problem, scatter_nodes(system.problem.plant, count))
        values = iterate_values(system.problem, chain, system.settings, 0).value(torch.tensor(x))
        errors.append(np.abs(values.numpy() - system.value(x)).mean() / -system.value(x).mean())
    assert errors[1] < min(errors[0] / 2, 0.1)


def test_the_solvers_step_does_not_change_the_steady_state():
    system = Linear(1, 1, gamma=0.9)
    chain = MarkovChain.build(system.problem, scatter_nodes(system.problem.plant, 300))
    full, short = (
        iterate_values(system.problem, chain, Settings(0.9, solver_step=h, tolerance=1e-9), 0)
        for h in (1.0, 0.3)
    )
    assert short.solution.iterations > 2 * full.solution.iterations
    torch.testing.assert_close(short.values, full.values, atol=1e-4, rtol=0)


def test_diffusion_lowers_the_value_by_the_known_amount():
    system, epsilon, origin = Linear(1, 1, gamma=0.9), 0.02, torch.zeros(1, 1).double()
    values = []
    for diffusion in (0.0, epsilon):
        problem = replace(system.problem, plant=replace(system.problem.plant, diffusion=diffusion))
        chain = MarkovChain.build(problem, scatter_nodes(problem.plant, 200))
        values.append(float(iterate_values(problem, chain, system.settings, 0).value(origin)))
    # Noise of variance 2 epsilon costs trace(P Sigma) on each later step.
    assert values[0] - values[1] == pytest.approx(9 * 2 * epsilon * system.p[0, 0], rel=0.25)


@pytest.mark.slow
def test_the_pendulum_swings_up_nearly_as_well_as_dynamic_programming(swing_up):
    starts, optimum = pendulum_starts(200, seed=3), optimal_policy(200)
    ours, ends = run(pendulum_step, pendulum_reward, swing_up[1].act, starts, 200)
    best, _ = run(
        pendulum_step, pendulum_reward, lambda s: torch.tensor(optimum(s.numpy())), starts, 200
    )
    assert (best - ours).mean() < 4
    assert np.abs(ends[:, 1:]).max() < 0.01


def test_the_value_is_the_discounted_return(swing_up):
    starts = pendulum_starts(100, seed=4)
    returns, _ = run(pendulum_step, pendulum_reward, swing_up[1].act, starts, 300, 0.99)
    assert float(swing_up[1].value(torch.tensor(starts)).mean()) == pytest.approx(
        returns.mean(), rel=0.05
    )


def test_a_swapped_reward_holds_an_angle_and_reuses_the_generator(swing_up):
    goal = torch.tensor([np.cos(2.85), np.sin(2.85), 0])
    problem = swing_up[0].with_reward(
        lambda s: -(s - goal).square() @ s.new_tensor([1, 1, 0.1]), None
    )
    solved = solve(problem, Settings(), previous=swing_up[1])
    _, ends = run(pendulum_step, pendulum_reward, solved.act, pendulum_starts(20), 200)
    assert np.abs(ends - goal.numpy()).max() < 0.02
    assert len(solved.cache) == 1
    assert all(solved.cache[key] is old for key, old in swing_up[1].cache.items())


@pytest.mark.parametrize("states", [3, 4])
def test_refined_nodes_come_near_the_riccati_return_in_more_dimensions(states):
    system, starts = Linear(states, 1, gamma=0.9), box(100, states, 0.7, seed=5)
    pinned = {"value_basis": "local", "value_nodes": 6000}
    # The optimum stays within these bounds; the logged ones would spread the action grid thin.
    spec = replace(system.problem.spec, action_low=(-2.0,), action_high=(2.0,))
    table = solve(replace(system.problem, spec=spec), Settings(0.9, pinned=pinned)).critic
    returns, _ = run(system.step, effort_and_distance, table.act, starts, 80, 0.9)
    assert returns.mean() / system.value(starts).mean() < 1.05
    # Half of the nodes follow the closed loop, which heads for the origin.
    even = scatter_nodes(system.problem.plant, 6000)
    near, usual = (nodes.states.norm(dim=1).quantile(0.25) for nodes in (table.nodes, even))
    assert near < 0.9 * usual


def test_no_lqr_takes_over_at_an_equilibrium_that_is_worse_than_going_on(swing_up):
    problem, solved = swing_up
    table, upright = solved.critic, solved.policy.regulator
    assert len(switching_policies(problem, table, upright)) == 2
    hanging = problem.with_reward(lambda s: -s[:, 0] - 10, None)
    trap = solve(hanging, Settings(pinned={"value_basis": "quadratic"})).policy
    assert float(trap.centre[0]) == pytest.approx(-1, abs=0.01)
    assert switching_policies(problem, table, trap) == []


def test_an_accurate_model_crosses_a_gap_in_the_logs(monkeypatch):
    def step(states, actions):
        return states + 0.02 * actions

    def peak(states, actions):
        return np.exp(-(((states[:, 0] - 0.9) / 0.1) ** 2))

    starts = box(200, 1, 0.35) + np.where(np.arange(200) % 2, 0.65, -0.65)[:, None]
    problem = fit_problem(log(step, peak, starts, 5), Settings())
    settings, far = Settings(pinned={"value_basis": "local"}), torch.tensor([[-0.9]]).double()
    best, _ = run(step, peak, lambda s: ((0.9 - s) / 0.02).clamp(-1, 1), far.numpy(), 900, 0.99)
    assert float(solve(problem, settings).value(far)) == pytest.approx(best[0], rel=0.1)
    monkeypatch.setattr(imex, "_may_cross_gaps", lambda *_: False)
    assert float(solve(problem, settings).value(far)) < best[0] / 4

import numpy as np
import pytest
import torch
from known_systems import (
    Linear,
    box,
    effort_and_distance,
    log,
    run,
)
from numpy.testing import assert_allclose

from octrl_d3rlpy.policies.kernel import KernelFunction
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.simulation.evaluator import PolicyEvaluator
from octrl_d3rlpy.solvers.auto import solve
from octrl_d3rlpy.solvers.base import SolveContext
from octrl_d3rlpy.solvers.policy_iteration import axis_probes, iterate_policy, parabola


def test_the_kernel_basis_climbs_from_doing_nothing_to_the_riccati_return():
    system, starts = Linear(5, 1, gamma=0.95), box(50, 5, seed=5)
    context = SolveContext(system.settings, PolicyEvaluator.create(system.problem, pessimism=0))
    policy, _ = iterate_policy(system.problem, context, lambda s: 0 * s[:, :1], 500)
    returns, _ = run(system.step, effort_and_distance, policy.act, starts, 150, 0.95)
    idle, _ = run(system.step, effort_and_distance, lambda s: 0 * s[:, :1], starts, 150, 0.95)
    assert returns.mean() / system.value(starts).mean() < 1.05 < 1.1 < idle.mean() / returns.mean()


def test_the_parabola_recovers_a_costate_and_curvature():
    costate, curvature = torch.tensor([1.0, -2.0]), torch.tensor([3.0, 0.5])
    centre, width = torch.tensor([[0.3, -0.4]]), torch.tensor([0.5, 1.0])
    actions = axis_probes(centre, width)
    found = parabola(7 + actions @ costate - actions**2 @ curvature / 2, centre, width)
    torch.testing.assert_close(found, (costate[None], curvature[None]))


@pytest.mark.slow
def test_auto_takes_policy_iteration_for_a_nonlinear_plant_of_five_states():
    """The action that cancels the square is exactly optimal, and no linear feedback can give it."""

    def step(states, actions):
        first = 0.5 * states[:, :1] + states[:, 1:2] ** 2 + actions
        return np.hstack([first, 0.9 * states[:, 1:]])

    def reward(states, actions):
        return -(states[:, 0] ** 2) - 1e-3 * actions[:, 0] ** 2

    problem = fit_problem(log(step, reward, box(600, 5), 3, bound=1.5), Settings(0.8))
    solved, starts = solve(problem, Settings(0.8)), box(100, 5, 0.9, seed=4)
    linear = solve(problem, Settings(0.8, pinned={"value_basis": "quadratic"}))
    ours, lqr, best = (
        run(step, reward, act, starts, 30, 0.8)[0].mean()
        for act in (solved.act, linear.act, lambda s: -0.5 * s[:, :1] - s[:, 1:2] ** 2)
    )
    assert (solved.solution.solver, solved.solution.status) == ("policy_iteration", "converged")
    assert best - ours < 0.1 * (best - lqr)


def test_with_nothing_to_improve_it_returns_its_start_in_the_kernel_basis():
    system, x = Linear(2, 1), box(20, 2, 0.5, seed=5)
    solved = solve(system.problem, Settings(pinned={"value_basis": "smooth", "value_nodes": 300}))
    assert isinstance(solved.policy, KernelFunction) and solved.choices["value_basis"] == "smooth"
    assert solved.solution.solver == "policy_iteration"
    assert_allclose(solved.act(torch.tensor(x)), x @ system.gain, atol=0.02)

import math
from dataclasses import replace

import numpy as np
import pytest
from known_systems import (
    Linear,
    box,
    log,
    run,
)
from numpy.testing import assert_allclose

from octrl_d3rlpy import (
    ConvergenceWarning,
    DivergenceError,
)
from octrl_d3rlpy.problem.costs import QuadraticCost
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.solvers import auto
from octrl_d3rlpy.solvers.auto import solve
from octrl_d3rlpy.solvers.base import Candidate, Solver


def test_pessimism_keeps_the_policy_where_the_data_are():
    def step(states, actions):
        return 0.98 * states + 0.05 * actions

    def reward(states, actions):
        return -((states[:, 0] - 5) ** 2) - 0.01 * actions[:, 0] ** 2

    problem, ends = fit_problem(log(step, reward, box(100, 1), 10), Settings()), {}
    for pessimism in (0.0, 1.0):
        solved = solve(problem, Settings(pinned={"pessimism": pessimism}))
        ends[pessimism] = run(step, reward, solved.act, np.zeros((1, 1)), 300)[1].item()
    assert ends[0.0] > 2
    assert 0.9 < ends[1.0] < 1.3


def test_the_solution_is_that_of_the_solve_behind_the_policy(swing_up):
    problem, solved = swing_up
    assert solved.solution is solved.policy.global_policy.solution
    lqr = solve(problem, Settings(pinned={"value_basis": "quadratic"}))
    assert lqr.solution is lqr.policy.solution
    assert (solved.solution.solver, lqr.solution.solver) == ("imex", "lqr")


def test_a_solve_that_is_cut_short_warns_even_if_it_loses():
    system, settings = Linear(2, 1), Settings(max_iterations=1)
    saturating = system.problem.with_reward(None, QuadraticCost(0.1, -0.3, 0.3))
    with pytest.warns(ConvergenceWarning) as caught:
        solved = solve(saturating, settings)
    assert any("IMEX solver stopped after 1" in str(w.message) for w in caught)
    assert (solved.solution.solver, solved.solution.status) == ("lqr", "converged")


def test_a_pin_of_one_solver_selects_a_solver_that_honours_it():
    problem = Linear(1, 1, gamma=0.9).problem
    for pinned, solver in [
        ({"value_nodes": 200}, "imex"),
        ({"value_nodes": 200, "value_length_scale": 2.0}, "policy_iteration"),
    ]:
        solved = solve(problem, Settings(pinned=pinned))
        assert solved.solution.solver == solver and pinned.items() <= solved.choices.items()
    with pytest.warns(UserWarning, match="pinned value_nodes is not used"):
        solve(problem, Settings(pinned={"value_basis": "quadratic", "value_nodes": 200}))


@pytest.mark.parametrize(
    ("basis", "message"),
    [("local", "up to 4 state dimensions"), ("cubic", "Choose from quadratic")],
)
def test_a_solver_that_cannot_be_had_is_refused(basis, message):
    with pytest.raises(ValueError, match=message):
        solve(Linear(5, 1).problem, Settings(pinned={"value_basis": basis}))


def test_a_new_solver_needs_only_its_class_and_is_checked_like_the_rest(monkeypatch):
    class Scaled(Solver):
        basis, factor = "scaled", 0.5

        def solve(self, problem, context, warm_starts):
            lqr = warm_starts[0].policy
            policy = replace(lqr, gain=self.factor * lqr.gain)
            return [Candidate(policy, lqr, lqr.solution, {"value_basis": self.basis})]

    monkeypatch.setattr(auto, "SOLVERS", (*auto.SOLVERS, Scaled()))
    system, settings = Linear(2, 1), Settings(pinned={"value_basis": "scaled"})
    assert_allclose(solve(system.problem, settings).policy.gain, system.gain / 2, atol=1e-4)
    Scaled.factor = math.nan
    with pytest.raises(DivergenceError, match="Lower gamma"):
        solve(system.problem, settings)

import numpy as np
import pytest
import torch
from d3rlpy.dataset import MDPDataset
from known_systems import Linear, box, effort_and_distance, log, run

from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.numerics.iteration import ConvergenceWarning
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.solvers import policy_iteration
from octrl_d3rlpy.solvers.auto import solve
from octrl_d3rlpy.solvers.fitted_hjb import FittedHJB

NETWORK = {"value_basis": "network"}


def step(states, actions):
    """Five states, of which the actions move two."""
    return np.hstack([states[:, :2] + 0.1 * actions, 0.9 * states[:, 2:]])


def two_goals(states, actions):
    """Two equal peaks: no one regulator goes to the nearer."""
    return np.exp(-((np.abs(states[:, 0]) - 0.7) ** 2 + states[:, 1] ** 2) / 0.05)


@pytest.fixture(scope="module")
def rows():
    return log(step, two_goals, box(150, 5), 12, actions=2)


@pytest.fixture(scope="module")
def problem(rows):
    return fit_problem(rows, Settings(0.95, effort=0.3))


@pytest.mark.slow
def test_it_finds_the_riccati_return_without_the_lqr():
    system, starts = Linear(5, 2, gamma=0.9), box(50, 5, seed=5)
    solved = solve(system.problem, Settings(0.9, pinned=NETWORK, effort=0.35))
    returns, _ = run(system.step, effort_and_distance, solved.act, starts, 80, 0.9)
    idle, _ = run(system.step, effort_and_distance, lambda s: 0 * s[:, :2], starts, 80, 0.9)
    assert returns.mean() / system.value(starts).mean() < 1.05 < 1.2 < idle.mean() / returns.mean()


@pytest.mark.slow
def test_it_goes_to_the_nearer_of_two_goals(problem):
    solved, starts = solve(problem, Settings(0.95, effort=0.2)), box(100, 5, seed=3)
    starts = starts[np.abs(starts[:, 0]) > 0.3]
    _, ends = run(step, two_goals, solved.act, starts, 30)
    assert solved.solution.solver == "fitted_hjb"
    assert np.abs(ends[:, 0] - 0.7 * np.sign(starts[:, 0])).max() < 0.1


def test_a_linear_quadratic_task_never_reaches_it(monkeypatch):
    monkeypatch.delattr(FittedHJB, "improve")
    solved = solve(Linear(6, 2).problem, Settings(effort=100))
    assert (solved.solution.solver, solved.unfinished) == ("lqr", False)


@pytest.mark.slow
def test_a_solve_is_repeatable_whatever_the_global_seed(problem):
    actions = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        solved = solve(problem, Settings(0.95, pinned=NETWORK | {"hold": 1}, effort=0.01))
        actions.append(solved.act(problem.plant.starts))
    assert torch.equal(*actions) and actions[0].std() > 0


@pytest.mark.slow
def test_an_interrupt_keeps_the_best_policy_so_far(problem, monkeypatch):
    improve, rounds = FittedHJB.improve, iter(range(20))

    def interrupted(self, *arguments):
        if next(rounds, None) is None:
            raise KeyboardInterrupt
        improve(self, *arguments)

    monkeypatch.setattr(FittedHJB, "improve", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        solved = solve(problem, Settings(0.95, pinned=NETWORK))
    assert (solved.solution.status, solved.solution.iterations) == ("interrupted", 20)
    _, ends = run(step, two_goals, solved.act, box(50, 5, seed=3), 30)
    assert solved.unfinished and two_goals(ends, None).mean() > 0.5


@pytest.mark.slow
def test_the_verdict_asks_for_effort_that_was_withheld(rows, spring_algo):
    ends = np.roll(rows.starts.numpy(), -1)
    columns = rows.states.numpy(), rows.actions.numpy(), rows.rewards.numpy()
    algo = OCTRLConfig(gamma=0.95, effort=0).create()
    algo.fit(MDPDataset(*columns, np.zeros_like(ends), timeouts=ends))
    verdict = algo.verdict()
    assert verdict.needs_effort and any("effort=1" in reason for reason in verdict.reasons)
    assert not spring_algo.verdict().needs_effort


@pytest.mark.slow
def test_sparing_it_keeps_the_budgets_that_an_effort_of_0_cuts(problem, monkeypatch):
    monkeypatch.delattr(FittedHJB, "improve")
    nodes, visited = [], policy_iteration.visited_states
    monkeypatch.setattr(
        policy_iteration, "visited_states", lambda *given: nodes.append(given[3]) or visited(*given)
    )
    assert solve(problem, Settings(0.95, effort=0)).unfinished
    few = nodes[-1]
    assert solve(problem, Settings(0.95, spares_network=True)).unfinished
    assert nodes[-1] > 2 * few

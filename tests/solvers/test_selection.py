import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from known_systems import box, log

from evaluation.plants import pendulum
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.simulation.evaluator import PolicyEvaluator
from octrl_d3rlpy.solvers import robustness
from octrl_d3rlpy.solvers.base import Candidate
from octrl_d3rlpy.solvers.lqr import LQROptions, design
from octrl_d3rlpy.solvers.selection import select


class Towards:
    def __init__(self, goal, gain=5.0):
        self.goal, self.gain = goal, gain

    def act(self, states):
        return (self.gain * (self.goal - states)).clamp(-1, 1)


@pytest.fixture(scope="module")
def ledge():
    """The reward rises from 0.1 at -0.5 to 1.6 at the brink, 1. Nothing was logged below -0.6."""
    rows = log(
        lambda s, a: s + 0.05 * a,
        lambda s, a: 0.6 + s[:, 0],
        box(300, 1, 0.7) + 0.3,
        6,
        ended=lambda s: s[:, 0] > 1,
    )
    return fit_problem(rows, Settings())


def chosen(problem, policies, settings):
    candidates = [Candidate(policy, None, None, {}) for policy in policies]
    return select(PolicyEvaluator.create(problem, 0.0), candidates, settings).policy


def test_a_dash_and_a_fall_beats_staying_up_only_under_the_users_own_discount(ledge):
    dash, stay = Towards(1.5, gain=0.2), Towards(-0.3)
    assert chosen(ledge, [stay, dash], Settings()) is dash
    assert chosen(ledge, [dash, stay], Settings(may_lengthen=True)) is stay


def test_where_episodes_fail_nothing_is_earned_off_the_data(ledge):
    outside, inside = Towards(-1.0), Towards(-0.3)
    plant = replace(ledge.plant, termination=lambda x: (x[:, 0] > 1).double())
    problem = replace(ledge, plant=plant).with_reward(lambda s: 2 - s[:, 0], None)
    scores = PolicyEvaluator.create(problem, 0.0).scores([outside.act, inside.act])
    assert scores[0] > scores[1]
    assert chosen(problem, [outside, inside], Settings()) is inside


def test_the_central_regulator_holds_the_middle_of_the_logs(ledge):
    regulator = design(ledge, LQROptions(np.inf, 100.0), Settings())
    states = torch.tensor([[-0.4], [0.9]]).double()
    for _ in range(300):
        states = states + 0.05 * regulator.act(states)
    np.testing.assert_allclose(states, float(ledge.plant.sample.states.mean()), atol=0.01)


def test_no_margin_is_bought_with_failures(monkeypatch):
    """Noise throws a gentler law off the ledge, and under a cost that only improves its score."""
    random = np.random.default_rng(0)
    rows = log(
        lambda s, a: s + 0.3 * a + random.normal(0, 0.05, s.shape),
        lambda s, a: -1 - s[:, 0] ** 2,
        box(1500, 1, 0.3),
        3,
        ended=lambda s: abs(s[:, 0]) > 0.3,
    )
    problem, options = fit_problem(rows, Settings(diffusion=0.004)), LQROptions(0.1, 0.0)
    sharp, evaluator = design(problem, options, Settings()), PolicyEvaluator.create(problem, 0.0)
    best = Candidate(sharp, None, sharp.solution, {"quadratic": tuple(options)})

    def survivors():
        chosen = robustness.select_robust(evaluator, best, [best], Settings())
        return float(evaluator.run([chosen.policy.act]).alive[-1].mean())

    most, kept = float(evaluator.run([sharp.act]).alive[-1].mean()), survivors()
    monkeypatch.setattr(robustness, "_MORE_FAILED", 1.0)
    assert kept > most - 0.02 and survivors() < most - 0.05


def test_a_few_runs_that_the_model_loses_do_not_count_against_a_policy():
    """From beyond 2, no action holds this plant."""
    rows = log(lambda s, a: 1.05 * s + 0.1 * a, lambda s, a: -(s[:, 0] ** 2), box(100, 1), 3)
    problem = fit_problem(rows, Settings())
    sharp = design(problem, LQROptions(0.1, 0.0), Settings())

    def score(lost):
        starts = torch.tensor([3.0] * lost + [0.5] * (32 - lost)).double()[:, None]
        evaluator = replace(PolicyEvaluator.create(problem, 1.0), starts=starts)
        return robustness._performances(evaluator, [sharp])[0].score

    assert score(1) == pytest.approx(score(0), rel=0.01)
    assert score(16) < 100 * score(0) < 0


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("OCTRL_DATA"), reason="needs d3rlpy's Pendulum files")
def test_a_short_log_without_the_speed_still_swings_up():
    algo = OCTRLConfig(memory="auto").create()
    algo.fit(LogDataset(pendulum.dataset("pendulum-angle", 0).episodes[:60]))
    optimum = -132.9  # By dynamic programming on the true plant: results/plants.csv.
    assert pendulum.mean_return("pendulum-angle", algo.controller) > optimum - 10

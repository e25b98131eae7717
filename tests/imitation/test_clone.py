"""The model of the logging policy, and the tests on which it rests."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import CensoredData, ecdf

from octrl_d3rlpy.identification.lifetimes import expected_steps, time_limit
from octrl_d3rlpy.imitation.clone import Clone
from octrl_d3rlpy.imitation.feedback import shows_feedback
from octrl_d3rlpy.imitation.merit import merit_weights, merits
from octrl_d3rlpy.numerics.ensemble import GaussianEnsemble
from octrl_d3rlpy.numerics.network import Network
from octrl_d3rlpy.numerics.sampling import Rng
from octrl_d3rlpy.policies.linear import LinearPolicy
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.transitions import Transitions
from octrl_d3rlpy.solvers.anchored import DISTANCES, improvements

GRID = torch.linspace(-0.8, 0.8, 17).double()[:, None]


def tank(law, runs=40, length=25, seed=0, load=0.1):
    """``law(levels, rng, step)`` acts on every run at once."""
    rng = np.random.default_rng(seed)
    levels, pumps = [rng.uniform(-1, 1, runs)], []
    for step in range(length):
        pumps.append(law(levels[-1], rng, step))
        levels.append(0.95 * levels[-1] + 0.1 * pumps[-1] + rng.normal(0, load, runs))
    x, u = (torch.tensor(np.array(part).T) for part in (levels, pumps))
    states, starts = x[:, :-1].reshape(-1, 1), torch.arange(runs * length) % length == 0
    arrivals, ended = x[:, 1:].reshape(-1, 1), torch.zeros_like(starts)
    return Transitions(states, u.reshape(-1, 1), -(states[:, 0] ** 2), arrivals, ended, starts)


def problem_of(rows):
    return fit_problem(rows, Settings(length_scale=np.inf, gamma=0.9))


def episodes(lengths, ended, rewards=None):
    count, ends = sum(lengths), np.cumsum(lengths)
    starts, terminals = torch.zeros(2, count, dtype=torch.bool)
    starts[ends - lengths], terminals[ends[np.array(ended, bool)] - 1] = True, True
    paid = torch.tensor(np.repeat(rewards or [1.0] * len(lengths), lengths))
    blank = torch.zeros(count, 1).double()
    return Transitions(blank, blank, paid, blank, terminals, starts)


def test_expected_steps_are_those_of_kaplan_and_meier():
    rng = np.random.default_rng(0)
    lives, cuts = rng.geometric(0.05, 60), rng.integers(5, 50, 60)
    lengths, ended = np.minimum(lives, cuts), lives <= cuts
    survival = ecdf(CensoredData.right_censored(lengths + ~ended, ~ended)).sf
    steps = expected_steps(episodes(lengths, ended), 30)
    assert steps == pytest.approx(survival.evaluate(np.arange(30)).sum())


def test_a_time_limit_needs_several_episodes_that_were_cut_short_there():
    assert time_limit(episodes([200, 1, 199, 37], [0, 0, 0, 1])) == 200
    assert time_limit(episodes([200, 150, 37], [0, 0, 1])) is None
    assert time_limit(episodes([200, 200], [1, 1])) is None


def test_a_run_that_terminates_earns_nothing_from_then_on():
    rows = episodes([10, 5, 5], [0, 1, 0], [2.0, 2.0, 2.0])
    assert merits(rows)[[0, 10, 15]].tolist() == [2, 1, 2]


def test_only_runs_that_are_far_behind_lose_their_weight():
    rows = episodes([100] * 4, [0] * 4, [10.0, 10.0, 9.9, 4.0])
    rows.rewards[::10] -= 10  # Every run has some bad steps.
    weights = merit_weights(rows)[::100]
    assert weights[2] > 0.9 and weights[3] < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_feedback_is_told_from_test_signals(seed):
    white = np.random.default_rng(seed + 10).normal(size=(25, 40))
    for signal in white, white[np.arange(25) // 5], lfilter([0.2], [1, -1.6, 0.64], white, 0):
        rows = tank(lambda x, rng, step, signal=signal: signal[step], seed=seed)
        assert not shows_feedback(problem_of(rows).plant)
    rows = tank(lambda x, rng, _: -2 * x + rng.normal(0, 0.5, len(x)), seed=seed)
    assert shows_feedback(problem_of(rows).plant)


def test_a_controller_need_not_be_linear_as_its_plant_is():
    rows = tank(lambda x, rng, _: np.cos(5 * x) + rng.normal(0, 0.1, len(x)), load=0.2)
    assert shows_feedback(problem_of(rows).plant)


def test_a_linear_controller_of_a_noiseless_plant_is_feedback():
    assert shows_feedback(problem_of(tank(lambda x, rng, _: -x, load=0)).plant)


def test_a_saturating_line_is_recovered_through_wild_rows():
    rows = tank(lambda x, rng, _: np.clip(0.2 - 3 * x, -1, 1))
    rows.actions[::97] = 0.9
    law = Clone.fit(problem_of(rows), rows, None).law
    assert law.act(GRID) == pytest.approx((0.2 - 3 * GRID).clamp(-1, 1), abs=0.01)


@pytest.mark.slow
def test_a_noisy_line_stays_a_line_and_its_noise_is_measured():
    rows = tank(lambda x, rng, _: -x + rng.normal(0, 0.2, len(x)))
    clone = Clone.fit(problem_of(rows), rows, 0.5)
    assert isinstance(clone.law, LinearPolicy)
    assert float(clone.law.gain) == pytest.approx(-1, abs=0.1)
    assert float(clone.noise) == pytest.approx(0.2, rel=0.1)


@pytest.mark.slow
def test_a_curved_law_is_cloned_without_its_noise():
    rows = tank(lambda x, rng, _: -np.sin(4 * x) + rng.normal(0, 0.1, len(x)), load=0.2)
    law = Clone.fit(problem_of(rows), rows, 0.6).law
    assert law.act(GRID) == pytest.approx(-(4 * GRID).sin(), abs=0.1)


def test_of_two_policies_the_better_is_followed():
    gains = np.resize([-3.0, 0.5], 40)
    rows = tank(lambda x, rng, _: gains * x)
    problem = problem_of(rows)
    rows.rewards.copy_(torch.tensor(np.repeat(gains < 0, 25)))
    assert float(Clone.fit(problem, rows, None).law.gain) == pytest.approx(-3, abs=0.4)


@pytest.mark.slow
def test_an_improvement_moves_by_the_loggers_noise_and_towards_the_goal():
    rows = tank(lambda x, rng, _: -0.5 * x + rng.normal(0, 0.1, len(x)))
    problem, x = problem_of(rows), rows.states
    clone = Clone.fit(problem, rows, None)
    with torch.no_grad():
        policy, _ = next(improvements(problem, 0.0, clone, x, 0.4))
    moves = (policy.act(x) - clone.law.act(x)) / clone.noise
    assert float(moves.square().mean().sqrt()) == pytest.approx(DISTANCES[0], rel=0.4)
    # The value is a parabola about zero, so its gradient is a line through there.
    assert np.corrcoef(moves[:, 0], x[:, 0])[0, 1] < -0.8


def test_stacked_networks_act_as_each_does():
    rng = Rng(0, torch.device("cpu"))
    networks = [Network(tuple(rng.normal(*s) for s in [(3, 5), (6, 4), (5, 1)])) for _ in range(3)]
    x = rng.normal(3, 7, 2)
    each = torch.stack([network(part) for network, part in zip(networks, x, strict=True)])
    assert Network.stack(networks)(x) == pytest.approx(each)
    mean = torch.stack([network(x[0]) for network in networks]).mean(0)
    assert Network.stack(networks).merged()(x[0]) == pytest.approx(mean)


@pytest.mark.slow
def test_an_ensemble_learns_a_mean_and_a_noise_that_varies():
    rng = Rng(0, torch.device("cpu"))
    x = 2 * rng.uniform(5000, 1) - 1
    y = x.square() + (0.2 + 0.15 * x) * rng.normal(5000, 1)
    means, deviations = GaussianEnsemble.fit(x, y, torch.ones(5000), 2, 400, rng)(GRID)
    assert means.mean(0) == pytest.approx(GRID.square(), abs=0.05)
    assert deviations.mean(0) == pytest.approx(0.2 + 0.15 * GRID, rel=0.2)

"""``estimate_return`` and ``verdict`` against returns that are known in closed form."""

import numpy as np
import pytest
import torch
from known_systems import box, effort_and_distance, fitted, log, run

STARTS = box(64, 1, seed=1)


def step(states, actions):
    return 0.95 * states + 0.1 * actions


def damp(states):
    return -states.clip(-1, 1)


def flee(states):
    return np.ones_like(states)


def noisy_algo(episodes, seed=0):
    random = np.random.default_rng(seed)

    def noisy(states, actions):
        return step(states, actions) + random.normal(0, 0.05, states.shape)

    rows = log(noisy, effort_and_distance, box(episodes, 1, seed=seed), 30, seed=seed)
    return fitted(rows, seed=seed)


def expected_noisy_return(horizon):
    """Under `damp` the second moment obeys m' = 0.85^2 m + 0.05^2."""
    moment, total = (STARTS**2).mean(), 0
    for _ in range(horizon):
        total, moment = total - 1.1 * moment, 0.85**2 * moment + 0.05**2
    return total


@pytest.fixture(scope="module")
def algo():
    return fitted(log(step, effort_and_distance, box(50, 1), 30))


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_an_exact_model_gives_the_true_return_and_the_least_interval(algo, gamma):
    truth = run(step, effort_and_distance, damp, STARTS, 50, gamma)[0].mean()
    estimate = algo.estimate_return(STARTS, 50, damp, gamma=gamma)
    assert estimate.mean == pytest.approx(truth, rel=1e-5)
    # A short log alone widens it: by 8% of the return, times the root of 1,000 over its rows.
    assert estimate.high - truth == pytest.approx(-0.08 * (1000 / 1500) ** 0.5 * truth, rel=0.02)
    assert estimate.low + estimate.high == pytest.approx(2 * truth, rel=1e-3)


@pytest.mark.slow
def test_intervals_hold_the_closed_form_return_under_noise():
    estimates = [noisy_algo(15, seed).estimate_return(STARTS, 60, damp) for seed in range(8)]
    truth = expected_noisy_return(60)
    assert sum(e.low <= truth <= e.high for e in estimates) >= 7
    assert np.mean([e.mean for e in estimates]) == pytest.approx(truth, rel=0.1)


def test_the_interval_grows_when_rollouts_leave_the_data(algo):
    inside, outside = (algo.estimate_return(STARTS, 100, p) for p in (damp, flee))
    assert inside.off_support < 0.01 < 0.5 < outside.off_support
    assert outside.high - outside.low > abs(outside.mean) / 2


def test_long_horizons_are_simulated_in_pieces_without_loss(algo):
    starts = box(1000, 1)
    truth = run(step, effort_and_distance, lambda s: 0 * s + 0.2, starts, 900, 0.999)[0]
    estimate = algo.estimate_return(starts, 900, lambda s: 0 * s + 0.2, gamma=0.999)
    assert estimate.mean == pytest.approx(truth.mean(), rel=1e-5)


def test_verdicts_compare_with_the_logs(algo):
    good, poor = algo.verdict(policy=damp), algo.verdict(policy=flee)
    assert good.logged_return == pytest.approx(float(algo.model.plant.sample.rewards.sum()) / 50)
    assert (good.level, poor.level, good.horizon) == ("good", "poor", 30)


def test_a_model_of_pure_noise_is_never_called_good():
    random = np.random.default_rng(0)

    def wander(states, actions):
        return states + random.normal(0, 0.3, states.shape)

    algo = fitted(log(wander, effort_and_distance, box(30, 2), 20))
    verdict = algo.verdict(policy=lambda s: 0 * s[:, :1])
    assert verdict.level != "good"
    assert "too much to rely on" in verdict.reasons[2]


@pytest.mark.parametrize(
    ("policy", "horizon", "message"),
    [
        (damp, 10**6, "horizon must be"),
        (lambda s: s / 0, 5, "NaN"),
        (lambda s: s[:1], 5, "shape"),
    ],
)
def test_refusals(algo, policy, horizon, message):
    with pytest.raises(ValueError, match=message):
        algo.estimate_return(STARTS, horizon, policy)


def test_a_closed_loop_runs_on_one_thread_and_gives_the_others_back(algo, two_threads_for_torch):
    seen = set()

    def watched(states):
        seen.add(torch.get_num_threads())
        return damp(states)

    algo.estimate_return(STARTS, 5, watched)
    assert (seen, torch.get_num_threads()) == ({1}, 2)

"""Predictions, values, return estimates and the world model."""

import warnings

import d3rlpy
import numpy as np
import pytest
from d3rlpy import metrics
from d3rlpy.logging import NoopAdapterFactory
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import OCTRLConfig, ReturnEvaluator, read_log

QUIET = {"logger_adapter": NoopAdapterFactory(), "show_progress": False}


def idle(observations):
    return np.zeros((len(observations), 1))


@pytest.mark.slow
def test_any_batch_size_gives_the_same_rows(each_solver_algo):
    x = np.random.default_rng(0).uniform(-1, 1, (1100, 2))
    actions = each_solver_algo.predict(x)
    assert (actions.shape, actions.dtype) == ((1100, 1), np.float32)
    for rows in (slice(0, 1), slice(510, 515), slice(None, None, -1), slice(0, 0)):
        assert_allclose(each_solver_algo.predict(x[rows]), actions[rows], atol=1e-6)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros(2), r"x\[None\]"),
        ([(np.zeros(2), {})], "unpack"),
        (np.zeros((4, 3)), r"\(batch, 2\), not \(4, 3\)"),
        (np.array([[0, 0], [0, np.nan]]), "row 1, column 1"),
    ],
)
def test_a_bad_observation_gets_the_fix(spring_algo, x, message):
    with pytest.raises(ValueError, match=message):
        spring_algo.predict(x)


def test_samples_scatter_around_the_policy(spring, spring_algo):
    d3rlpy.seed(0)
    samples = spring_algo.sample_action(np.zeros((2000, 2)))
    assert samples.mean() == pytest.approx(0, abs=0.05)
    assert samples.std() == pytest.approx(0.2 * spring.bound, rel=0.1)
    assert np.abs(spring_algo.sample_action(np.full((200, 2), 2.0))).max() <= spring.bound


@pytest.mark.slow
def test_q_matches_simulated_discounted_returns(spring, each_solver_algo, spring_starts):
    first = np.random.default_rng(0).uniform(-3, 3, (len(spring_starts), 1))
    rest = spring.returns(each_solver_algo.predict, spring.step(spring_starts, first), 300, 0.99)
    values = each_solver_algo.predict_value(spring_starts, first)
    assert values.shape == (len(first),)
    truth = spring.reward(spring_starts, first) + 0.99 * rest
    if each_solver_algo.solution.solver == "imex":
        # Interpolation acts as a little noise at every step, which lowers all values alike.
        shift = np.mean(truth - values)
        assert 0 < shift < 0.1 * np.ptp(truth)
        values = values + shift
    assert_allclose(values, truth, rtol=0.1)
    with pytest.raises(ValueError, match="40 observations but 3 actions"):
        each_solver_algo.predict_value(spring_starts, first[:3])


def test_every_continuous_evaluator(spring, spring_algo):
    unseen = spring.dataset(episodes=6, seed=5)

    def score(evaluator):
        return evaluator(spring_algo, unseen)

    starts = np.array([episode.observations[0] for episode in unseen.episodes])
    truth = spring.returns(spring_algo.predict, starts, 300, 0.99).mean()
    middle = np.median([episode.compute_return() for episode in unseen.episodes])
    assert score(metrics.InitialStateValueEstimationEvaluator()) == pytest.approx(truth, rel=0.1)
    assert score(metrics.TDErrorEvaluator()) < 0.05
    assert score(metrics.AverageValueEstimationEvaluator()) < 0
    assert score(metrics.DiscountedSumOfAdvantageEvaluator()) < -1
    assert score(metrics.SoftOPCEvaluator(middle)) > 0
    assert score(metrics.ContinuousActionDiffEvaluator()) > 1
    idler = OCTRLConfig().create()
    idler.create_impl((2,), 1)  # Unfitted, it does nothing.
    x = np.vstack([episode.observations[:-1] for episode in unseen.episodes])
    apart = score(metrics.CompareContinuousActionDiffEvaluator(idler))
    assert apart == pytest.approx(np.mean(spring.optimal(x).clip(-3, 3) ** 2), rel=0.01)
    assert -100 < score(metrics.EnvironmentEvaluator(spring_algo.as_env(20), n_trials=2)) < 0


@pytest.mark.slow
def test_fqe_learns_our_policy_s_value(spring, spring_algo, spring_data, spring_starts):
    d3rlpy.seed(0)
    config = d3rlpy.ope.FQEConfig(
        gamma=0.5,
        learning_rate=3e-3,
        target_update_interval=30,
        encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
        batch_size=32,
    )
    fqe = d3rlpy.ope.FQE(spring_algo, config)
    fqe.fit(spring_data, n_steps=400, n_steps_per_epoch=400, **QUIET)
    values = fqe.predict_value(spring_starts, fqe.predict(spring_starts))
    truth = spring.returns(spring_algo.predict, spring_starts, 20, 0.5)
    assert np.corrcoef(values, truth)[0, 1] > 0.9
    assert values.mean() == pytest.approx(truth.mean(), rel=0.3)


def test_the_world_model_predicts_unseen_episodes(spring, spring_algo):
    log = spring.log(episodes=3, seed=7)
    x, u = log["observations"], log["actions"]
    assert_allclose(spring_algo.predict_next(x, u), spring.step(x, u), atol=1e-3)
    assert_allclose(spring_algo.predict_reward(x, u), spring.reward(x, u), atol=1e-2)


@pytest.mark.slow
def test_estimates_our_return_and_any_other_policy_s(spring, each_solver_algo, spring_starts):
    other = d3rlpy.algos.BCConfig().create()
    other.create_impl((2,), 1)
    for policy, function in [
        (None, each_solver_algo.predict),
        (idle, idle),
        (other, other.predict),
    ]:
        estimate = each_solver_algo.estimate_return(spring_starts, 30, policy)
        truth = spring.returns(function, spring_starts, 30).mean()
        assert estimate.mean == pytest.approx(truth, rel=0.02)
        assert estimate.low <= truth <= estimate.high
    discounted = each_solver_algo.estimate_return(spring_starts, 30, idle, gamma=0.8).mean
    assert discounted == pytest.approx(spring.returns(idle, spring_starts, 30, 0.8).mean(), 0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"starts": np.zeros((0, 2))}, "empty"),
        ({"starts": np.zeros(2)}, "starts"),
        ({"policy": "greedy"}, "policy must be"),
        ({"policy": lambda x: x}, "The policy must map"),
        ({"policy": lambda x: idle(x) + np.nan}, "The policy is NaN"),
        ({"gamma": 2}, "gamma"),
    ],
)
def test_a_bad_estimate_is_refused(spring_algo, arguments, message):
    with pytest.raises(ValueError, match=message):
        spring_algo.estimate_return(**{"starts": None, "horizon": 5} | arguments)


def test_the_evaluator_scores_other_algorithms(spring, spring_algo, spring_data):
    other = d3rlpy.algos.BCConfig().create()
    evaluators = {"estimate": ReturnEvaluator(10, world=spring_algo)}
    ((_, scores),) = other.fit(spring_data, 2, 2, evaluators=evaluators, **QUIET)
    starts = np.array([episode.observations[0] for episode in spring_data.episodes])
    truth = spring.returns(other.predict, starts, 10).mean()
    assert scores["estimate"] == pytest.approx(truth, rel=0.02)
    with pytest.raises(ValueError, match="world=octrl"):
        ReturnEvaluator(10)(other, spring_data)


@pytest.mark.slow
def test_the_verdict_tells_a_good_policy_from_a_bad_one(each_solver_algo):
    assert each_solver_algo.verdict().level == "good"
    bad = each_solver_algo.verdict(policy=lambda x: 3 * np.sign(x[:, 1]))
    assert bad.level == "poor" and bad.reasons


def test_support_falls_off_the_data(spring_algo):
    near, far = spring_algo.support(np.array([[0.1, 0.0], [15.0, 0.0]]))
    assert near > 0.5 > far
    assert spring_algo.support(np.zeros((1, 2)), np.array([[40.0]]))[0] < 0.5


def test_the_environment_passes_gymnasium_s_checker(spring_algo):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # The spaces are in the user's units, and a learned state has no bounds.
        warnings.filterwarnings("ignore", ".*(infinity|normalized space|render modes)")
        check_env(spring_algo.as_env(horizon=10))


def test_the_environment_follows_the_system(spring, spring_algo):
    env, state, push = spring_algo.as_env(horizon=3), np.array([[1.0, -0.5]]), np.array([[1.5]])
    assert_array_equal(env.reset(options={"observation": state[0]})[0], state[0])
    for step in (1, 2, 3):
        observation, reward, terminated, truncated, info = env.step(push[0])
        assert reward == pytest.approx(spring.reward(state, push)[0], abs=1e-2)
        state = spring.step(state, push)
        assert_allclose(observation, state[0], atol=1e-3)
        assert (terminated, truncated, info["support"] > 0.5) == (False, step == 3, True)


@pytest.mark.slow
def test_angles_stay_in_the_user_s_columns(spring):
    table = spring.table()
    table["x"] += 2 * np.pi * (table["run"] % 3)
    algo = OCTRLConfig().create()
    algo.fit(read_log(table, state="x,v", action="u", reward="r", episode="run", angle="x"))
    x, u, turn = np.array([[0.5, 0.2]]), np.array([[1.0]]), [2 * np.pi, 0]
    assert_allclose(algo.predict(x + turn), algo.predict(x), atol=1e-6)
    assert_allclose(algo.predict_next(x + turn, u), spring.step(x, u), atol=0.01)
    estimate = algo.estimate_return(x, 10, spring.optimal).mean
    assert estimate == pytest.approx(spring.returns(spring.optimal, x, 10)[0], rel=0.05)
    shifted = algo.with_reward(lambda s: -((s[:, 0] - 0.5) ** 2), action_cost=1e-3)
    assert shifted.predict_reward(x, 0 * u)[0] == pytest.approx(0, abs=0.02)

"""Learning from data that arrive later."""

import copy

import d3rlpy
import gymnasium
import numpy as np
import pytest
from d3rlpy.dataset import MDPDataset, create_fifo_replay_buffer
from d3rlpy.logging import NoopAdapterFactory
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import OCTRLConfig, read_log
from octrl_d3rlpy.algo import octrl, online

QUIET = {"logger_adapter": NoopAdapterFactory(), "show_progress": False}


class SpringEnv(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-10, 10, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-3, 3, (1,), np.float64)

    def __init__(self, spring):
        self.spring, self.rng = spring, np.random.default_rng(0)

    def reset(self, **_):
        self.state, self.steps = self.rng.uniform(-1.5, 1.5, (1, 2)), 0
        return self.state[0], {}

    def step(self, action):
        reward = self.spring.reward(self.state, action[None])[0]
        self.state, self.steps = self.spring.step(self.state, action[None]), self.steps + 1
        return self.state[0], reward, False, self.steps == 21, {}


@pytest.fixture
def refits(monkeypatch):
    """Each refit's kind and the number of transitions that it ended with."""
    calls = []

    def spy(module, name):
        function = getattr(module, name)

        def spied(*arguments):
            model = function(*arguments)
            calls.append((name, model.plant.count))
            return model

        monkeypatch.setattr(module, name, spied)

    spy(octrl, "learn")
    spy(online, "extend")
    d3rlpy.seed(0)
    return calls


def test_online_learning_adds_data_and_retunes_on_doubling(spring, spring_starts, refits):
    algo = OCTRLConfig(refit_interval=150).create()
    algo.fit_online(SpringEnv(spring), n_steps=21 * 22, **QUIET)
    assert refits == [("learn", 100), ("learn", 200), ("extend", 350), ("learn", 440)]
    assert algo.model.problem.objective.cost.high == (3.0,)
    best = spring.returns(spring.optimal, spring_starts).mean()
    assert spring.returns(algo.predict, spring_starts).mean() > 1.05 * best


def test_a_fitted_model_keeps_what_a_small_buffer_forgets(spring, spring_algo, refits):
    env, algo = SpringEnv(spring), OCTRLConfig(refit_interval=90).create()
    algo.build_with_env(env)
    algo.copy_policy_from(spring_algo)
    algo.fit_online(env, create_fifo_replay_buffer(100, env=env), n_steps=21 * 10, **QUIET)
    assert refits == [("extend", 690), ("extend", 780), ("extend", 800)]
    assert spring_algo.model.plant.count == 600


def test_a_swapped_reward_outlives_a_retune(spring, refits):
    algo = OCTRLConfig().create()
    algo.fit(spring.dataset(episodes=5))
    algo = algo.with_reward(lambda s: -((s[:, 0] - 0.5) ** 2))
    algo.fit_online(SpringEnv(spring), n_steps=21 * 10, **QUIET)
    assert refits[1:] == [("learn", 200), ("extend", 300)]
    assert_allclose(algo.predict_reward([[0.5, 1], [0, 0]], [[0], [0]]), [0, -0.25], atol=0.01)


@pytest.mark.parametrize("kept", [12_000, 60], ids=["all kept", "a sample kept"])
def test_a_fresh_buffer_does_not_cost_the_offline_data(spring, refits, monkeypatch, kept):
    monkeypatch.setattr("octrl_d3rlpy.identification.summary.SAMPLE_ROWS", kept)
    algo = OCTRLConfig().create()
    algo.fit(spring.dataset(episodes=5))
    algo.fit_online(SpringEnv(spring), n_steps=21 * 22, **QUIET)
    assert algo.model.plant.count == 100 + 440
    assert [name for name, _ in refits].count("learn") == (3 if kept > 100 else 1)


def test_offline_data_in_the_buffer_are_not_counted_twice(spring):
    offline, algo = spring.dataset(episodes=5), OCTRLConfig().create()
    algo.fit(offline)
    buffer = create_fifo_replay_buffer(10_000, offline.episodes)
    algo.fit_online(SpringEnv(spring), buffer, n_steps=21 * 10, **QUIET)
    assert algo.model.plant.count == 100 + 200


@pytest.mark.slow
@pytest.mark.parametrize("config", [{}, {"action_low": -3, "action_high": 3}], ids=str)
@pytest.mark.parametrize("method", ["fit_online", "collect"])
def test_a_fitted_model_keeps_to_an_environment_s_narrower_bounds(spring, method, config):
    env, algo = (
        SpringEnv(spring),
        OCTRLConfig(**config, pinned={"value_basis": "quadratic"}).create(),
    )
    env.action_space = gymnasium.spaces.Box(-0.2, 0.2, (1,), np.float64)
    algo.fit(spring.dataset(episodes=3))
    buffer, options = (
        create_fifo_replay_buffer(1000, env=env),
        QUIET if method == "fit_online" else {},
    )
    getattr(algo, method)(env, buffer, n_steps=21 * 8, **options)
    largest = max(np.abs(episode.actions).max() for episode in buffer.episodes)
    assert largest == pytest.approx(0.2)
    assert (np.abs(algo.predict([[1.5, 1.5]])).max() > 1) == (method == "collect")


def test_too_short_a_run_says_so(spring):
    with pytest.warns(UserWarning, match="unfitted"):
        OCTRLConfig().create().fit_online(SpringEnv(spring), n_steps=30, **QUIET)


def test_an_unfitted_model_explores_the_whole_action_range(spring):
    d3rlpy.seed(0)
    algo = OCTRLConfig().create()
    buffer = algo.collect(SpringEnv(spring), n_steps=210, show_progress=False)
    actions = np.concatenate([episode.actions for episode in buffer.episodes])
    assert -3 <= actions.min() < -2.8 and 2.8 < actions.max() <= 3
    assert_array_equal(algo.predict(np.ones((1, 2))), [[0]])


def test_discrete_environments_are_refused():
    with pytest.raises(ValueError, match=r"continuous.*use DiscreteOCTRLConfig"):
        OCTRLConfig().create().fit_online(gymnasium.make("CartPole-v1"))


def test_a_hand_written_loop_learns(spring_data, spring_algo, spring_starts, refits):
    algo = OCTRLConfig().create()
    algo.build_with_dataset(spring_data)
    for _ in range(3):
        metrics = algo.update(spring_data.sample_transition_batch(8))
    assert (refits, algo.grad_step) == ([("learn", 600)], 3)
    assert all(type(value) is float for value in metrics.values())
    assert_array_equal(algo.predict(spring_starts), spring_algo.predict(spring_starts))


def test_an_update_that_cannot_learn_says_so(spring_data):
    algo = OCTRLConfig().create()
    algo.create_impl((2,), 1)
    with pytest.warns(UserWarning, match="changes nothing"):
        algo.update(spring_data.sample_transition_batch(8))


def test_new_data_refine_a_loaded_model(spring, spring_starts, tmp_path):
    def noisy(episodes, seed):
        log = spring.log(episodes, seed=seed)
        noise = np.random.default_rng(seed).normal(0, 0.3, len(log["rewards"]))
        return MDPDataset(**log | {"rewards": log["rewards"] + noise})

    def error():
        actions = np.ones((len(spring_starts), 1))
        truth = spring.reward(spring_starts, actions)
        return np.abs(algo.predict_reward(spring_starts, actions) - truth).mean()

    algo = OCTRLConfig().create()
    algo.partial_fit(noisy(8, seed=0))
    algo.save(tmp_path / "first.d3")
    algo = d3rlpy.load_learnable(tmp_path / "first.d3")
    before, choices = error(), algo.choices
    algo.partial_fit(noisy(200, seed=1))
    assert (algo.model.plant.count, algo.choices) == (4160, choices)
    assert error() < before / 2
    assert_allclose(algo.predict(spring_starts), spring.optimal(spring_starts), atol=0.15)


@pytest.mark.slow
def test_new_data_keep_each_solver_s_choices(spring, each_solver_algo, spring_starts):
    algo = copy.deepcopy(each_solver_algo)
    algo.partial_fit(spring.dataset(seed=1))
    assert (algo.model.plant.count, algo.choices) == (1200, each_solver_algo.choices)
    best = spring.returns(spring.optimal, spring_starts).mean()
    assert spring.returns(algo.predict, spring_starts).mean() > 1.03 * best


def test_new_data_must_have_the_same_columns(spring):
    def log(state):
        return read_log(spring.table(), state=state, action="u", reward="r", episode="run")

    algo = OCTRLConfig().create()
    algo.fit(log("x,v"))
    with pytest.raises(ValueError, match="same state"):
        algo.partial_fit(log("v,x"))


def test_copies_only_between_octrls(spring_algo, spring_starts):
    ours, theirs = OCTRLConfig().create(), d3rlpy.algos.TD3PlusBCConfig().create()
    for algo in (ours, theirs):
        algo.create_impl((2,), 1)
    ours.copy_q_function_from(spring_algo)
    assert_array_equal(ours.predict_value(spring_starts), spring_algo.predict_value(spring_starts))
    with pytest.raises(ValueError, match="only from another OCTRL"):
        ours.copy_policy_from(theirs)
    with pytest.raises(ValueError, match="no networks"):
        theirs.copy_policy_from(ours)
    with pytest.raises(ValueError, match="optimisers"):
        ours.copy_policy_optim_from(spring_algo)

"""Offline fitting through d3rlpy's interface."""

from dataclasses import replace

import d3rlpy
import gymnasium
import numpy as np
import pytest
from d3rlpy import preprocessing as scalers
from d3rlpy.dataset import (
    BasicTransitionPicker,
    FrameStackTransitionPicker,
    MDPDataset,
    MixedReplayBuffer,
    MultiStepTransitionPicker,
    create_fifo_replay_buffer,
)
from d3rlpy.logging import FileAdapterFactory, NoopAdapterFactory
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import (
    ConvergenceWarning,
    DataWarning,
    OCTRLConfig,
    ReturnEvaluator,
    open_shards,
    read_log,
)

QUIET = {"logger_adapter": NoopAdapterFactory(), "show_progress": False}
COLUMNS = {"state": ["x", "v"], "action": ["u"], "reward": "r", "episode": "run", "time": "t"}


def fitted(dataset, **settings):
    algo = OCTRLConfig(**settings).create()
    algo.fit(dataset, n_steps=1)
    return algo


def test_defaults_reach_the_riccati_optimum(spring, spring_algo, spring_starts):
    best = spring.returns(spring.optimal, spring_starts).mean()
    assert spring.returns(spring_algo.predict, spring_starts).mean() > 1.02 * best
    assert_allclose(spring_algo.predict(spring_starts), spring.optimal(spring_starts), atol=1e-4)
    assert spring_algo.solution.solver == "lqr"
    assert spring_algo.model.problem.objective.cost.weights == pytest.approx(
        [spring.effort], rel=0.01
    )


def test_one_step_leaves_no_files_and_logs_one_line(spring_data, workdir, capsys):
    algo = OCTRLConfig().create()
    ((epoch, metrics),) = algo.fit(spring_data, n_steps=1)
    out, err = capsys.readouterr()
    assert (epoch, metrics["transitions"], algo.grad_step) == (1, 600, 1)
    assert not list(workdir.iterdir()) and not err
    assert len(out.splitlines()) == 1 and all(name in out for name in algo.choices)


def test_epochs_drive_evaluators_callbacks_and_checkpoints(
    spring_data, spring_algo, spring_starts, tmp_path
):
    algo, steps, epochs = OCTRLConfig().create(), [], []
    results = algo.fit(
        spring_data,
        6,
        3,
        "trial",
        with_timestamp=False,
        logger_adapter=FileAdapterFactory(str(tmp_path)),
        evaluators={"estimate": ReturnEvaluator(horizon=10)},
        callback=lambda _, epoch, step: steps.append(step),
        epoch_callback=lambda _, epoch, step: epochs.append(epoch),
    )
    assert (steps, epochs) == ([1, 2, 3, 4, 5, 6], [1, 2])
    logged = np.loadtxt(tmp_path / "trial/estimate.csv", delimiter=",")
    assert_allclose(logged[:, 2], [metrics["estimate"] for _, metrics in results])
    checkpoint = d3rlpy.load_learnable(tmp_path / "trial/model_3.d3")
    assert_array_equal(checkpoint.predict(spring_starts), spring_algo.predict(spring_starts))


@pytest.mark.parametrize("strategy", list(d3rlpy.LoggingStrategy))
def test_less_than_an_epoch_still_evaluates(spring_data, strategy):
    seen = []
    evaluators = {"probe": lambda algo, dataset: seen.append(dataset) or 0.0}
    algo = OCTRLConfig().create()
    results = algo.fit(spring_data, 4, evaluators=evaluators, logging_strategy=strategy, **QUIET)
    assert len(results) == 1 and seen == [spring_data]


def test_leaving_the_fitter_early_keeps_the_solved_policy(spring_data, spring_algo, spring_starts):
    algo = OCTRLConfig().create()
    next(algo.fitter(spring_data, n_steps=10**9, n_steps_per_epoch=2, **QUIET))
    assert_array_equal(algo.predict(spring_starts), spring_algo.predict(spring_starts))


def test_a_second_fit_replaces_the_first(spring, spring_data, spring_algo, spring_starts):
    log = spring.log(seed=1)
    algo = fitted(MDPDataset(**log | {"actions": -log["actions"]}))
    assert_allclose(algo.predict(spring_starts), -spring_algo.predict(spring_starts), atol=0.05)
    algo.fit(spring_data, n_steps=1)
    assert_array_equal(algo.predict(spring_starts), spring_algo.predict(spring_starts))
    with pytest.raises(ValueError, match=r"1 state .* built for 2"):
        algo.fit(MDPDataset(**log | {"observations": log["observations"][:, :1]}))


def test_observation_and_action_scalers_change_nothing(spring_data, spring_algo, spring_starts):
    actions = spring_algo.predict(spring_starts)
    for observation_scaler in (
        scalers.StandardObservationScaler(),
        scalers.MinMaxObservationScaler(),
        scalers.PixelObservationScaler(),
    ):
        action_scaler = scalers.MinMaxActionScaler()
        algo = fitted(
            spring_data, observation_scaler=observation_scaler, action_scaler=action_scaler
        )
        assert_array_equal(algo.predict(spring_starts), actions)
        # FQE talks to the Impl in scaled units.
        x = d3rlpy.torch_utility.convert_to_torch(spring_starts, "cpu")
        x = observation_scaler.transform(x)
        scaled = algo.impl.predict_best_action(x)
        assert_allclose(action_scaler.reverse_transform(scaled), actions, atol=1e-4)
        values = algo.predict_value(spring_starts, actions)
        assert_allclose(algo.impl.predict_value(x, scaled), values, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "scaler",
    [
        scalers.MultiplyRewardScaler(10.0),
        scalers.ClipRewardScaler(-100.0, 100.0, multiplier=2.0),
        scalers.MinMaxRewardScaler(),
        scalers.StandardRewardScaler(),
        scalers.ReturnBasedRewardScaler(multiplier=1000.0),
        scalers.ConstantShiftRewardScaler(1.0),
    ],
    ids=lambda scaler: scaler.get_type(),
)
def test_a_reward_scaler_rescales_values_but_not_returns(
    scaler, spring, spring_data, spring_algo, spring_starts
):
    algo = fitted(spring_data, reward_scaler=scaler, action_cost=spring.effort)
    assert_allclose(algo.predict(spring_starts), spring_algo.predict(spring_starts), atol=0.05)
    shift, one = scaler.transform_numpy(np.array([0.0, 1.0]))
    unscaled = (algo.predict_value(spring_starts) - shift / (1 - algo.gamma)) / (one - shift)
    assert_allclose(unscaled, spring_algo.predict_value(spring_starts), rtol=0.05, atol=0.05)
    truth = spring.returns(algo.predict, spring_starts, 20).mean()
    assert algo.estimate_return(spring_starts, 20).mean == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_clipping_rewards_equals_fitting_clipped_rewards(spring, spring_data, spring_starts):
    log = spring.log()
    by_hand = fitted(MDPDataset(**log | {"rewards": log["rewards"].clip(-2, 0)}))
    by_scaler = fitted(spring_data, reward_scaler=scalers.ClipRewardScaler(-2.0, 0.0))
    # Each solve stops at a tolerance of 1e-4 of the reward's span, and the actions span 6.
    assert_allclose(by_scaler.predict(spring_starts), by_hand.predict(spring_starts), atol=1e-3)


def test_the_time_unit_matters_only_through_the_discount(spring_data, spring_algo, spring_starts):
    algo = fitted(spring_data, dt=0.1, gamma=0.5, discount_rate=-np.log(0.99) / 0.1)
    assert algo.gamma == pytest.approx(0.99)
    assert_allclose(algo.predict(spring_starts), spring_algo.predict(spring_starts), atol=1e-5)


def test_bounds_hold_in_the_data_s_units(spring, spring_data):
    far = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    actions = fitted(spring_data, action_low=-0.25, action_high=[0.5]).predict(far)
    assert (actions.min(), actions.max()) == (-0.25, 0.5)
    with pytest.raises(ValueError, match="action_low has 2 entries"):
        fitted(spring_data, action_low=[-1, -1])


def test_one_column_each_far_from_zero():
    rng = np.random.default_rng(0)
    actions, states = rng.uniform(0, 100, (400, 1)), np.full((400, 1), 50.0)
    for i in range(399):
        states[i + 1] = states[i] + 0.3 * (actions[i] - states[i])
    rewards, ends = -((states[:, 0] - 60) ** 2), np.arange(400) == 399
    algo = fitted(MDPDataset(states, actions, rewards, np.zeros(400), timeouts=ends))
    held = algo.predict(np.array([[60.0], [20.0]]))
    assert held.shape == (2, 1)
    assert_allclose(held[:, 0], [60, 100], atol=1.5)


def test_a_subsample_depends_only_on_the_seed(spring_data):
    first, again, other = (fitted(spring_data, max_samples=200, seed=k) for k in (0, 0, 1))
    assert first.model.plant.count == 200
    assert first.model.plant.sample.states.equal(again.model.plant.sample.states)
    assert first.model.plant.sample.rewards.sum() != other.model.plant.sample.rewards.sum()


def test_pinned_choices_are_kept(spring, spring_algo):
    pinned = spring_algo.choices | {"pessimism": 0.5, "reward_ridge": 1e-7}
    assert fitted(spring.dataset(seed=2), pinned=pinned).choices == pinned
    with pytest.raises(ValueError, match="Cannot pin colour"):
        fitted(spring.dataset(), pinned={"colour": 1})


def test_stopping_early_warns(spring):
    log = spring.log()
    dataset = MDPDataset(**log | {"rewards": np.cos(3 * log["observations"][:, 0])})
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        algo = fitted(dataset, max_iterations=2, pinned={"value_basis": "local"})
    assert algo.solution.status == "max_iterations"


@pytest.mark.parametrize(
    ("field", "name"),
    [
        ("reward", "rewards"),
        ("observation", "observations"),
        ("next_observation", "next observations"),
        ("action", "actions"),
    ],
)
def test_a_picker_that_changes_the_data_is_said_to_have_no_effect(spring, field, name):
    def doubling(episode, index):
        picked = BasicTransitionPicker()(episode, index)
        return replace(picked, **{field: 2 * getattr(picked, field)})

    with pytest.warns(DataWarning, match=f"picker changes the {name},"):
        fitted(MDPDataset(**spring.log(), transition_picker=doubling))


def test_a_fifo_buffer_is_fitted_on_what_it_holds(spring):
    (episode,) = spring.dataset(episodes=1, length=1000).episodes
    plant = fitted(create_fifo_replay_buffer(100, [episode])).model.plant
    assert plant.count == 100
    assert_array_equal(plant.behaviour.starts, episode.observations[899:900])


def noise(states, actions, rows=100):
    x, u = np.split(np.random.default_rng(0).random((rows, states + actions)), [states], axis=1)
    return MDPDataset(x, u, x[:, 0], np.arange(rows) % 25 == 24)


@pytest.mark.parametrize(("states", "actions"), [(129, 1), (2, 33), (60, 20), (1000, 20)])
def test_too_many_columns_are_refused_before_any_work(states, actions, monkeypatch):
    monkeypatch.setattr("octrl_d3rlpy.algo.octrl.checked_source", None)
    env = gymnasium.Env()
    env.observation_space, env.action_space = (
        gymnasium.spaces.Box(-1, 1, (n,)) for n in (states, actions)
    )
    for method, source in (("fit", noise(states, actions)), ("fit_online", env)):
        with pytest.raises(ValueError, match=f"{states:,} state and {actions} action.*limits are"):
            getattr(OCTRLConfig().create(), method)(source)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.ConvergenceWarning")
def test_a_hundred_columns_of_noise_give_a_bounded_policy():
    """As in d3rlpy's own conformance test."""
    dataset = noise(100, 2)
    actions = fitted(dataset, gamma=0.5, effort=0).predict(dataset.episodes[0].observations)
    assert actions.shape == (25, 2) and 0 <= actions.min() <= actions.max() <= 1


@pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")
def test_other_kinds_of_buffer(spring, spring_algo, spring_starts):
    many_steps = MDPDataset(**spring.log(), transition_picker=MultiStepTransitionPicker(3, 0.99))
    actions = fitted(many_steps).predict(spring_starts)
    assert_array_equal(actions, spring_algo.predict(spring_starts))
    mixed = MixedReplayBuffer(spring.dataset(), spring.dataset(seed=1), 0.5)
    ((_, metrics),) = OCTRLConfig().create().fit(mixed, 2, **QUIET)
    assert metrics["transitions"] == 1200


def test_shards_give_the_policy_of_the_whole_log(spring, spring_algo, spring_starts, tmp_path):
    table = spring.table()
    table[:300].to_parquet(tmp_path / "0.parquet")
    table[300:].to_parquet(tmp_path / "1.parquet")
    shards = open_shards(tmp_path, **COLUMNS, progress=False)
    algo = OCTRLConfig(reward_scaler=scalers.StandardRewardScaler()).create()
    ((_, metrics),) = algo.fit(shards, 2, **QUIET)
    assert metrics["transitions"] == 600
    assert_allclose(algo.predict(spring_starts), spring_algo.predict(spring_starts), atol=0.05)
    with pytest.raises(ValueError, match="read_log"):
        fitted(shards, max_samples=100)


def test_a_config_and_a_log_must_agree_on_dt(spring):
    with pytest.raises(ValueError, match=r"dt=0.5.*0.1 s apart"):
        fitted(read_log(spring.table(), **COLUMNS), dt=0.5)


def with_nan(values, row):
    values = values.copy()
    values[row] = np.nan
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: {"rewards": with_nan(log["rewards"], 45)}, "rewards .* episode 2, row 3"),
        (lambda log: {"observations": log["observations"] * [1, 1e200]}, "column 1"),
        (lambda log: {"actions": log["actions"].round()}, "ActionSpace.CONTINUOUS"),
        (lambda log: {"observations": np.zeros((630, 1, 4, 4))}, "Images"),
        (lambda log: {"observations": [log["observations"]] * 2}, "tuple"),
        (lambda log: {"terminals": np.ones(630), "timeouts": None}, "two rows"),
        (lambda log: {"transition_picker": FrameStackTransitionPicker(2)}, "frame stacking"),
    ],
)
def test_bad_data_are_refused_and_leave_nothing_behind(spring, change, message):
    log = spring.log()
    algo = OCTRLConfig(reward_scaler=scalers.StandardRewardScaler()).create()
    with pytest.raises(ValueError, match=message):
        algo.fit(MDPDataset(**log | change(log)), n_steps=1)
    assert algo.impl is None and not algo.reward_scaler.built


def test_the_fit_is_sent_to_the_device(spring_data, monkeypatch):
    def stop(source, settings, device, *_):
        raise InterruptedError(device)

    monkeypatch.setattr("octrl_d3rlpy.pipeline.methods.feedback.fit_problem", stop)
    with pytest.raises(InterruptedError, match="meta"):
        OCTRLConfig().create("meta").fit(spring_data)


def test_several_actions_and_terminal_steps():
    rng = np.random.default_rng(0)
    actions = rng.uniform(-2, 2, (40, 15, 2))
    states = rng.uniform(-1, 1, (40, 1, 2)) + 0.1 * (actions.cumsum(1) - actions) + 5
    x, u = states.reshape(-1, 2), actions.reshape(-1, 2)
    rewards, ends = -((x - 5) ** 2 + u**2).sum(1), np.arange(600) % 15 == 14
    algo = fitted(MDPDataset(x, u, rewards, terminals=ends), pinned={"value_basis": "quadratic"})
    # d3rlpy's all-zero observation after a terminal step must not be read as a move.
    assert_allclose(algo.predict_next(x, u), x + 0.1 * u, atol=1e-3)
    assert np.sign(algo.predict([[5.5, 4.5]])).tolist() == [[-1, 1]]
    assert np.isfinite(algo.predict_value(np.zeros((1, 2)), np.zeros((1, 2)))).all()


def test_refuses_bad_arguments(spring, spring_data):
    algo = OCTRLConfig().create()
    with pytest.raises(ValueError, match="n_steps"):
        algo.fit(spring_data, n_steps=0)
    with pytest.raises(ValueError, match="read_log"):
        algo.fit(spring.table())
    with pytest.raises(ValueError, match="Images"):
        algo.create_impl((3, 8, 8), 1)
    with pytest.raises(ValueError, match="not fitted"):
        algo.predict(np.zeros((1, 2)))

import copy
import warnings

import numpy as np
import pytest
import torch
from d3rlpy.preprocessing import (
    ClipRewardScaler,
    StandardRewardScaler,
)
from known_systems import (
    EVERY_OPERATION,
    box,
)
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import (
    OCTRLConfig,
    load,
    open_shards,
    read_log,
)
from octrl_d3rlpy.problem.rewards.formula import RewardFormula
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.signals.formula import OPERATIONS, Formula
from octrl_d3rlpy.signals.terms import evaluate

ROLES = {"state": "x,v", "action": "u", "episode": "run"}
WALL = "-(x - 1)**2 - 0.1 * u**2 - 100 * (x > 0.5)"
X, U = box(500, 2, 1.5, seed=3), box(500, 1, 3, seed=4)


def wall(x, u):
    return -((x[:, 0] - 1) ** 2) - 0.1 * u[:, 0] ** 2 - 100 * (x[:, 0] > 0.5)


def fitted(dataset, **config):
    algo = OCTRLConfig(**config).create()
    algo.fit(dataset)
    return algo


def closed_loop(spring, algo, reward, steps=100):
    """The true return from rest, and the positions on the way."""
    x, total, path = np.zeros((1, 2)), 0, []
    for _ in range(steps):
        u = algo.predict(x)
        total, x = total + reward(x, u)[0], spring.step(x, u)
        path.append(x[0, 0])
    return total, np.array(path)


@pytest.fixture(scope="module")
def walled(spring):
    return fitted(read_log(spring.table(), **ROLES, reward=WALL))


@pytest.fixture(scope="module")
def named(spring):
    return fitted(read_log(spring.table(), **ROLES, reward="r"))


def test_torch_evaluates_every_operation_as_numpy_does():
    formula = Formula(EVERY_OPERATION, ["x", "v", "u"])
    used = evaluate(formula.term, lambda _: set(), lambda name, parts: {name}.union(*parts))
    assert used == set(OPERATIONS)
    bound = RewardFormula.parse(EVERY_OPERATION, Columns(("x", "v"), ("u",)))
    x, u = torch.tensor(X), torch.tensor(U)
    expected = formula({"x": X[:, 0], "v": X[:, 1], "u": U[:, 0]})
    assert_allclose(bound(x, u), expected, atol=1e-12)
    assert_allclose(sum(part(x, u) for part in bound.split()), expected, atol=1e-12)


def test_a_wall_is_exact_in_the_model_its_file_and_its_environment(walled, tmp_path):
    walled.save(tmp_path / "wall.d3")
    for algo in (walled, load(tmp_path / "wall.d3")):
        assert_allclose(algo.predict_reward(X, U), wall(X, U), atol=1e-10)
    env = walled.as_env(5)
    env.reset(options={"observation": [0.501, 0]})
    assert env.step([0.0])[1] == pytest.approx(-100 - 0.499**2)


@pytest.mark.slow
@pytest.mark.parametrize("given_as", ["the log's formula", "a new formula", "a function"])
def test_the_policy_rests_just_short_of_a_wall_and_its_return_is_foreseen(
    spring, walled, named, given_as
):
    algo = walled
    if given_as == "a new formula":
        algo = named.with_reward(WALL)
    elif given_as == "a function":
        algo = named.with_reward(lambda x: wall(x, 0 * x), action_cost=0.1)
    truth, path = closed_loop(spring, algo, wall)
    assert path.max() <= 0.5 and path[-20:].min() > 0.4
    assert algo.estimate_return([[0, 0]], 100).mean == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("-x**2", {}, lambda x, u: -(x**2) - 0.2 * u**2),
        ("-(x**2 + 3 * u**2) / 2", {}, lambda x, u: -(x**2) / 2 - 1.5 * u**2),
        ("-2 * (x**2 + abs(u))", {"action_cost": 1}, lambda x, u: -2 * x**2 - u**2),
        ("-x**2 - abs(u)", {}, lambda x, u: -(x**2) - abs(u)),
        ("-x**2 - (u - x)**2", {}, lambda x, u: -(x**2) - (u - x) ** 2),
    ],
)
def test_a_formula_with_an_action_brings_its_own_cost(named, formula, options, expected):
    algo = named.with_reward(formula, **options)
    assert_allclose(algo.predict_reward(X, U), expected(X[:, 0], U[:, 0]), atol=1e-6)


def test_a_cross_term_gives_the_riccati_policy(spring, named):
    from scipy.linalg import solve_discrete_are

    a, b = 0.99**0.5 * spring.a, 0.99**0.5 * spring.b
    q, r, s = np.diag([2.0, 0.0]), np.eye(1), np.array([[-1.0], [0.0]])
    p = solve_discrete_are(a, b, q, r, s=s)
    gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + s.T)
    assert_allclose(named.with_reward("-x**2 - (u - x)**2").predict(X), -X @ gain.T, atol=1e-3)


def test_a_fuel_cost_leaves_a_dead_zone_that_its_quadratic_fit_would_not(named):
    actions = named.with_reward("-x**2 - 2 * abs(u)").predict(0.15 * X)
    assert np.abs(actions).max() < 1e-3


def test_a_config_s_cost_replaces_the_formula_s_and_a_later_formula_replaces_that(spring):
    algo = fitted(read_log(spring.table(), **ROLES, reward="-(x**2 + u**2)"), action_cost=0.3)
    assert_allclose(algo.predict_reward(X, U), -(X[:, 0] ** 2) - 0.3 * U[:, 0] ** 2)
    later = algo.with_reward("-x**2 - 2 * u**2")
    assert later.config.action_cost is None
    assert later.model.problem.objective.cost.weights == pytest.approx([2])


@pytest.mark.parametrize("scaler", [StandardRewardScaler(), ClipRewardScaler(-20.0, 0.0, 2.0)])
def test_a_reward_scaler_is_written_into_the_formula(spring, scaler):
    dataset = read_log(spring.table(), **ROLES, reward=WALL)
    algo = fitted(dataset, reward_scaler=scaler, pinned={"value_nodes": 500})
    optimised = algo.model.optimised.reward(torch.tensor(X), torch.tensor(U))
    assert_allclose(optimised, scaler.transform_numpy(wall(X, U)), atol=1e-9)
    assert_allclose(algo.predict_reward(X, U), wall(X, U), atol=1e-10)


@pytest.mark.slow
def test_streamed_logs_and_added_data_keep_the_formula(spring, tmp_path):
    spring.table().to_parquet(tmp_path / "log.parquet")
    algo = fitted(open_shards(tmp_path, **ROLES, reward=WALL), pinned={"value_nodes": 500})
    with warnings.catch_warnings(action="error"):
        algo.partial_fit(read_log(spring.table(seed=1), **ROLES, reward=WALL))
    with pytest.warns(UserWarning, match="formula, which is kept"):
        algo.partial_fit(spring.dataset(seed=2))
    assert_allclose(algo.predict_reward(X, U), wall(X, U), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_an_angle_is_read_in_the_turn_that_it_was_logged_in(spring, streamed, tmp_path):
    table = spring.table().assign(x=lambda rows: rows.x + np.pi)
    table.to_parquet(tmp_path / "log.parquet")
    options = ROLES | {"reward": "-(x - pi)**2 - u**2", "angle": "x"}
    dataset = open_shards(tmp_path, **options) if streamed else read_log(table, **options)
    algo = fitted(dataset, pinned={"value_basis": "quadratic"})
    assert_allclose(
        algo.predict_reward(X + np.array([np.pi, 0]), 0 * U), -(X[:, 0] ** 2), atol=1e-9
    )


def test_rewards_that_the_formula_cannot_give_are_regressed(spring):
    table = spring.table().assign(V=1.0)
    foreign = read_log(table, **ROLES, reward="-(x - V)**2 - u**2")
    edited = read_log(table, **ROLES, reward="-x**2 - u**2")
    for episode in edited.episodes:
        episode.rewards[:] += 2 * episode.observations[:, :1] - 1
    for dataset in (foreign, edited):
        found = fitted(dataset).predict_reward(X, U)
        assert_allclose(found, -((X[:, 0] - 1) ** 2) - U[:, 0] ** 2, atol=1e-4)


def test_algorithm_1_takes_a_formula(spring):
    dataset = read_log(spring.table(), **ROLES, reward="-x**2 - v**2 / 2 - 0.2 * u**2", dt=0.1)
    paper = {"method": "paper", "length_scale": 3.0, "ridge": 1e-6, "max_samples": 300}
    logged = fitted(spring.dataset(), dt=0.1, **paper)
    swapped = logged.with_reward("-s0**2 - s1**2 / 2 - 0.2 * a0**2")
    for algo in (fitted(dataset, **paper), swapped):
        assert_allclose(algo.predict(X), logged.predict(X), atol=1e-3)


def test_a_formula_counts_as_its_worst_where_it_is_undefined_off_the_data(named):
    algo = named.with_reward("log(x + 5)", action_cost=1)
    worst = float(named.model.plant.sample.states[:, 0].min())
    assert algo.predict_reward([[-6, 0]], [[0]])[0] == pytest.approx(np.log(worst + 5))
    with pytest.raises(ValueError, match="NaN or infinite at the logged state"):
        named.with_reward("log(x)")


def test_a_saved_model_keeps_a_function_s_policy_and_a_fit_of_its_values(named, tmp_path):
    def wall(x, u):
        return -(x[:, 0] ** 2) - 0.1 * u[:, 0] ** 2 - 100 * (np.sin(9 * x[:, 0] * x[:, 1]) > 0.5)

    algo = named.with_reward(lambda x: wall(x, 0 * x), action_cost=0.1)
    assert_allclose(copy.deepcopy(algo).predict_reward(X, U), wall(X, U), atol=1e-10)
    with pytest.warns(UserWarning, match="only a fit.*as a formula"):
        algo.save(tmp_path / "function.d3")
    loaded = load(tmp_path / "function.d3")
    assert_array_equal(loaded.predict(X), algo.predict(X))
    logged = loaded.model.plant.sample.states.numpy()[:500]
    error = (loaded.predict_reward(logged, U) - wall(logged, U)).std()
    assert error == pytest.approx(loaded.model.problem.objective.state_reward.error, rel=0.6)


def test_a_closure_that_changes_later_does_not_change_the_model(named):
    algos = [named.with_reward(lambda x: -((x[:, 0] - goal) ** 2)) for goal in (0.5, -0.5)]  # noqa: B023
    found = [algo.predict_reward([[0.5, 0]], [[0]])[0] for algo in algos]
    assert found == pytest.approx([0, -1], abs=1e-6)


def test_a_function_that_fails_off_the_data_is_still_exact_on_them(named):
    def table(x):
        if np.abs(x).max() > 5:
            raise IndexError("outside the table")
        return np.floor(-(x[:, 0] ** 2))

    rewards = named.with_reward(table).predict_reward([[0.9, 0], [9, 0]], [[0], [0]])
    assert rewards[0] == pytest.approx(-1, abs=1e-6) and np.isfinite(rewards[1])

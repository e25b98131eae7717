"""``method="kernel"``, from a log to a policy."""

import numpy as np
import pandas as pd
import pytest
import torch
from known_systems import box, fitted, log, run
from scipy.linalg import solve_discrete_are

from evaluation.paper import kernel as study
from evaluation.paper.scalar import EXAMPLES
from octrl_d3rlpy import (
    ConvergenceWarning,
    DivergenceError,
    OCTRLConfig,
    load,
    read_log,
)
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.paper.stencil import StencilOperators
from octrl_d3rlpy.solvers import kernel_search

GAMMA, LEVELS = 0.9, np.linspace(-0.6, 0.6, 7)[:, None]
CONFIG = {"method": "kernel", "gamma": GAMMA, "rank": 20, "effort": 0}
REWARD = "-level**2 - 0.01 * pump**2"


@pytest.fixture(scope="module", autouse=True)
def short_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel_search, "_SCALAR_SOLVES", 4)
        patch.setattr(kernel_search, "_SOLVES", 1)
        yield


def table(controller=None, seed=0, noise=0.0):
    random, rows = np.random.default_rng(seed), []
    for episode in range(20):
        level = random.uniform(-1, 1)
        for _ in range(10):
            pump = controller(level) if controller else random.uniform(-2, 2)
            rows.append((episode, level, pump))
            level = 0.8 * level + 0.3 * pump + (noise and random.normal(0, noise))
    return pd.DataFrame(rows, columns=["run", "level", "pump"])


def tank(rows, reward=REWARD):
    return read_log(rows, state="level", action="pump", episode="run", reward=reward)


def fit(data=None, **config):
    algo = OCTRLConfig(**CONFIG | config).create()
    algo.fit(data or tank(table()))
    return algo


def riccati(weight):
    return solve_discrete_are(GAMMA**0.5 * 0.8, GAMMA**0.5 * 0.3, 1, weight).item()


def riccati_gain(weight):
    p = riccati(weight)
    return -GAMMA * p * 0.8 * 0.3 / (weight + GAMMA * p * 0.3**2)


@pytest.fixture(scope="module")
def algo():
    return fit()


def test_cheap_actions_get_the_riccati_gain_and_a_verdict(algo):
    assert (algo.solution.status, algo.choices["policy"]) == ("converged", "solved")
    np.testing.assert_allclose(algo.predict(LEVELS), riccati_gain(0.01) * LEVELS, atol=0.1)
    values = -riccati(0.01) * LEVELS[:, 0] ** 2
    np.testing.assert_allclose(algo.predict_value(LEVELS), values, atol=0.05)
    assert algo.verdict().level == "good"


def test_another_reward_reuses_the_operators(algo, monkeypatch):
    monkeypatch.setattr(StencilOperators, "__init__", None)
    thrifty = algo.with_reward("-level**2 - pump**2")
    assert thrifty.model.policy.solved.policy.model is algo.model.policy.solved.policy.model
    np.testing.assert_allclose(thrifty.predict(LEVELS), riccati_gain(1) * LEVELS, atol=0.02)


def test_a_reward_of_the_next_state_steers_by_its_slope(algo):
    # Each step earns 0.3 pump - 0.2 level, and a unit of level later loses 0.2 / (1 - 0.8 gamma).
    rising = algo.with_reward("next(level) - level - 0.1 * pump**2")
    best = 0.3 * (1 - GAMMA * 0.2 / (1 - 0.8 * GAMMA)) / 0.2
    np.testing.assert_allclose(rising.predict(LEVELS), best, atol=0.05)


@pytest.mark.slow
def test_it_is_saved_traced_and_solved_again(algo, tmp_path):
    algo.save(tmp_path / "a.d3")
    loaded = load(tmp_path / "a.d3")
    assert loaded.choices == algo.choices
    np.testing.assert_array_equal(loaded.predict(LEVELS), algo.predict(LEVELS))
    swapped = (each.with_reward("-(level - 0.3)**2").predict(LEVELS) for each in (loaded, algo))
    np.testing.assert_allclose(*swapped, atol=1e-6)
    with pytest.raises(ValueError, match=r"cannot hold .*kernel"):
        loaded.save_policy(tmp_path / "a.c")
    loaded.save_policy(tmp_path / "a.pt")
    action = torch.jit.load(tmp_path / "a.pt")(torch.tensor(LEVELS[:1], dtype=torch.float32))
    np.testing.assert_allclose(action, algo.predict(LEVELS[:1]), atol=1e-4)
    loaded.partial_fit(tank(table(seed=1)))
    assert loaded.choices["length_scale"] == algo.choices["length_scale"]
    np.testing.assert_allclose(loaded.predict(LEVELS), riccati_gain(0.01) * LEVELS, atol=0.1)


def test_other_units_give_the_same_policy(algo):
    rows = table().assign(level=lambda r: 5e4 + 1e3 * r.level, pump=lambda r: 1e-3 * (r.pump + 3))
    scaled = fit(tank(rows, "-(level - 5e4)**2 - 1e4 * (1e3 * pump - 3)**2"), dt=60.0)
    actions = 1e3 * scaled.predict(5e4 + 1e3 * LEVELS) - 3
    np.testing.assert_allclose(actions, algo.predict(LEVELS), atol=0.05)


def test_given_settings_are_kept_and_an_early_stop_is_reported():
    given = {"length_scale": (0.8,), "ridge": 1e-6, "diffusion": (0.01,), "solver_step": 0.5}
    given |= {"kernel": "matern72", "rank": 15, "max_iterations": 3, "tolerance": 1e-9}
    with pytest.warns(ConvergenceWarning, match="max_iterations=3"):
        algo = fit(**given)
    assert given.items() <= algo.choices.items()
    assert OCTRLConfig.deserialize(algo.config.serialize()).diffusion == (0.01,)


@pytest.mark.parametrize(("given", "tries"), [({}, 12), ({"ridge": 1e-9, "diffusion": 0}, 2)])
def test_no_policy_is_returned_if_every_setting_has_a_growing_mode(given, tries, monkeypatch):
    tried = []
    monkeypatch.setattr(kernel_search, "spectral_gap", lambda policy: tried.append(policy) or -1.0)
    with pytest.raises(DivergenceError, match="every setting"):
        fit(**given)
    assert len(tried) == tries


def test_a_reward_that_nothing_changes_gives_the_cheapest_action():
    algo = fit(tank(table(), "1 + 0 * level - (pump - 0.5)**2"))
    assert algo.solution.status == "converged"
    np.testing.assert_allclose(algo.predict(LEVELS), 0.5, atol=1e-3)


@pytest.mark.slow
def test_a_policy_that_is_worse_than_the_logger_is_not_returned():
    random = np.random.default_rng(1)
    data = tank(table(lambda level: -1.5 * level + random.normal(0, 0.1), noise=0.1))
    kept = fit(data, ridge=1e3, effort=0.05)
    assert kept.choices["policy"] == "clone"
    np.testing.assert_allclose(kept.predict(LEVELS), -1.5 * LEVELS, atol=0.15)
    blunt = fit(data, ridge=1e3, pinned={"policy": "solved"})
    assert np.abs(blunt.predict(LEVELS)).max() < 0.1


def test_it_heads_for_a_reward_at_the_end_of_an_episode():
    def step(states, actions):
        return 0.95 * states + 0.2 * actions

    def reward(states, actions):
        return 10 * (step(states, actions)[:, 0] > 1) - 0.1 * actions[:, 0] ** 2

    rows = log(step, reward, box(100, 1), 10, ended=lambda states: states[:, 0] > 1)
    assert (fitted(rows, **CONFIG).predict(LEVELS[3:]) > 0.9).all()


@pytest.mark.slow
def test_two_actions_steer_a_nonlinear_plant_as_well_as_the_default_method():
    def step(states, actions):
        return states + 0.2 * (np.sin(states[:, ::-1]) + actions @ [[1, 0.3], [0, 1]])

    def reward(states, actions):
        return -((states - [0.3, -0.2]) ** 2).sum(1) - 0.1 * (actions**2).sum(1)

    rows, starts = log(step, reward, box(150, 2), 4, 2, 2), box(50, 2, seed=1)
    kernel = fitted(rows, **CONFIG | {"rank": 60})
    default = fitted(rows, gamma=GAMMA, effort=0, pinned={"value_basis": "quadratic"})
    ours, theirs = (run(step, reward, a.model.act, starts, 30)[0].mean() for a in (kernel, default))
    assert ours > 1.03 * theirs


@pytest.mark.slow
def test_the_papers_nonlinear_example(monkeypatch):
    monkeypatch.setattr(kernel_search, "_SCALAR_SOLVES", 16)
    found = study.scalar_run(EXAMPLES["nonlinear"], seed=100)
    assert found["value_error"] < 0.1 and found["policy_error"] < 0.1


def test_the_command_fits_it(workdir):
    table().to_csv("tank.csv", index=False)
    roles = ["--state", "level", "--action", "pump", "--episode", "run", f"--reward={REWARD}"]
    assert (
        main(
            ["fit", "tank.csv", *roles, "--method", "kernel", "--gamma", "0.9", "--output", "a.d3"]
        )
        == 0
    )
    assert load("a.d3").choices["kernel"] == "matern52"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lookahead": 2}, "lookahead"),
        ({"estimator": "nystrom"}, "estimator"),
        ({"pinned": {"value_basis": "local"}}, "pins only"),
        ({"diffusion": [-1.0]}, "at least 0"),
        ({"diffusion": [1.0, 1.0]}, "2 entries for 1"),
        ({"length_scale": [1.0, 1.0]}, "2 entries for 1"),
        ({"kernel": "rbf"}, "matern52"),
        ({"limits": {"level": (None, 1)}}, "limits"),
        ({"rank": 10**6}, "Lower rank"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

"""Algorithm 1 on logged transitions, and the paper's experiments."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from evaluation.paper import pendulum as paper_pendulum
from evaluation.paper import scalar as paper_scalar
from evaluation.paper import study as paper
from octrl_d3rlpy.numerics.iteration import DivergenceError
from octrl_d3rlpy.paper.controller import ESTIMATORS, KERNELS, solve_paper
from octrl_d3rlpy.paper.regressors import KernelRidge
from octrl_d3rlpy.problem.costs import MoreauCost, QuadraticCost
from octrl_d3rlpy.records import pack, unpack
from octrl_d3rlpy.signals.transitions import Transitions

DT, COST = 0.1, QuadraticCost(1.0, -3.0, 3.0)
SETTINGS = {"discount_rate": 1.0, "length_scale": 5.0, "ridge": 1e-9, "diffusion": 0.0}
STATES = torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]


def transitions(states, actions, rewards, next_states):
    flags = torch.zeros(len(states), dtype=torch.bool)
    return Transitions(*map(torch.tensor, (states, actions, rewards, next_states)), flags, flags)


@pytest.fixture(scope="module")
def log():
    """``ds = (a - s) dt`` with the state reward ``-4 s^2``; at rho = 1, ``V = -s^2``."""
    s, a = np.random.default_rng(0).uniform(-2, 2, (2, 200, 1))
    return transitions(s, a, -4 * s[:, 0] ** 2, s + DT * (a - s))


@pytest.fixture(scope="module")
def controller(log):
    return solve_paper(log, log.rewards, COST, DT, **SETTINGS)


@pytest.fixture(scope="module")
def pendulum():
    angle, speed, torque = np.random.default_rng(0).uniform(-1, 1, (3, 500)) * [[np.pi], [8], [2]]
    after = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torque), -8, 8)
    return transitions(
        np.c_[np.cos(angle), np.sin(angle), speed],
        torque[:, None],
        -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2),
        np.c_[np.cos(angle + 0.05 * after), np.sin(angle + 0.05 * after), after],
    )


def hold_half(states):
    return -((states[:, 0] - 0.5) ** 2)


def save(controller):
    file = io.BytesIO()
    torch.save(pack(controller), file)
    return file.getvalue()


def test_values_and_the_gap_are_per_step(controller):
    np.testing.assert_allclose(controller.value(STATES), -(STATES[:, 0] ** 2) / DT, atol=0.05)
    np.testing.assert_allclose(controller.act(STATES), -STATES, atol=2e-3)
    assert controller.spectral_gap() == pytest.approx(2 * DT, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [{"kernel": name} for name in KERNELS] + [{"estimator": name} for name in list(ESTIMATORS)[1:]],
    ids=str,
)
def test_every_variant_solves_with_its_defaults(log, options):
    controller = solve_paper(log, log.rewards, COST, DT, discount_rate=1.0, **options)
    assert controller.solution.status == "converged"
    assert options.items() <= controller.choices.items()
    np.testing.assert_allclose(controller.act(STATES), -STATES, atol=0.03)


def test_a_swapped_reward_equals_a_fresh_fit_and_refits_nothing(log, controller, monkeypatch):
    cost, before = MoreauCost(0.1, 0.1, 0.5), controller.act(STATES)
    fresh = solve_paper(log, hold_half(log.states), cost.with_bounds(-3, 3), DT, **SETTINGS)
    monkeypatch.delattr(KernelRidge, "fit")
    monkeypatch.delattr(torch.linalg, "lu_factor")
    for swapped in (
        controller.with_reward(hold_half, cost),
        controller.with_reward(hold_half).with_reward(cost=cost),
    ):
        assert swapped.policy.cost == fresh.policy.cost
        np.testing.assert_allclose(swapped.value(STATES), fresh.value(STATES), atol=1e-9)
        np.testing.assert_allclose(swapped.act(STATES), fresh.act(STATES), atol=1e-9)
    assert torch.equal(controller.act(STATES), before)


def test_a_saved_controller_is_small_and_still_swaps_rewards(controller):
    saved = save(controller.with_reward(lambda states: -states[:, 0].abs()))
    assert len(saved) < 8 * 200**2 / 10
    loaded = unpack(torch.load(io.BytesIO(saved), weights_only=True))
    np.testing.assert_allclose(
        loaded.with_reward(hold_half).act(STATES), controller.with_reward(hold_half).act(STATES)
    )


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_the_policy_traces(controller):
    traced = torch.jit.trace(lambda states: controller.act(states), STATES[:1])
    np.testing.assert_allclose(traced(STATES), controller.act(STATES), atol=1e-9)


def test_terminal_rows_are_left_out_with_a_warning(log):
    ending = replace(log, terminals=torch.arange(200) < 20)
    with pytest.warns(UserWarning, match="termination"):
        controller = solve_paper(ending, log.rewards, COST, DT, **SETTINGS)
    assert torch.equal(controller.policy.model.states, log.states[20:])
    assert torch.equal(controller.state_rewards, log.rewards[20:])


@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.core.imex.ConvergenceWarning")
def test_only_an_omitted_diffusion_is_raised_until_stable(pendulum):
    # As in a log of random torques, the pendulum is never fast near the top.
    height, speed = pendulum.states[:, 0], pendulum.states[:, 2]
    log = pendulum[speed.abs() < 5 - 2 * height]
    problem = log, log.rewards, paper_pendulum.COST, 0.05
    settings = {"discount_rate": 0.2, "max_iterations": 400, "estimator": "nystrom"}
    first = float((log.next_states - log.states).square().mean()) / (2 * 0.05)
    chosen = solve_paper(*problem, **settings).choices["diffusion"]
    assert round(chosen / first, 6) in (2, 4, 8, 16)
    with pytest.raises(DivergenceError):
        solve_paper(*problem, **settings, diffusion=chosen / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kernel": "rbf"}, "matern52"), ({"estimator": "svd"}, "nystrom"), ({"rank": 5}, "low-rank")],
)
def test_unknown_variants_are_refused(log, options, message):
    with pytest.raises(ValueError, match=message):
        solve_paper(log, log.rewards, COST, DT, discount_rate=1.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("linear", 0.1), ("nonlinear", 0.01)])
def test_the_papers_examples_at_200_samples(name, limit):
    assert paper_scalar.at_200_samples(paper_scalar.EXAMPLES[name])["median_value_error"] <= limit


@pytest.mark.slow
def test_the_command_writes_the_scalar_figures(tmp_path):
    paper.main(["--only", "scalar", "--quick", "--output", str(tmp_path)])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"rates", "comparison", "solver"}
    numbers = json.loads((tmp_path / "scalar.json").read_text())
    for name in paper_scalar.EXAMPLES:
        assert numbers[name]["solver_step"]["slope"] == pytest.approx(1, abs=0.1)


def test_the_pendulum_experiment_takes_the_least_stable_diffusion(pendulum, monkeypatch):
    for name, value in {"DIFFUSIONS": (0.01, 6.0), "SAMPLES": 250, "STARTS": 2}.items():
        monkeypatch.setattr(paper_pendulum, name, value)
    result = paper_pendulum.measure(pendulum)
    assert result["nystrom"][0]["status"] == "diverged"
    assert result["dense"]["diffusion"] == 6.0
    assert result["largest_difference_from_nystrom"]["value"] < 0.01

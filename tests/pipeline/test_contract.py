"""What holds of every kind of model, one that the package does not know among them."""

from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from arx_and_pi import ArxAndPI
from numpy.testing import assert_allclose

from octrl_d3rlpy import OCTRLConfig, load, read_log
from octrl_d3rlpy.pipeline import learning
from octrl_d3rlpy.report import write_report

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
# With a start for each, and how far the noise that only an estimate meets may move a return.
KINDS = {
    "coupled": ([0.8], 1e-5),
    "formula": ([0.8], 1e-5),
    "kernel": ([0.8], 1e-5),
    "network": ([0.8], 1e-3),
    "paper": ([0.8], 1e-5),
    "window": ([0.8], 1e-5),
    "delayed": ([0.3, -0.4], 0.02),
    "setpoint": ([0.3, 0.3, -0.4], 0.02),
    "planner": ([0.5], 1e-3),
    "priced": ([0.3, -0.4, 0.1], 0.03),
    "planner_formula": ([0.3, -0.4, 0.1], 0.03),
    "planner_stateless": ([0.3, 0.3, -0.4], 0.03),
    "valve": ([0.3, 0.15], 0.1),
    "new": ([0.8], 1e-5),
}
STEPS = 15


def tank(seed=0):
    pump, level = np.random.default_rng(seed).uniform(-2, 2, 400), [0.0]
    for flow in pump[:-1]:
        level.append(0.95 * level[-1] + 0.1 * flow)
    table = pd.DataFrame({"level": level, "pump": pump})
    return read_log(table, state="level", action="pump", reward="-level**2 - 0.01 * pump**2")


@cache
def model_of(kind):
    if kind != "new":
        return load(FIXTURES / f"v2_{kind}.d3")
    with patch.object(learning, "METHODS", [ArxAndPI]):
        algo = OCTRLConfig(action_rate_cost=0.01).create()
        algo.fit(tank())
    return algo


def episode(algo, start, act, steps=STEPS):
    env = algo.as_env(steps)
    rows, actions, total = [env.reset(options={"observation": start})[0]], [], 0.0
    for _ in range(steps):
        actions.append(act(rows[-1]))
        row, reward, *_ = env.step(actions[-1])
        rows.append(row)
        total += reward
    return np.array(rows[:-1]), np.array(actions), total


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_the_return_of_the_controller_in_the_environment(kind):
    algo, (start, tolerance) = model_of(kind), KINDS[kind]
    earned = episode(algo, start, algo.controller().step)[2]
    assert algo.estimate_return([start], STEPS).mean == pytest.approx(earned, rel=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_move_costs_the_same_in_both(kind):
    algo, (start, tolerance) = model_of(kind), KINDS[kind]
    full = algo.as_env(1).action_space.high
    earned = episode(algo, start, lambda _: full, steps=2)[2]
    estimate = algo.estimate_return([start], 2, lambda rows: np.tile(full, (len(rows), 1)))
    assert estimate.mean == pytest.approx(earned, rel=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_a_free_run_repeats_the_environment(kind):
    algo, warmup = model_of(kind), 40
    space, random = algo.as_env(1).action_space, np.random.default_rng(0)
    actions = iter(random.uniform(space.low / 4, space.high / 4, (60, len(space.low))))
    rows, taken, _ = episode(algo, KINDS[kind][0], lambda _: next(actions), steps=60)
    run = algo.simulate(rows, taken, warmup)
    assert_allclose(run[warmup:], rows[warmup:], atol=0.02 * np.ptp(rows[warmup:, 0]))


def test_a_new_kind_is_judged_reported_linearised_and_saved(tmp_path):
    algo = model_of("new")
    verdict = write_report(algo, tmp_path / "page.html")
    assert (
        verdict.level == "good" and "Simulated closed loop" in (tmp_path / "page.html").read_text()
    )
    # The loop is 0.25 / (z - 1).
    assert verdict.margins.high_gain == pytest.approx(8, rel=0.05) and verdict.margins.delay == 5
    loop = algo.linearise()
    assert_allclose([loop.plant.A[0, 0], loop.plant.B[0, 0]], [0.95, 0.1], atol=1e-6)
    assert_allclose(np.sort(np.linalg.eigvals(loop.closed_loop.A)), [0.75, 0.95], atol=1e-6)
    assert_allclose(algo.step_response(50).ravel(), 2 - 2 * 0.95 ** np.arange(50), atol=1e-4)
    algo.save(tmp_path / "new.d3")
    assert load(tmp_path / "new.d3").controller().step([0.4]) == pytest.approx(-1.0, abs=1e-6)
    with pytest.raises(ValueError, match="needs the past"):
        algo.predict([[0.4]])


def test_a_new_kind_takes_more_data_and_another_reward():
    algo = model_of("new").with_reward("-2 * level**2 - 0.02 * pump**2")
    own, doubled = (a.estimate_return([[0.5]], 20).mean for a in (model_of("new"), algo))
    assert 2 * own < doubled < 1.5 * own  # The price on moves stays as it was.
    algo.partial_fit(tank(seed=1))
    assert algo.model.plant.count == 798


@pytest.mark.parametrize("suffix", [".c", ".npz", ".pt"])
def test_a_kind_with_no_export_says_so_and_writes_nothing(suffix, tmp_path):
    with pytest.raises(ValueError, match=r"controller\(\)"):
        model_of("new").save_policy(tmp_path / f"new{suffix}")
    assert not list(tmp_path.iterdir())

"""A fit never hands back less than the controller that made its log, and says what it chose."""

import numpy as np
import pandas as pd
import pytest
import torch
from onnxruntime import InferenceSession

from octrl_d3rlpy import DataWarning, OCTRLConfig, load, read_log
from octrl_d3rlpy.runtime import load as load_runtime

pytestmark = pytest.mark.slow

STARTS = np.linspace(-0.9, 0.9, 7)[:, None]
LAYOUT = {"state": "level", "action": "pump", "episode": "run"}
REWARD = "-level**2 - 0.1 * pump**2"


def tank_log(gain, noise, seed=0, **layout):
    rng, rows = np.random.default_rng(seed), []
    for run in range(30):
        level = rng.uniform(-1, 1)
        for _ in range(25):
            pump = (gain(level) if callable(gain) else gain * level) + rng.normal(0, noise)
            rows.append((run, level, pump))
            level = 0.95 * level + 0.1 * pump + rng.normal(0, 0.005)
    table = pd.DataFrame(rows, columns=["run", "level", "pump"])
    return read_log(table, reward=REWARD, **LAYOUT | layout)


def true_return(policy):
    levels, total = STARTS, 0
    for _ in range(24):
        pumps = policy(levels)
        total, levels = total - levels**2 - 0.1 * pumps**2, 0.95 * levels + 0.1 * pumps
    return total.mean()


def fitted(log, **config):
    algo = OCTRLConfig(**{"effort": 0.1} | config).create()
    algo.fit(log)
    return algo


@pytest.fixture(scope="module")
def cloned():
    with pytest.warns(DataWarning, match="function of the state"):
        return fitted(tank_log(-1.5, 0))


def test_a_log_without_exploration_gives_its_controller(cloned):
    assert cloned.choices["policy"] == "clone"
    assert cloned.predict(STARTS / 2) == pytest.approx(-0.75 * STARTS, abs=1e-4)


def test_the_verdict_on_a_clone_is_neither_good_nor_poor_and_says_why(cloned):
    verdict = cloned.verdict()
    assert verdict.level == "uncertain"
    assert any("logging policy's clone" in reason for reason in verdict.reasons)
    estimate = cloned.estimate_return(STARTS, 24)
    assert estimate.mean == pytest.approx(true_return(cloned.predict), rel=0.05)


def test_a_clone_is_saved_and_exported_with_its_verdict(cloned, tmp_path):
    cloned.save(tmp_path / "clone.d3")
    cloned.save_policy(str(tmp_path / "clone.npz"))
    again = load(tmp_path / "clone.d3")
    assert again.verdict() == cloned.verdict()
    action = load_runtime(tmp_path / "clone.npz").controller().step([0.4])
    assert action == pytest.approx(cloned.predict([[0.4]])[0], abs=1e-6)


def test_a_fit_with_memory_clones_such_a_log_too_and_the_papers_method_refuses_it():
    with pytest.warns(DataWarning, match="function of the state"):
        algo = fitted(tank_log(-1.5, 0), memory="auto", action_rate_cost=0.1)
    assert algo.choices["policy"] == "clone"
    assert algo.controller().step([0.4]) == pytest.approx([-0.6], abs=0.01)
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="that controller is cloned"):
        fitted(tank_log(-1.5, 0), method="paper", effort=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_timid_controller_with_noise_is_beaten(seed):
    algo = fitted(tank_log(-0.5, 0.3, seed))
    assert algo.choices["policy"] == "solved"
    assert true_return(algo.predict) > 0.9 * true_return(lambda x: -0.5 * x)


def test_an_optimal_controller_is_kept():
    algo = fitted(tank_log(-2.3, 0.03), effort=0)
    assert algo.choices["policy"] == "clone"
    assert true_return(algo.predict) == pytest.approx(true_return(lambda x: -2.3 * x), rel=0.01)


def test_the_logger_is_judged_by_a_new_reward(cloned):
    target = "-(level - 0.4)**2"
    with pytest.warns(DataWarning, match="logging policy's clone"):
        verdict = cloned.with_reward(target, action_cost=1e-6).verdict()
    levels = np.concatenate([e.observations[:-1] for e in tank_log(-1.5, 0).episodes])
    assert verdict.logged_return == pytest.approx(-24 * ((levels - 0.4) ** 2).mean(), rel=0.01)
    other = fitted(tank_log(-2.3, 0.5)).with_reward(target, action_cost=0.01)
    assert other.choices["policy"] == "solved" and other.predict([[0.0]]) > 0.5


def test_each_kind_of_policy_can_be_pinned():
    log, returns = tank_log(-0.5, 0.2), []
    for kind in "clone", "improved", "solved":
        algo = fitted(log, pinned={"policy": kind}, effort=0.2)
        assert algo.choices["policy"] == kind
        returns.append(true_return(algo.predict))
    assert returns == sorted(returns)
    assert returns[0] == pytest.approx(true_return(lambda x: -0.5 * x), rel=0.05)


def test_a_simulation_that_diverges_is_named_and_gives_no_absurd_figure():
    rng, rows = np.random.default_rng(0), []
    for run in range(100):
        level = rng.uniform(-1, 1)
        for pump in rng.uniform(-2, 2, 4):
            rows.append((run, level, pump))
            level = 1.1 * level + 0.2 * pump
    algo = fitted(
        read_log(pd.DataFrame(rows, columns=["run", "level", "pump"]), reward=REWARD, **LAYOUT)
    )
    verdict = algo.verdict(policy=lambda x: x)
    assert verdict.estimate.diverged > 0.9
    assert "diverged" in verdict.reasons[0]
    assert verdict.level == "poor" and verdict.margins is None
    assert verdict.estimate.low > -1e5  # The true return is about -1e17.


def test_terminals_among_timeouts_give_the_tasks_horizon_and_the_logs_own_return():
    rng, rows = np.random.default_rng(0), []
    for run in range(40):
        level = rng.uniform(-0.5, 0.5)
        for _ in range(60):
            pump = rng.uniform(-1, 1)
            arrival = 0.98 * level + 0.2 * pump
            rows.append((run, level, pump, 1.0, abs(arrival) > 1))
            if abs(level := arrival) > 1:
                break
    table = pd.DataFrame(rows, columns=["run", "level", "pump", "r", "fell"])
    assert 5 < table.fell.sum() < 35
    algo = fitted(read_log(table, reward="r", terminal="fell", **LAYOUT), effort=0)
    verdict = algo.verdict()
    assert verdict.horizon in (59, 60)
    assert verdict.logged_return == pytest.approx(len(table) / 40, rel=0.03)
    assert algo.verdict(policy=lambda x: 0.5 - 0.1 * x).margins is None  # It rests, but has fallen.


def test_a_cloned_ensemble_acts_alike_in_every_export(tmp_path):
    log = tank_log(lambda level: -np.sin(4 * level), 0.05)
    algo = fitted(log, pinned={"policy": "clone"})
    assert algo.model.policy.solved.policy.is_stack
    for suffix in "npz", "pt", "onnx":
        algo.save_policy(str(tmp_path / f"clone.{suffix}"))
    x, session = STARTS.astype(np.float32), InferenceSession(tmp_path / "clone.onnx")
    for actions in (
        [load_runtime(tmp_path / "clone.npz").controller().step(row) for row in x],
        torch.jit.load(tmp_path / "clone.pt")(torch.tensor(x)).numpy(),
        [session.run(None, {"input_0": row[None]})[0][0] for row in x],
    ):
        assert np.array(actions) == pytest.approx(algo.predict(x), abs=1e-4)

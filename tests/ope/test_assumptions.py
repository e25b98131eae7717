"""Logs that break what a fit assumes: each is named, and the verdict tells the truth."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from octrl_d3rlpy import DataWarning, OCTRLConfig, read_log
from octrl_d3rlpy.ope.assumptions import _drift_finding
from octrl_d3rlpy.report import write_report
from octrl_d3rlpy.signals.columns import Columns


def lag_log(dead_time=0, gains=(1.0,) * 8, levels=None, noise=0.01, rows=250):
    """Runs of ``y += (gain * u - y) / 20``, under actions that hold for five rows."""
    random, runs = np.random.default_rng(0), []
    for run, gain in enumerate(gains):
        u = random.choice(np.linspace(0, 100, levels or 1000), rows // 5).repeat(5)
        y = [random.uniform(20, 80)]
        for drive in np.append([y[0]] * dead_time, u)[: rows - 1]:
            y.append(y[-1] + (gain * drive - y[-1]) / 20)
        runs.append(pd.DataFrame({"y": y + random.normal(0, noise, rows), "u": u, "run": run}))
    return pd.concat(runs, ignore_index=True)


def fit(table, reward="-(y - 60)**2", roles=None, **config):
    """The algorithm, and what its fit warned of."""
    log = read_log(
        table, action="u", episode="run", dt=0.5, reward=reward, **roles or {"state": "y"}
    )
    algo = OCTRLConfig(**config).create()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        algo.fit(log)
    return algo, " ".join(str(w.message) for w in caught if w.category is DataWarning)


def true_return(algo, dead_time, starts, horizon):
    y, total, controllers = starts, 0.0, [algo.controller() for _ in starts]
    pending = [y] * dead_time
    for _ in range(horizon):
        total -= ((y - 60) ** 2).mean()
        pending.append(np.array([c.step(row) for c, row in zip(controllers, y, strict=True)]))
        y = y + (pending.pop(0) - y) / 20
    return total


def test_a_sound_log_refutes_nothing():
    algo, warned = fit(lag_log())
    verdict = algo.verdict()
    assert (verdict.level, verdict.findings, warned) == ("good", (), "")
    assert verdict.estimate.high <= 0 and verdict.estimate.reward_margin == 0


@pytest.mark.slow
@pytest.mark.parametrize("samples", [None, 500])
def test_a_dead_time_is_named_and_the_return_allows_for_it(samples, tmp_path):
    table = lag_log(dead_time=4)
    algo, warned = fit(table, max_samples=samples)
    assert "dead time of about 2 s (4 rows)" in warned and "--measured" in warned
    verdict = write_report(algo, tmp_path / "page.html")
    assert [finding.test for finding in verdict.findings] == ["dead_time"]
    assert "Refuted.</strong> There is a dead time" in (tmp_path / "page.html").read_text()
    assert "which the log refutes. Go by the verdict" in (tmp_path / "page.html").read_text()
    starts = table.groupby("run").y.first().to_numpy()[:, None]
    assert verdict.estimate.mean == pytest.approx(true_return(algo, 4, starts, 249), rel=0.1)


@pytest.mark.slow
def test_the_cure_for_a_dead_time_leaves_no_finding():
    algo, warned = fit(lag_log(dead_time=4), roles={"measured": "y"})
    verdict = algo.verdict()
    assert (verdict.level, warned) == ("good", "")
    assert verdict.margins.high_gain > 1.4 and verdict.margins.delay >= 1


@pytest.mark.slow
def test_a_missing_velocity_is_named(spring):
    algo, warned = fit(spring.table(length=100).rename(columns={"x": "y"}), "-y**2")
    assert "--measured" in warned and algo.verdict().findings[0].test in ("state", "dead_time")


def test_a_reward_that_needs_an_unseen_set_point_is_never_good():
    table = lag_log()
    targets = np.random.default_rng(1).uniform(30, 70, len(table) // 50).repeat(50)
    algo, warned = fit(table.assign(r=-((table.y - targets) ** 2)), "r")
    assert "a column that the policy lacks" in warned and "--setpoint" in warned
    assert algo.verdict().level != "good"


def test_noise_in_a_logged_reward_is_no_missing_column():
    table = lag_log()
    noise = np.random.default_rng(1).normal(0, 200, len(table))
    algo, warned = fit(table.assign(r=noise - (table.y - 60) ** 2), "r")
    assert warned == "" and algo.verdict().estimate.reward_margin > 0


def test_a_gain_that_differs_between_runs_is_measured():
    algo, warned = fit(lag_log(gains=(0.75, 1.25) * 4))
    assert "The plant drifts" in warned
    assert algo.model.audit.reference.drift[0] == pytest.approx(0.25, abs=0.04)


def test_a_relay_gives_a_duty_cycle_and_no_more_than_the_reward_allows():
    table = lag_log(levels=2)
    algo, warned = fit(table.assign(r=-((table.y - 60) ** 2)), "r")
    assert "only two levels" in warned and "duty cycle" in warned
    assert algo.estimate_return([[60.0]], 500).high <= 0


@pytest.mark.slow
def test_the_margins_are_those_of_the_true_loop():
    algo, _ = fit(lag_log(noise=0), "-(y - 60)**2 - 0.01 * (u - 60)**2")
    slope = float(np.diff(algo.predict(np.array([[60.5], [59.5]])), axis=0)[0, 0]) / 20
    of_the_law = algo.verdict(policy=algo.predict).margins
    assert of_the_law.high_gain == pytest.approx(1.95 / slope, rel=0.03)

    def settles(gain, delay):
        controller, ys, pending = algo.controller(), [60.2], [60.0] * delay
        for _ in range(1500):
            pending.append(controller.step(ys[-1:])[0])
            ys.append(ys[-1] + (gain * (pending.pop(0) - 60) - (ys[-1] - 60)) / 20)
        return np.ptp(ys[-100:]) < 0.01

    # The controller that ships also estimates a load, which takes some of each margin.
    margins = algo.verdict().margins
    assert settles(0.97 * margins.high_gain, 0) and not settles(1.05 * margins.high_gain, 0)
    assert settles(1, margins.delay) and not settles(1, margins.delay + 1)
    assert margins.high_gain < 0.95 * of_the_law.high_gain


@pytest.mark.slow
def test_a_free_action_is_softened_to_survive_a_step_of_delay():
    table, starts = lag_log(), np.array([[59.0], [61.0]])
    robust, deadbeat = (fit(table, pinned=pins)[0] for pins in ({}, {"hold": 1}))
    assert robust.verdict().margins.delay > deadbeat.verdict().margins.delay
    assert true_return(robust, 1, starts, 200) > true_return(deadbeat, 1, starts, 200) / 2
    far = np.array([[40.0], [75.0]])
    assert true_return(robust, 0, far, 200) > 1.05 * true_return(deadbeat, 0, far, 200)


@pytest.mark.parametrize("is_cause", [True, False])
def test_a_drifting_gain_asks_for_no_disturbance_that_is_logged(is_cause):
    gains = np.array([0.7, 1.3, 0.8, 1.2] * 2)
    flow = (gains if is_cause else np.array([1.0, 1, 0, 0] * 2)).repeat(50)
    log = SimpleNamespace(gains=gains.repeat(50)[:, None], x=np.column_stack([0 * flow, flow]))
    columns = Columns(("y", "flow"), ("u",), disturbances=(1,))
    message = _drift_finding(SimpleNamespace(log=log, drift=(gains.std(), 0.0)), columns).message
    assert ("gain depends on 'flow'" in message) == is_cause and "--disturbance" not in message

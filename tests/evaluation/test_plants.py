from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from baselines.arx import fit_arx, simulate_arx
from baselines.linear_model import LinearModel
from baselines.mpc import Bias, ClippedLQG, Objective
from baselines.pid import PID, Gains, search, spectral_radius
from evaluation.harness.store import Store
from evaluation.plants import control, dynamics, scenarios, study, tables, tuning
from evaluation.plants.catalogue import PLANTS
from evaluation.plants.loop import close_loop, judge, log, pid, trial
from evaluation.plants.margins import linearised, perturbed, stays_stable
from evaluation.plants.pendulum import LatePendulum


class Step:
    def __init__(self, size):
        self.size = size

    def reset(self, action):
        self.action = action + self.size

    def step(self, observation):
        return self.action


def quiet(plant, rows):
    """The middle of the span, steady weather, no load and no noise."""
    return scenarios.Scenario(
        plant.within_span(np.full((rows, len(plant.action)), 0.5)),
        np.full((rows, len(plant.disturbance)), 3.0),
        np.zeros((rows, len(plant.loads))),
        np.zeros((rows, len(plant.measured))),
    )


def held(name, action, rows):
    plant = PLANTS[name]
    return close_loop(plant, quiet(plant, rows), Step(action - plant.rest[1])).outputs[:, 0]


@pytest.mark.parametrize(
    ("name", "action", "expected", "tolerance"),
    [
        ("heater", 50, 21 + 50 * 200 / 5720 / (1 / 20 + 1 / 120), 1e-4),
        ("room", 4, 3 + 4 * (0.9 + 4.5), 1e-2),
        ("tanks", 3, (3 * np.array([3.671 / 0.071, 3.009 / 0.057])) ** 2 / (2 * 981), 1e-4),
        ("ph", 15.6, 7.0, 0.05),  # These two are the published operating points.
        ("reactor", 100, 88.2, 0.1),
    ],
)
def test_steady_states(name, action, expected, tolerance):
    assert held(name, action, 800)[-1] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("name", "rate"), [("servo", 0.0274 / (3.5077e-6 * 4 + 0.0274**2)), ("drum", 0.25 / 60)]
)
def test_integrators_ramp(name, rate):
    outputs = held(name, 1, 100)[:, 0]
    assert (outputs[-1] - outputs[-2]) / PLANTS[name].dt == pytest.approx(rate)


def test_ph_without_buffer_is_that_of_a_strong_acid_or_base():
    states = np.array([[1e-3, 0], [0, 0], [-1e-4, 0]])
    assert dynamics.ph(states)[:, 0] == pytest.approx([3, 7, 10], abs=1e-4)


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_rests_until_its_dead_time_is_over(name):
    plant = PLANTS[name]
    outputs = held(name, plant.rest[1] + 0.1 * np.ptp(plant.bounds, axis=0), 15)[:, 0]
    moved = np.abs(outputs - quiet(plant, 1).setpoint[0, 0]) > 1e-6
    assert moved.argmax() == plant.dead_time + 1 + {"wood-berry": 1, "shell": 6}.get(name, 0)


def test_each_path_has_its_own_fractional_dead_time():
    gains, lags, dead_times = np.array([[[2, -3], [1, 5]], [[7, 9], [4, 6]], [[0, 5.4], [4, 0.6]]])
    step, times = dynamics.paths(gains, lags, dead_times, dt=2), 2 * np.arange(1, 12)
    states, outputs = np.zeros((2, len(step.a))), []
    for _ in times:
        states = step(states, np.eye(2))
        outputs.append(states[:, :2].T)
    since = np.maximum(times[:, None, None] - dead_times, 0)
    assert np.array(outputs) == pytest.approx(gains * (1 - np.exp(-since / lags)))


def test_each_action_has_its_own_bounds():
    plant = PLANTS["wood-berry"]
    assert plant.rest[1] == pytest.approx([1.95, 1.71])
    assert close_loop(plant, quiet(plant, 1), Step(9)).actions[0, 0] == pytest.approx([2.45, 2.21])


@pytest.mark.parametrize(("opening", "stem"), [(53.4, 50), (53.6, 52.1), (40, 41.5)])
def test_the_valve_sticks_and_then_stops_short(opening, stem):
    assert held("sticky", opening, 200)[-1] == pytest.approx(3 * stem)


@pytest.mark.parametrize("name", ["heater", "wood-berry", "unstable"])
def test_the_loads_drive_much_of_the_logged_action(name):
    loaded, free = (log(name, 100, loads)[PLANTS[name].action[-1]] for loads in (True, False))
    assert (loaded - free).var() > 0.2 * loaded.var()


def test_a_log_has_bad_days_and_its_test_has_none():
    rows, faults = log("bad-days", 100), scenarios.logged(PLANTS["bad-days"], 100)
    frozen, stopped = rows.iloc[faults.frozen], rows.iloc[faults.stopped]
    assert len(frozen) == 800 and frozen.level2.nunique() == 1 and np.ptp(frozen.pump2) > 2
    assert len(stopped) == 400 and not stopped[["pump1", "pump2"]].any(axis=None)
    assert (rows.level1 - rows.level1_target).iloc[faults.stopped.stop + 50 :].abs().median() < 0.1
    assert control.run_logger("bad-days", 100) == control.run_logger("tanks", 100)


def test_readings_are_rounded_to_the_sensors_resolution():
    tenths = 10 * log("heater", 100).temperature.to_numpy()
    assert tenths == pytest.approx(tenths.round())


def test_the_cost_is_true_error_plus_moves():
    plant = PLANTS["heater"]
    run = close_loop(plant, replace(quiet(plant, 4), noise=np.ones((4, 1))), Step(8))
    assert run.cost[0] == pytest.approx(plant.action_rate_cost * 8**2 / 4)


def test_a_batch_matches_single_runs():
    plant, scenario = PLANTS["heater"], trial("heater", 100)
    batch = close_loop(plant, scenario, pid(plant, Gains(np.array([[1.0], [4.0]]), 30)), 2)
    singles = [close_loop(plant, scenario, pid(plant, Gains(g, 30))).cost[0] for g in (1, 4)]
    assert batch.cost == pytest.approx(singles)


def test_a_batch_goes_round_the_draws():
    plant, draws = PLANTS["room"], [trial("room", seed) for seed in (100, 101)]
    signals = ("setpoint", "disturbance", "load", "noise")
    both = replace(draws[0], **{k: np.stack([getattr(d, k) for d in draws], 1) for k in signals})
    singles = [close_loop(plant, draw, pid(plant, plant.logger)).cost[0] for draw in draws]
    assert close_loop(plant, both, pid(plant, plant.logger), 4).cost == pytest.approx(2 * singles)


def radius(plant, gains, **change):
    batch = Gains(*(np.broadcast_to(values, (1, len(plant.action))) for values in gains))
    return max(spectral_radius(batch, linearised(each))[0] for each in perturbed(plant, **change))


@pytest.mark.parametrize("name", PLANTS)
def test_every_logging_controller_has_the_margins(name):
    plant = PLANTS[name]
    assert radius(plant, plant.logger, gain=2) < 1 and radius(plant, plant.logger, delay=1) < 1


@pytest.mark.parametrize(
    ("name", "change", "stable"),
    [
        ("heater", {"gain": 1.8}, True),
        ("heater", {"gain": 10}, False),
        ("heater", {"gain": -1}, False),  # It comes to rest, at a bound.
        ("wood-berry", {"gain": 1.8}, True),
        ("wood-berry", {"gain": 5}, False),
        ("cart", {"delay": 1}, True),
        ("cart", {"delay": 6}, False),
        ("unstable", {"gain": 0.3}, False),
        ("sticky", {"gain": 1.8}, True),  # It hunts.
        ("sticky", {"gain": 4}, False),
    ],
)
def test_a_run_and_the_eigenvalues_agree_on_stability(name, change, stable):
    plant = PLANTS[name]
    assert stays_stable(plant, pid(plant, plant.logger), **change) is stable
    assert (radius(plant, plant.logger, **change) < 1) == stable


def test_the_best_pid_is_held_back_by_its_margins_and_tuned_once(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "RUNS", tmp_path)
    plant, best = PLANTS["servo"], tuning.best_pid("servo")
    assert radius(plant, best, gain=2) < 1 < radius(plant, best, gain=2.2)
    assert radius(plant, best, delay=1) < 1
    monkeypatch.setattr(tuning, "tune", None)
    assert control.run_pid("servo", 100)["cost"] < 0.6 * control.run_logger("servo", 100)["cost"]


def test_the_search_says_when_no_pid_has_the_margins():
    assert search(None, lambda gains: 1 + gains.gain[:, 0], Gains(1, 10), 1, generations=2) is None


def test_steady_gains_are_compared_with_the_published_ones():
    gains = np.array([[12.8, -18.9], [6.6, -19.4]]) * [[1, 1.1], [-1, 0.7]]
    found = control.gain_errors("wood-berry", gains)
    assert found["wrong_signs"] == 1 and found["gain_error"] == pytest.approx(0.2)


def test_the_test_stays_within_the_log_and_shows_an_offset():
    rows, setpoints = log("heater", 100), trial("heater", 100).setpoint
    assert list(rows) == ["time", "temperature", "temperature_target", "power"]
    assert len(rows) == 10_000
    assert rows.temperature.min() < setpoints.min() < setpoints.max() < rows.temperature.max()
    plant = PLANTS["heater"]
    assert judge("heater", pid(plant, plant.logger), 100)["offset"] < plant.noise
    assert judge("heater", pid(plant, Gains(2.3, np.inf)), 100)["offset"] > plant.noise


def test_a_nan_action_is_an_error():
    with pytest.raises(FloatingPointError, match="row 0"):
        judge("heater", Step(np.nan), 100)


def test_pid_starts_without_a_bump_and_does_not_wind_up():
    controller = PID(Gains(2, 5, 1, 1, setpoint_weight=0.5), (0, 10), sensors=1)
    controller.reset([4.0])
    assert controller.step(np.array([7.0, 7.0])) == pytest.approx(4)
    for _ in range(100):
        controller.step(np.array([7.0, 20.0]))
    assert controller.step(np.array([7.0, 6.0])) < 10


def test_the_bias_estimate_removes_the_offset_of_a_wrong_model():
    plant, one = PLANTS["heater"], np.ones((1, 1))
    model = LinearModel(0.97 * one, 0.02 * one, one, 0 * one, one, np.array([40]), np.array([30]))
    model = model.delayed(1, 5)
    goal = Objective(1, plant.action_rate_cost, plant.bounds)
    controller = ClippedLQG(model, Bias(model.b, 0 * one, 0.3), goal)
    assert judge("heater", controller, 100)["offset"] < plant.noise


def test_arx_recovers_a_linear_system_without_reading_ahead():
    inputs, outputs = np.random.default_rng(0).normal(size=(60, 1)), np.zeros((60, 1))
    for k in range(2, 60):
        outputs[k] = 0.8 * outputs[k - 1] + inputs[k - 2] + 1
    shown = np.where(np.arange(60)[:, None] < 5, outputs, np.nan)
    assert simulate_arx(fit_arx(outputs, inputs, 2), shown, inputs, 5) == pytest.approx(outputs)


def test_the_late_torque_is_two_steps_late():
    late, prompt = LatePendulum(2), LatePendulum(0)
    late.reset(seed=0), prompt.reset(seed=0)
    for given, applied in zip([1.0, -2, 0.5, 1], [0.0, 0, 1, -2], strict=True):
        assert late.step([given])[0] == pytest.approx(prompt.step([applied])[0])


def measured(row, method, column, theirs, ours):
    """An item of ``ours`` is a figure or a whole result."""
    runs = [{"method": method, "seed": seed, column: value} for seed, value in enumerate(theirs)]
    for seed, value in enumerate(ours):
        result = value if isinstance(value, dict) else {column: value}
        runs.append({"method": "octrl", "seed": seed} | result)
    return tables.measure(pd.DataFrame(runs).assign(row=row), row, column, [0, 1], method).tolist()


def test_a_seed_is_held_against_the_same_seed_of_the_baseline():
    assert measured("limit", "true-mpc", "cost", [1, 10], [1.2, 2]) == [1.2, 0.2]
    assert measured("pendulum-late", "optimum", "return", [-150, -140], [-155, -159]) == [5, 19]


def test_a_missing_run_has_no_figure_and_a_failed_one_has_the_worst():
    assert np.isnan(measured("limit", "true-mpc", "cost", [1, 1], [0.5])[1])
    assert measured("limit", "true-mpc", "cost", [1, 1], [0.5, {"failure": "NaN"}])[1] == np.inf


def results(method="octrl", seeds=(1,), **changes):
    """Three equal seeds of Shell's column, but for the changes."""
    ours = {"cost": 0.8, "verdict": "good", "bears_gain": True, "bears_delay": True}
    figures = {"logger": {"cost": 2}, "pid": {"cost": 1}, "octrl": ours | {"policy": "solved"}}
    return pd.DataFrame(
        {"row": "shell", "method": each, "seed": seed}
        | result
        | (changes if each == method and seed in seeds else {})
        for each, result in figures.items()
        for seed in range(3)
    )


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({}, "| 0.4 | 0.4 | 0.8 | 3 good | 3 solved | 0 |"),
        ({"cost": 2.2}, "| 0.4 | 1.1 | 0.8 |"),
        ({"cost": 1.1, "seeds": (0, 1)}, "| 0.55 | 0.55 | 1.1 |"),
        ({"bears_gain": False}, "| 3 solved | 1 |"),
        ({"bears_delay": False}, "| 3 solved | 1 |"),
        ({"bears_gain": False, "verdict": "uncertain"}, "| 3 solved | 0 |"),
        ({"failure": "NaN", "cost": np.nan, "verdict": None}, "| 0.4 | inf |"),
        ({"method": "pid", "seeds": range(3), "failure": "none", "cost": np.nan}, "no PID has"),
    ],
)
def test_each_loss_shows_in_the_table(changes, shown):
    assert shown in tables.plant_table(results(**changes), range(3))


def test_the_study_resumes_and_reruns(tmp_path, monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(study, "RUNS", tmp_path)
    monkeypatch.setattr(control, "run_logger", lambda *run: calls.append(run) or {"cost": 1})
    arguments = ["--rows", "heater", "--methods", "logger", "--seeds", "100"]
    for further in ([], ["101"], ["--rerun"]):
        study.main(arguments + further)
    assert calls == [("heater", 100), ("heater", 101), ("heater", 100)]
    assert {"row": "heater", "method": "logger", "seed": 101} in Store(
        tmp_path / "plants/baselines"
    )
    assert "| heater | the logging controller | 1 | 1 |" in capsys.readouterr().out

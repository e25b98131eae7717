"""A later log against a saved model."""

import copy
import json
import warnings

import numpy as np
import pytest
from known_plants import TRACKING, Column, Lags, cost, fit, steps, wandering

from octrl_d3rlpy import DataWarning, OCTRLConfig, read_log
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.report import write_report

pytestmark = pytest.mark.slow


def table(plant, seed=5):
    return plant.log(1600, wandering(1600, 0.2, seed), seed)


def data(log):
    return read_log(log, time="t", measured="y", setpoint="target", action="u", reward=TRACKING)


@pytest.fixture(scope="module")
def algo():
    return fit(table(Lags(), 0), action_rate_cost=0.05, pinned={"nonlinear": False})


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_the_same_plant_under_other_loads_has_not_changed(algo, seed):
    found = algo.check(data(table(Lags(), seed)))
    assert found.level == "unchanged" and found.errors["y"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("gain", "late"), [(0.5, 0), (1.6, 0), (1, 4), (1, -2), (0.6, 7)])
def test_a_gain_and_a_dead_time_are_measured(algo, gain, late):
    found = algo.check(data(table(Lags(gain=gain, dead_time=3 + late))))
    (change,) = found.changes
    assert (found.level, change.action, change.dead_time) == ("changed", "u", late)
    assert change.gain == pytest.approx(gain, rel=0.15)
    assert (f"{abs(late)} rows ({2 * abs(late)} s)" in found.reasons[0]) == bool(late)


def test_more_noise_is_a_change_of_no_path_and_a_quiet_log_cannot_tell(algo):
    noisy = algo.check(data(table(Lags(noise=0.04))))
    assert (noisy.level, noisy.changes) == ("changed", ())
    quiet = Lags().run(lambda *_: 0.0, steps(0, hold=300)).assign(t=lambda log: 2.0 * log.index)
    with warnings.catch_warnings(action="ignore"):
        assert algo.check(data(quiet)).level == "unclear"
        assert algo.check(data(table(Lags())[:30])).level == "unclear"


def test_the_action_of_two_whose_path_is_late_is_named():
    algo, plant = OCTRLConfig(pinned={"policy": "clone", "nonlinear": False}).create(), Column(0.2)
    algo.fit(plant.data(rows=1440))
    assert algo.check(plant.data(seed=1)).level == "unchanged"
    plant.delays = plant.delays + np.array([[0, 0], [0, 5]])
    [(action, gain, late)] = algo.check(plant.data(seed=1)).changes
    assert (action, late) == ("u2", 5) and gain == pytest.approx(1, abs=0.2)


def test_a_feedback_law_s_plant_is_checked_too(spring, spring_algo):
    assert spring_algo.check(spring.dataset(episodes=12, seed=3)).level == "unchanged"
    weaker = type("Weaker", (type(spring),), {"b": spring.b / 2})()
    (change,) = spring_algo.check(weaker.dataset(episodes=12, seed=3)).changes
    assert change.gain == pytest.approx(0.5, abs=0.02)


def test_partial_fit_follows_a_change(algo):
    plant, grown = Lags(gain=1.6, dead_time=9), copy.deepcopy(algo)
    with pytest.warns(DataWarning, match="has changed.*new data alone"):
        grown.partial_fit(data(table(plant)))
    assert abs(grown.choices["dead_time"] - 9) <= 1
    old, new = (cost(plant.under(each.controller(), steps(0.3, -0.3))) for each in (algo, grown))
    assert new < old / 3


def test_the_command_and_the_report_say_so(algo, tmp_path, capsys):
    algo.save(model := tmp_path / "policy.d3")
    (log := table(Lags(dead_time=7))).to_csv(path := tmp_path / "later.csv", index=False)
    assert main(["check", str(model), str(path), "--time", "t", "--json"]) == 0
    [change] = json.loads(capsys.readouterr().out)["changes"]
    assert change["dead_time"] == 4
    verdict = write_report(algo, page := tmp_path / "page.html", data(log), horizon=40, preview=9)
    assert verdict.level != "good" and verdict.reasons[0].startswith("The plant has changed")
    assert "4 rows (8 s) later" in page.read_text() and "9 rows ahead" in page.read_text()

"""A planner keeps its margins, and gives way to the logging controller if it is no better."""

from dataclasses import replace

import numpy as np
import pytest
from known_plants import Lags, Sticky, cost, fit, pi, steps, wandering
from numpy.testing import assert_allclose

from octrl_d3rlpy import DataWarning, load, runtime
from octrl_d3rlpy.pipeline.learning import retune

pytestmark = pytest.mark.slow
LOADS, TARGETS = wandering(1600, 0.4), steps(0, 1, -0.5, 0.3)

LINEAR = {"nonlinear": False}


@pytest.fixture(scope="module")
def loaded():
    return fit(Lags().log(1600, LOADS), action_rate_cost=0.01, pinned={"policy": None})


def is_stable(algo, **plant):
    run = Lags(noise=0).but(**plant).under(algo.controller(), steps(0.1, hold=900))
    return np.ptp(run.y[-100:]) < 0.2 * np.ptp(run.y[:100])


def test_under_loads_the_planner_beats_the_logging_controller_and_says_so(loaded):
    later = wandering(len(TARGETS), 0.4, seed=5)
    ours, theirs = (
        Lags().under(loaded.controller(), TARGETS, later),
        Lags().run(pi(), TARGETS, later),
    )
    assert cost(ours, 0.01) < 0.7 * cost(theirs, 0.01)
    assert loaded.choices["policy"] == "solved" and loaded.verdict().level == "good"


def test_the_margins_hold_on_the_true_plant_and_can_be_widened_without_a_fit(loaded):
    assert is_stable(loaded, gain=1.9) and is_stable(loaded, dead_time=4)
    assert not is_stable(loaded, gain=4.5)
    wider = loaded.with_tuning(gain_margin=5, delay_margin=8)
    assert wider.model.plant is loaded.model.plant and loaded.config.gain_margin == 2
    assert is_stable(wider, gain=4.5) and is_stable(wider, dead_time=11)
    margins = wider.verdict().margins
    assert margins.high_gain >= 5 and margins.delay >= 8


def test_a_dearer_move_makes_the_same_model_move_less(loaded):
    runs = (
        Lags().under(algo.controller(), TARGETS)
        for algo in (loaded, loaded.with_tuning(action_rate_cost=1))
    )
    cheap, dear = ((run.u.diff() ** 2).mean() for run in runs)
    assert dear < cheap / 3


def test_a_planner_that_cannot_keep_its_margins_is_not_good(loaded):
    sharp = {
        name: loaded.choices[name]
        for name in ("gain_bias", "move_price", "load_drift", "sensor_doubt")
    }
    model = replace(loaded.model, settings=replace(loaded.model.settings, pinned=sharp))
    verdict = retune(model, replace(model.settings, gain_margin=6)).verdict(None, None, None)
    assert verdict.level == "uncertain" and any("No tuning keeps" in r for r in verdict.reasons)


def test_a_planner_that_is_no_better_gives_way_to_the_clone_which_saves_and_exports(tmp_path):
    algo = fit(Lags().log(1600, LOADS), pinned={"move_price": 1e5, "policy": None})
    assert algo.choices["policy"] == "clone" and "not surely better" in algo.model.decision.reason
    algo.save(tmp_path / "a.d3")
    algo.save_policy(tmp_path / "a.npz")
    wanted = Lags().run(pi(), TARGETS, LOADS[:320], seed=9)
    for controller in (
        load(tmp_path / "a.d3").controller(),
        runtime.load(tmp_path / "a.npz").controller(),
    ):
        assert_allclose(Lags().under(controller, TARGETS, LOADS[:320]).u, wanted.u, atol=0.01)
    assert algo.verdict().level == "uncertain"


def test_a_gain_whose_sign_is_in_doubt_gives_the_clone_and_no_margins(loaded):
    model, found = loaded.model, loaded.model.plant.fit
    turned = replace(found.model, gain=-found.model.gain)
    plant = replace(model.plant, fit=replace(found, plausible=(*found.plausible[1:], turned)))
    model = replace(model, problem=replace(model.problem, plant=plant))
    assert retune(model, model.settings).decision.policy == "clone"
    forced = replace(model, settings=replace(model.settings, pinned={"policy": "solved"}))
    verdict = retune(forced, model.settings).verdict(None, None, None)
    assert verdict.level == "poor" and verdict.margins is None
    assert any("in doubt which way 'u'" in reason for reason in verdict.reasons)


def test_one_sine_gives_its_mean_action_and_says_so():
    wave = iter(0.3 + np.sin(np.arange(480) * 2 * np.pi / 40))
    log = Lags().run(lambda *_: next(wave), np.zeros(480)).assign(t=np.arange(480))
    with pytest.warns(DataWarning) as warned:
        algo = fit(log, "-(y - 0.5)**2", {"measured": "y"}, pinned=LINEAR | {"policy": None})
    assert any("only holds the log's mean action" in str(each.message) for each in warned)
    controller, verdict = algo.controller(), algo.verdict(horizon=40)
    assert_allclose([controller.step([y]) for y in (0.0, 1.0, -1.0)], 0.3, atol=0.01)
    assert verdict.estimate.low < verdict.logged_return < verdict.estimate.high


def test_a_sticky_valve_is_named_and_the_verdict_says_that_the_loop_hunts():
    with pytest.warns(DataWarning, match=r"'u' sticks.* 0\.1[456] from"):
        algo = fit(
            Lags(valve=Sticky(0.15, 0.02), noise=0.002).log(2400, wandering(2400, 0.1)),
            pinned=LINEAR,
        )
    run = Lags(valve=Sticky(0.15, 0.02), noise=0).under(algo.controller(), steps(0.37, hold=900))
    assert np.ptp(run.y[450:]) > 0.01
    assert any("the loop hunts" in reason for reason in algo.verdict().reasons)


def test_what_only_a_planner_takes_is_refused_or_named_for_a_feedback_law():
    with pytest.warns(UserWarning, match="gain_margin is not used"):
        log = Lags(dead_time=0).log(320)
        algo = fit(log, "-y**2 - u**2", {"state": "y,fast"}, gain_margin=3, effort=0)
    with pytest.raises(ValueError, match="Only a planner"):
        algo.with_tuning(gain_margin=2)

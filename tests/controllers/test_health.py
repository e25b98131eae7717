"""A running controller notices a stuck sensor and a changed plant, and nothing else."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known_faults import Heater, heater
from known_plants import steps
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import load, runtime

pytestmark = pytest.mark.slow
POLICIES = ["solved", "clone"]
# Two dead times and two time constants.
SOON = 44
MOVING = steps(70, 60, 75, 68, hold=50)


def first(run, status):
    return (run.status == status).idxmax() if (run.status == status).any() else np.inf


@pytest.mark.parametrize("policy", POLICIES)
def test_the_model_stands_in_for_a_frozen_sensor_until_it_moves_again(policy):
    plant = Heater(during=range(20, 250), reads=69.5)
    run = plant.run(controller := heater(policy).controller(), steps(70, hold=330))
    assert 20 < first(run, "stuck") < 20 + SOON
    assert set(run.status[20 + SOON : 250]) == {"stuck"} and set(run.status[250:]) == {"ok"}
    assert run.true.max() < 74 and abs(run.true.iloc[-1] - 70) < 0.3
    assert controller.stuck == ()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("gain", [0, -1, 2.5])
def test_another_gain_is_soon_a_mismatch(policy, gain):
    run = Heater(during=range(50, 200), gain=gain).run(heater(policy).controller(), MOVING)
    assert 50 < first(run, "mismatch") < 50 + SOON
    assert (run.status[50 + SOON :] == "mismatch").mean() > 0.8


@pytest.mark.parametrize("plant", [Heater(), Heater(noise=0), Heater(noise=0, resolution=0.2)])
def test_a_healthy_plant_raises_nothing_in_motion_or_at_rest(plant):
    run = plant.run(heater().controller(), np.append(MOVING, steps(68.07, hold=250)))
    assert set(run.status) == {"ok"}


def test_the_errors_are_the_readings_less_their_forecasts():
    run = Heater(during=range(120, 121), reads=90).run(heater().controller(), MOVING)
    assert np.isnan(run.error[0]) and run.error[120] == pytest.approx(90 - run.true[120], abs=0.2)
    assert run.error[1:].drop(120).std() == pytest.approx(0.05, rel=0.3)
    assert "mismatch" not in set(run.status)


@pytest.mark.parametrize("on_fault", ["hold", [30.0]])
def test_on_fault_takes_over_and_hands_back_as_a_fresh_controller_would_start(on_fault):
    plant = Heater(noise=0.02, during=range(52, 200), reads="last")
    run = plant.run(heater().controller(on_fault), steps(70, 72, 72, 72, 72, 72, hold=50))
    start = first(run, "stuck")
    assert_allclose(run.u[start:200], run.u[start - 1] if on_fault == "hold" else 30)
    assert run.status[200] == "ok" and abs(run.true.iloc[-1] - 72) < 0.2
    fresh = Heater(noise=0).run(heater().controller(), [72.0], first=run.u[199])
    assert run.u[200] == pytest.approx(fresh.u[0], abs=10)


def test_a_safe_action_stays_while_the_actuator_is_dead_and_ends_once_it_is_mended():
    plant = Heater(during=range(30, 200), gain=0)
    run = plant.run(heater().controller([40.0]), steps(70, 72, *[72] * 12, hold=30))
    # At first it may be a large load, so the controller tries once more.
    assert (run.u[30 + SOON : 200] == 40).mean() > 0.9
    assert_array_equal(run.u[140:200], 40)
    assert run.status.iloc[-1] == "ok" and abs(run.true.iloc[-1] - 72) < 0.3


@pytest.mark.parametrize("on_fault", ["stop", True, [101.0], [1.0, 2.0]])
def test_a_wrong_on_fault_is_refused(on_fault):
    with pytest.raises(ValueError, match="on_fault must be"):
        heater().controller(on_fault)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("during", [range(2), range(10, 15)])
def test_a_marker_is_missing_however_often_and_even_at_first(policy, during):
    run = Heater(during=during, reads=-9999).run(heater(policy).controller(), steps(70, hold=50))
    assert list(run.index[run.status != "ok"]) == list(during)
    assert_allclose(run.true, 70, atol=0.5)


def test_a_far_reading_that_moves_about_is_believed():
    controller = heater().controller()
    statuses = [(controller.step([T, 70]), controller.status)[1] for T in (-900, -899, -898)]
    assert statuses == ["missing", "off_data", "off_data"]


def test_a_limit_wins_over_any_set_point():
    run = Heater().run(heater().controller(), steps(9999, hold=120))
    assert run.true.iloc[-1] > 84 and run.true.max() < 85.2


def test_labels_give_the_order_and_a_mask_marks_a_missing_value():
    def step(observation):
        controller = heater().controller()
        controller.reset({"u": 50})
        return controller.step(observation)[0], controller.status

    frame = pd.DataFrame({"sp": [71], "other": ["text"], "T": [70]})
    for same in (frame, frame.iloc[0], {"sp": 71, "T": 70}, pd.Series([70, 71], ["a", "b"])):
        assert step(same) == step([70, 71])
    assert step(np.ma.array([0, 71], mask=[True, False])) == (50, "missing")
    assert step(pd.Series({"sp": 71, "T": None}, dtype="Float64")) == (50, "missing")
    with pytest.raises(ValueError, match="lacks T"):
        step(pd.Series({"sp": 71, "temperature": 70}))


def test_a_copy_goes_its_own_way():
    controller = heater().controller()
    Heater().run(controller, MOVING[:60])
    twin, other = copy.copy(controller), copy.copy(controller)
    other.step([50, 80])
    assert twin.step([66, 60]) == controller.step([66, 60])
    assert twin.specification is controller.specification


def test_saved_and_exported_controllers_watch_alike(tmp_path):
    heater().save(tmp_path / "heater.d3"), heater().save_policy(tmp_path / "heater.npz")
    plant, owners = Heater(during=range(50, 80), gain=0), (heater(), load(tmp_path / "heater.d3"))
    ours, *others = (
        plant.run(owner.controller("hold"), MOVING[:80])
        for owner in (*owners, runtime.load(tmp_path / "heater.npz"))
    )
    assert "mismatch" in set(ours.status) and all(ours.equals(other) for other in others)


def test_a_model_of_an_earlier_release_is_not_watched_until_it_is_solved_again():
    old = load(Path(__file__).parents[1] / "storage" / "fixtures" / "v2_priced.d3")

    def statuses(controller):
        return {(controller.step([0.1, 0.6, 0.0]), controller.status)[1] for _ in range(100)}

    assert statuses(old.controller()) == {"ok"}
    assert "stuck" in statuses(old.with_reward().controller())
    with pytest.raises(ValueError, match="earlier release"):
        old.controller("hold")


def test_a_feedback_law_watches_too(spring, spring_algo):
    def statuses(gain=1.0, load=0.0, is_frozen=False):
        controller, state, found = spring_algo.controller(), np.array([[0.2, 0.0]]), []
        for row in range(150):
            state[0, 0] += 0.8 * (row == 100)
            seen = seen if is_frozen and row > 104 else state[0].copy()  # noqa: F821
            action = controller.step(seen)
            state = spring.step(state, (gain if row > 104 else 1) * action[None] + load)
            found.append(controller.status)
        return set(found)

    assert statuses() == statuses(load=0.2) == {"ok"}
    assert "stuck" in statuses(is_frozen=True) and "mismatch" in statuses(gain=-1)

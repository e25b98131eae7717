"""The step response, against closed forms and across every kind of model."""

from pathlib import Path

import numpy as np
import pytest
from known_paths import Paths
from known_plants import Lags
from numpy.testing import assert_allclose

from octrl_d3rlpy import OCTRLConfig, load
from octrl_d3rlpy.simulation.step_response import MAX_ROWS, StepTest

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"


def response(plant, rows=60, varied=False, **point):
    return StepTest.at(plant, plant.allowed, **point).response(rows, varied)


def first_order(gain, pole, dead_time, rows=60):
    return gain * (1 - pole ** (np.arange(rows) - dead_time).clip(0))


def test_each_path_has_its_own_gain_and_lag_whatever_the_load():
    gains, poles = np.array([[12.8, -18.9], [6.6, 0], [1, 2]]), np.array([0.9, 0.8, 0.5])
    plant = Paths.of(gains * (1 - poles[:, None]), poles[:, None], dead_time=3, load=0.02)
    found = response(plant)
    assert found.shape == (60, 1, 3, 2)
    for i, j in np.ndindex(3, 2):
        assert_allclose(found[:, 0, i, j], first_order(gains[i, j], poles[i], 3), atol=1e-9)


def test_each_variant_has_its_own_response():
    found = response(Paths.of(0.2, 0.9, factors=(1, 0.5, 1.25)), varied=True)[..., 0, 0]
    assert_allclose(found, first_order(2, 0.9, 0)[:, None] * [1, 0.5, 1.25], atol=1e-9)


def test_a_curved_valve_has_its_slope_at_the_operating_point():
    plant, point = Paths.of(0.5, 0.5, valve=np.square), {"observation": np.array([0.25])}
    assert response(plant, action=np.array([0.5]), **point)[-1].item() == pytest.approx(1.0)
    # At the end of the logged range, -1 to 1, the step is only down.
    assert response(plant, action=np.array([1.0]), **point)[-1].item() == pytest.approx(1.9)


def test_the_step_gets_past_a_dead_band_unless_its_size_is_given():
    plant = Paths.of(0.5, 0.5, valve=lambda u: u - u.clip(-0.12, 0.12))
    point = {"observation": np.zeros(1), "action": np.zeros(1)}
    assert response(plant, **point)[-1].item() == pytest.approx(0.88)
    assert response(plant, size=np.array([0.24]), **point)[-1].item() == pytest.approx(0.5)


def test_an_integrator_ramps():
    assert_allclose(response(Paths.of(0.1, 1.0), 500).ravel(), 0.1 * np.arange(500), atol=1e-9)


def test_an_unstable_plant_warns_and_holds_its_last_value():
    with pytest.warns(UserWarning, match=r"a0, the model runs far beyond .* in row 15\b"):
        found = response(Paths.of(1.0, 1.5), MAX_ROWS, observation=np.zeros(1), action=np.zeros(1))
    exact = (1.5 ** np.arange(15) - 1) / 0.5
    assert_allclose(found[:15].ravel(), exact)
    assert_allclose(found[15:], exact[-1])


def test_an_angle_is_followed_across_its_seam():
    plant = Paths.of(1.0, 1.0, angles=(0,))
    found = response(plant, 100, observation=np.array([3.0]), action=np.zeros(1))
    assert_allclose(found.ravel(), np.arange(100), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*a plausible model runs far")
@pytest.mark.parametrize("kind", ["kernel", "network", "paper", "window", "planner"])
def test_every_kind_of_model_answers_as_its_linearisation(kind):
    algo = load(FIXTURES / f"v2_{kind}.d3")
    found, low, high = algo.step_response(30, [0.0], interval=True)
    plant = algo.linearise([0.0]).plant
    pulses = [plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(29)]
    assert_allclose(found[1:], np.cumsum(pulses, 0), atol=0.02 * np.abs(found).max())
    assert not found[0].any() and (low <= found).all() and (found <= high).all()
    assert_allclose(algo.step_response(10, [0.0]), found[:10], atol=1e-6)


@pytest.mark.slow
def test_a_fit_to_a_closed_loop_log_shows_the_true_lags_and_dead_time(lags_algo):
    true = Lags(noise=0).run(lambda *_: 1.0, np.zeros(200)).true
    found, low, high = lags_algo.step_response(interval=True)
    assert found.shape == (200, 1, 1)  # The set-point is no sensor.
    assert_allclose(found.ravel(), true, atol=0.03)
    assert 0 < (high - low)[-1].item() < 0.2


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        *(({"rows": rows}, "from 1 to 10,000") for rows in (0, 10_001, 2.5, True, "9", None)),
        *(({"size": size}, "positive number") for size in (0, -1, np.nan, [1, 2], "large")),
        ({"size": 1e-30}, "lost in rounding"),
        ({"observation": [0, 1]}, "observation must have shape"),
        ({"observation": [np.nan]}, "NaN"),
        ({"action": [0]}, "Give the observation"),
    ],
)
def test_bad_input_is_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        load(FIXTURES / "v2_kernel.d3").step_response(**arguments)


def test_it_needs_a_fit():
    with pytest.raises(ValueError, match="not fitted"):
        OCTRLConfig().create().step_response()

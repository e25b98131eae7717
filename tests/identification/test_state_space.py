"""The prediction-error method, against finite differences and known plants."""

from dataclasses import replace

import numpy as np
import pytest
from known_plants import Lags, fit, pi, steps
from numpy.testing import assert_allclose

from octrl_d3rlpy.identification.state_space.initial_state import InitialStatePenalty
from octrl_d3rlpy.identification.state_space.parameters import Nonlinearities, Parameters
from octrl_d3rlpy.identification.state_space.prediction_error import Criterion
from octrl_d3rlpy.identification.state_space.signals import Signals
from octrl_d3rlpy.runtime.state_space import StateSpace


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def parameters(random):
    """Of a model with every nonlinearity, 3 states, 2 sensors, 2 actions and a disturbance."""
    linear = StateSpace.linear(
        np.zeros((3, 5)), np.zeros((3, 2)), np.zeros((2, 5)), np.zeros((3, 2)), 2
    )
    blank = Parameters(linear.with_units(np.zeros((2, 5))), Nonlinearities(True, True, True, True))
    return replace(blank, template=blank.model(0.2 * random.normal(size=blank.slices[-1].stop)))


def differences(function, point):
    nudges = 1e-6 * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / 2e-6 for h in nudges], -1)


@pytest.mark.parametrize("free_run", [0, 150])
def test_the_jacobian_matches_finite_differences(parameters, random, free_run):
    signals = Signals(
        *(random.normal(size=(400, k)) for k in (2, 2, 1)), np.isin(np.arange(400), [0, 330])
    )
    criterion, model = Criterion(signals, signals.age >= 2, free_run), parameters.template
    firsts = random.normal(size=(criterion.segments[0].shape[1], 3))

    def predictions(point):
        return -criterion.run(parameters.model(point[:-3]), firsts + point[-3:]).errors.swapaxes(
            0, 1
        )

    found = criterion.jacobian(parameters, model, criterion.run(model, firsts))
    assert_allclose(
        found, differences(predictions, np.append(parameters.vector(model), [0] * 3)), atol=1e-7
    )


def test_the_price_of_forgetting_has_the_gradient_that_it_claims(parameters, random):
    term, model = InitialStatePenalty(random.uniform(size=(3, 2)), 5, 40), parameters.template
    numeric = differences(lambda point: term(parameters.model(point)), parameters.vector(model))
    assert np.abs(numeric).max() > 0.1
    assert_allclose(2 * term.derivatives(parameters, model)[0], numeric, atol=1e-6)


def test_the_fast_loop_and_a_change_of_basis_leave_the_outputs_alone(parameters, random):
    model, x = parameters.template, random.normal(size=(4, 3))
    drives, disturbances = random.normal(size=(20, 4, 2)), random.normal(size=(20, 4, 1))
    centre, basis = random.normal(size=3), random.normal(size=(3, 3))
    other, z = model.in_basis(centre, basis), np.linalg.solve(basis, (x - centre).T).T
    outputs = other.output(other.unroll(z, drives, disturbances, None))
    for output, drive, disturbance in zip(outputs, drives, disturbances, strict=True):
        assert_allclose(output, model.output(features := model.features(x, disturbance)), atol=1e-9)
        x = model.step(features, drive)


def poles(algo):
    model = algo.model.solved.plant.model
    return np.sort(np.linalg.eigvals(model.drift[:, 1 : 1 + model.order]))


def free_run_error(algo, plant):
    """On a log that the fit never saw, against the true output."""
    log = plant.log(800, seed=5)
    found = algo.simulate(log[["y", "target"]].to_numpy(), log[["u"]].to_numpy())
    return (found[:, 0] - log.true)[30:].std()


def test_a_closed_loop_log_with_no_dither_gives_the_order_dead_time_and_poles(lags_algo):
    assert (lags_algo.choices["order"], lags_algo.choices["nonlinear"]) == (2, False)
    assert lags_algo.choices["dead_time"] in (3, 4)  # The second lag holds the action for a row.
    assert_allclose(poles(lags_algo), [0.8, 0.95], atol=0.01)
    assert free_run_error(lags_algo, Lags()) < 0.2 * Lags().noise


@pytest.mark.slow
def test_a_long_dead_time_is_found_and_memory_bounds_the_search():
    log = Lags(dead_time=25, noise=0.002).log()
    assert fit(log).choices["dead_time"] in (25, 26)
    assert fit(log, memory=5, pinned={"nonlinear": False, "order": 2}).choices["dead_time"] <= 5


@pytest.mark.slow
def test_a_drifting_load_under_feedback_does_not_bias_the_step_response():
    loads = np.random.default_rng(1).normal(0, 0.01, 4000).cumsum()
    algo = fit(Lags().log(4000, loads), pinned={"nonlinear": False})
    rest, step = (Lags(noise=0).run(lambda y, u, _: u, steps(0, size, hold=50)) for size in (0, 1))
    still, moved = (
        algo.simulate(r[["y", "target"]].to_numpy(), r[["u"]].to_numpy(), 50) for r in (rest, step)
    )
    assert_allclose((moved - still)[:, 0], step.true, atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["valve", "sensor"])
def test_a_nonlinear_plant_gets_a_model_that_free_runs_far_better_than_a_linear_one(part):
    plant = Lags().but(**{part: lambda x: np.expm1(x)})
    algo, linear = fit(plant.log()), fit(plant.log(), pinned={"nonlinear": False})
    assert algo.choices["nonlinear"]
    assert free_run_error(algo, plant) < 0.15 * free_run_error(linear, plant)


def test_a_pid_at_one_set_point_is_refused():
    log = Lags().run(pi(), np.zeros(1500)).assign(t=np.arange(1500))
    with pytest.raises(ValueError, match="set-point never changed"):
        fit(log)

"""Identification of a loop whose controller answers unmeasured loads."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from known_plants import Column, Lags, Sticky, fit, pi, wandering
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from octrl_d3rlpy import DataWarning, OCTRLConfig
from octrl_d3rlpy.identification.state_space import realisation
from octrl_d3rlpy.identification.state_space.autoregression import Autoregression
from octrl_d3rlpy.identification.state_space.box_jenkins import BoxJenkins
from octrl_d3rlpy.identification.state_space.paths import Path
from octrl_d3rlpy.identification.state_space.prediction_error import Criterion
from octrl_d3rlpy.identification.state_space.realisation import Realisation
from octrl_d3rlpy.identification.state_space.sensor_fit import Changes
from octrl_d3rlpy.identification.state_space.signals import Signals
from octrl_d3rlpy.identification.state_space.stiction import find_stiction
from octrl_d3rlpy.identification.state_space.subspace import Predictor
from octrl_d3rlpy.numerics.linear_systems import step_response


def changes(log, outputs="y", actions="u", **options):
    y, u = (log[names.split()].to_numpy() for names in (outputs, actions))
    return Changes(Signals(y - y.mean(0), u, y[:, :0], np.arange(len(y)) == 0), 30, **options)


@cache
def column():
    return BoxJenkins.fit(changes(Column().log(), "y1 y2", "u1 u2"))


def gains_of(model, rows=400):
    n = model.order
    a, b, c = model.drift[:, 1 : 1 + n], model.gain[:, :, 0].T, model.sensor[:, 1 : 1 + n]
    return step_response(a, b, c, rows)


def test_a_path_with_part_of_a_row_of_dead_time_is_the_sampled_lag():
    path, times = Path.of(2.25, 1.0, (np.exp(-1 / 20),), 1.0), np.arange(60)
    response = path.response(np.ones(60)) * path.denominator.sum() / path.numerator.sum()
    assert_allclose(response, 1 - np.exp(-(times - 2.25).clip(0) / 20), atol=3e-4)


@pytest.mark.slow
def test_each_path_gets_its_own_gain_and_dead_time_under_a_load():
    delays = [[model.paths[j].delay for j in range(2)] for model in column().sensors]
    assert_allclose(delays, Column.delays, atol=0.5)
    assert_allclose(gains_of(Realisation(column())(column().sensors)), Column.gains, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("sections, share", [(36, 0.1), (15, 0.3)])
def test_the_state_space_form_has_the_same_paths_and_predicts_as_well(monkeypatch, sections, share):
    monkeypatch.setattr(realisation, "_SECTIONS", sections)
    found = column()
    model, signals = Realisation(found)(found.sensors), found.log.signals
    for rows in (10, 25, 80):
        wanted = [[m.paths[j].response(np.ones(99))[rows] for j in (0, 1)] for m in found.sensors]
        assert_allclose(gains_of(model, rows - model.dead_time), wanted, atol=0.04)
    criterion = Criterion(signals, signals.age > 30, length=len(signals))
    own = [fit.errors(m).var() for fit, m in zip(found.fits, found.sensors, strict=True)]
    assert_allclose(criterion.noise(criterion.started(model)), own, rtol=share)


@pytest.mark.slow
def test_the_plausible_models_surround_the_true_gains():
    realise = Realisation(column())
    spread = np.std([gains_of(realise(m)) for m in column().draws(30, 2.0, 0)], 0)
    errors = np.abs(gains_of(realise(column().sensors)) - Column.gains)
    assert (errors < 2 * spread).all() and (spread < 0.3 * np.abs(Column.gains)).all()


@pytest.mark.slow
def test_a_load_that_reaches_one_sensor_late_is_not_blamed_on_the_other_loop():
    found = BoxJenkins.fit(changes(Column(1.0, (9, 1)).log(), "y1 y2", "u1 u2"))
    assert_allclose(gains_of(Realisation(found)(found.sensors)), Column.gains, rtol=0.15)


def test_an_autoregression_finds_a_known_response_and_its_noise():
    random = np.random.default_rng(0)
    u, shocks = random.normal(size=(2, 20_000))
    y = lfilter([0, 0, 0.5], [1, -0.8], u) + lfilter([0.1], [1, -0.8], shocks)
    arx = Autoregression.fit(np.array([y, u]), 1, np.ones(len(y)), 20)
    wanted = lfilter([0, 0, 0.5], [1, -0.8], np.eye(30)[0])
    assert_allclose(arx.impulse_responses(30)[:, 0, 0], wanted, atol=0.005)
    assert np.exp(arx.deviance / 2) == pytest.approx(0.1, rel=0.02)
    assert_allclose(arx.errors(np.array([y, u]))[0], shocks, atol=0.25)


@pytest.mark.slow
def test_a_linear_fit_has_plausible_models_for_the_gain_at_each_end_of_the_range():
    log = Lags(sensor=lambda x: x + 0.2 * x**2).log(1600, wandering(1600, 0.2))
    _, low, high = fit(log, pinned={"nonlinear": False}).model.plant.fit._step_responses(20)[:3]
    slopes = np.sqrt(1 + 0.8 * log.y.quantile([1 / 14, 13 / 14]).to_numpy())
    assert max(high / low, low / high) == pytest.approx(slopes[1] / slopes[0], rel=0.2)


@pytest.mark.parametrize("gain", [0, 4])
def test_feedback_is_found_under_a_large_dither(gain):
    random = np.random.default_rng(0)
    run = Lags(noise=0.001).run(lambda y, *_: random.normal() - gain * y, np.zeros(600))
    assert Predictor.over(changes(run).signals).shows_dithered_feedback == bool(gain)


def test_a_given_sign_holds_against_the_log():
    log = changes(Lags().log(480))
    free, bound = (BoxJenkins.fit(replace(log, signs=s)) for s in ({}, {(0, 0): -1}))
    assert free.sensors[0].paths[0].numerator.sum() > 0 >= bound.sensors[0].paths[0].numerator.sum()


@pytest.mark.slow
@pytest.mark.parametrize("band, short", [(0.15, 0.05), (0.08, 0.08), (0, 0)])
def test_stiction_and_backlash_are_measured_and_a_free_valve_has_neither(band, short):
    plant = Lags(valve=Sticky(band, short), noise=0.002)
    found, _ = find_stiction(BoxJenkins.fit(changes(plant.log(2400, wandering(2400, 0.1)))))
    assert_allclose([*found.band, *found.shortfall], [band, short], atol=0.1 * band)


@pytest.mark.slow
def test_an_unstable_plant_under_a_load_gets_its_pole_and_its_gain():
    x, act, rows, random = 0.0, pi(3.0, 20), [], np.random.default_rng(0)
    for target, load in zip(random.uniform(-1, 1, 25).repeat(80), wandering(2000, 1), strict=True):
        y = x + 0.005 * random.normal()
        rows.append((y, target, u := act(y, target, 0)))
        x = 1.05 * x + 0.1 * (u + load)
    log = pd.DataFrame(rows, columns=["y", "target", "u"]).assign(t=np.arange(2000))
    algo = fit(log, action_low=-20, action_high=20)
    wanted = lfilter([0, 0.1], [1, -1.05], np.ones(30))
    assert_allclose(algo.step_response(30)[:, 0, 0], wanted, rtol=0.1, atol=0.01)


@pytest.mark.slow
def test_a_gain_that_changes_is_named_though_a_load_is_not():
    loads, quick = wandering(1600, 0.3), {"nonlinear": False}
    assert not fit(Lags().log(1600, loads), pinned=quick).model.audit.findings
    gains = iter(np.linspace(0.5, 1.5, 1601))
    with pytest.warns(DataWarning, match="gain drifts by about"):
        fit(Lags(valve=lambda u: next(gains) * u).log(1600, loads), pinned=quick)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")
@pytest.mark.parametrize("friction", [0, 0.1])
def test_dry_friction_on_a_motor_is_named(friction):
    act, angle, speed, rows, random = pi(1.5, 40), 0.0, 0.0, [], np.random.default_rng(0)
    for target, load in zip(Lags().log(1600).target, wandering(1600, 0.2), strict=True):
        y = angle + 0.001 * random.normal()
        rows.append((y, target, u := act(y, target, 0)))
        free = 0.7 * speed + 0.03 * (u + load)
        speed = np.sign(free) * max(abs(free) - 0.03 * friction, 0)
        angle += speed
    log = pd.DataFrame(rows, columns=["y", "target", "u"]).assign(t=np.arange(1600))
    algo = fit(log, pinned={"nonlinear": False})
    assert algo.model.audit.failed("friction") == bool(friction)


@pytest.mark.parametrize(
    "config, message",
    [
        ({"gain_signs": {"y": 1}}, "a sensor and an action"),
        ({"gain_signs": {("y", "u"): 2}}, "with 1 or -1"),
        ({"gain_signs": {("target", "u"): 1}}, "is a set-point"),
        ({"gain_signs": {("y", "v"): 1}}, "no column 'v'"),
        ({"gain_signs": {("y", "u"): 1, (0, 0): -1}}, "both signs"),
        ({"gain_margin": 0.5}, "of at least 1"),
        ({"delay_margin": 1.5}, "a whole number"),
        ({"gain_margin": 50}, "at most 10"),
    ],
)
def test_a_wrong_sign_or_margin_is_explained(config, message):
    with pytest.raises(ValueError, match=message):
        fit(Lags().log(240), **config)


def test_the_signs_survive_a_saved_config():
    config = OCTRLConfig(gain_signs={("y", "u"): -1, (1, 0): 1}, gain_margin=3)
    assert OCTRLConfig.deserialize(config.serialize()) == config

"""The reference model against an ARX system whose coefficients are known."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from octrl_d3rlpy.identification.narx.cross_validation import find_reference
from octrl_d3rlpy.identification.windowing import no_window
from octrl_d3rlpy.plants.narx import NarxPlant
from octrl_d3rlpy.plants.one_step import OneStepPlant
from octrl_d3rlpy.plants.scenario import Scenario
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.signals.transitions import Transitions

ROWS, NOISE = 1500, 0.01


def arx(u, noise):
    """``y' = 1.3 y - 0.4 y[-1] + 0.2 u[-2] + noise``, from rest."""
    y = np.zeros(len(u) + 1)
    for t in range(len(u)):
        y[t + 1] = 1.3 * y[t] - 0.4 * y[t - 1] * (t > 0) + 0.2 * u[t - 2] * (t > 1) + noise[t]
    return y


@pytest.fixture(scope="module")
def logged():
    random = np.random.default_rng(0)
    return random.uniform(-1, 1, ROWS), random.normal(0, NOISE, ROWS)


@pytest.fixture(scope="module")
def plant(logged):
    y, u = torch.tensor(arx(*logged))[:, None], torch.tensor(logged[0])[:, None]
    never = torch.zeros(ROWS, dtype=torch.bool)
    rows = Transitions(y[:-1], u, -y[:-1, 0].square(), y[1:], never, torch.arange(ROWS) == 0)
    columns = Columns.default(1, 1)
    fit = fit_problem(rows, Settings(length_scale=np.inf)).plant
    return NarxPlant(OneStepPlant.of(fit, columns, no_window(columns)), find_reference(fit))


def response(plant, actions, head, **conditions):
    log = plant.fitted.log
    scenario = Scenario(log.states[[head]], len(actions), np.array([head]))
    simulation, states = plant.start(scenario, **conditions), []
    for action in actions:
        simulation.step(torch.full_like(simulation.states, action))
        states.append(simulation.states[:, 0].numpy())
    return np.array(states)


def test_its_errors_are_the_noise(plant, logged):
    errors = plant.reference.models.errors[20:, 0, 0] * float(plant.fitted.normaliser.radius)
    assert np.std(errors - logged[1][20:]) < 0.1 * NOISE


def test_under_the_logged_actions_it_repeats_the_log(plant, logged):
    found = response(plant, logged[0][100:160], 100)[:, 0]
    assert_allclose(found, arx(*logged)[101:161], atol=1e-9)


def test_under_other_actions_it_gives_what_the_system_would_have(plant, logged):
    u = np.append(logged[0][:100], np.full(60, 0.4))
    assert_allclose(response(plant, u[100:], 100)[:, 0], arx(u, logged[1])[101:], atol=0.02)


def test_its_variants_spread_about_the_true_steady_gain(plant):
    members = 1 + np.arange(plant.variants)
    gains = response(plant, np.full(200, 0.4), 100, members=members, noisy=False)[-1] / 0.4
    assert 0 < gains.std() < 0.05 and abs(gains.mean() - 2) < 0.05

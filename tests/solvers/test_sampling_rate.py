"""A mass under a force, logged at several rates: the default sees the same task at each."""

import warnings

import numpy as np
import pytest
import torch
from d3rlpy.dataset import MDPDataset
from known_systems import box, effort_and_distance, log
from scipy.linalg import solve_continuous_are

from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.numerics.interpolation import Nodes
from octrl_d3rlpy.policies.tabular import TabularPolicy
from octrl_d3rlpy.problem.coarse import coarsened

A, B = np.array([[0.0, 1.0], [0.0, -0.2]]), np.array([[0.0], [1.0]])
P = solve_continuous_are(A, B, np.eye(2), 0.1 * np.eye(1))


def fitted(dt, **config):
    def step(x, u):
        return x + dt * (x @ A.T + u @ B.T)

    rows = log(step, effort_and_distance, box(100, 2), 30, bound=8)
    ends = rows.starts.roll(-1).numpy()
    parts = (part.numpy() for part in (rows.states, rows.actions, rows.rewards))
    algo = OCTRLConfig(**config).create()
    algo.fit(MDPDataset(*parts, 0 * ends, timeouts=ends))
    return algo


@pytest.mark.parametrize("dt", [0.005, 0.0005])
def test_the_default_discount_is_lengthened_and_the_value_follows(dt):
    algo, states = fitted(dt), box(20, 2, 0.5, seed=3)
    assert dt / (1 - algo.gamma) > 3
    rate = (1 - algo.gamma) / dt
    p = solve_continuous_are(A - rate / 2 * np.eye(2), B, np.eye(2), 0.1 * np.eye(1))
    assert dt * algo.predict_value(states) == pytest.approx(-(states @ p * states).sum(1), rel=0.03)
    assert algo.predict(states) == pytest.approx(-10 * states @ P @ B, abs=0.3)


def test_a_given_discount_is_kept_with_a_warning_if_it_is_too_short():
    with pytest.warns(UserWarning, match="too short"):
        assert fitted(0.0005, gamma=0.99).gamma == 0.99
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert fitted(0.0005, gamma=0.9999).gamma == 0.9999


def test_a_coarse_step_is_many_rows():
    problem = fitted(0.005).model.problem
    rows = problem.plant.sample[:50]
    states = rows.states
    for _ in range(10):
        states = problem.plant.step(states, rows.actions)
    found = coarsened(problem, 10).plant.step(rows.states, rows.actions)
    assert (found - states).abs().max() < 0.002 * (states - rows.states).abs().max()


def test_smoothing_a_table_removes_its_nodes_noise_and_keeps_a_jump():
    points = torch.tensor(box(4000, 2))
    clean = (points[:, :1] > 0) + 0.3 * points[:, 1:]
    noisy = clean + 0.1 * torch.tensor(box(4000, 1, seed=1))
    nodes = Nodes(points.new_ones(2), points.new_zeros(2), points, 2)
    errors = (TabularPolicy(nodes, clean, noisy, None).smoothed().actions - clean).abs()
    assert errors[points[:, 0].abs() > 0.06].mean() < 0.3 * (noisy - clean).abs().mean()
    assert errors[points[:, 0].abs() > 0.06].max() < 0.12

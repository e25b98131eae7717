import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from octrl_d3rlpy.numerics.differences import central_differences
from octrl_d3rlpy.numerics.least_squares import least_squares, residuals
from octrl_d3rlpy.numerics.riccati import steady_covariance


@pytest.mark.parametrize("library", [np, torch])
def test_central_differences_are_exact_for_a_quadratic(library):
    points = np.array([[1.0, 2.0], [-3.0, 0.5], [0.0, 4.0]])
    x, y = points.T

    def function(w):
        return library.stack([w[:, 0] * w[:, 1], w[:, 1] ** 2], 1)

    found = central_differences(function, library.asarray(points), np.array([0.1, 2.0]))
    assert_allclose(found, [np.column_stack([y, 0 * y]), np.column_stack([x, 2 * y])], atol=1e-12)


def test_the_steady_covariance_of_a_random_walk_is_the_closed_form():
    q, r, one = 0.3, 2.0, np.eye(1)
    expected = (q + np.sqrt(q**2 + 4 * q * r)) / 2
    assert steady_covariance(one, one, q * one, r * one) == pytest.approx(expected)


@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_a_mode_that_no_sensor_sees_leaves_the_others_as_they_are(pole):
    a, c = np.diag([1.0, pole]), np.array([[1.0, 0.0]])
    found = steady_covariance(a, c, 0.3 * np.eye(2), 2 * np.eye(1))
    assert np.isfinite(found).all() and found[1, 1] > 1e3
    assert found[0, 0] == pytest.approx((0.3 + np.sqrt(0.09 + 2.4)) / 2)


def test_least_squares_match_numpy_s_and_take_a_repeated_term():
    random = np.random.default_rng(0)
    terms, targets = random.normal(size=(50, 3)), random.normal(size=(50, 2))
    assert_allclose(least_squares(terms, targets), np.linalg.lstsq(terms, targets, rcond=None)[0])
    twice = np.hstack([terms, terms[:, :1]])
    assert_allclose(residuals(twice, targets), residuals(terms, targets), atol=1e-9)

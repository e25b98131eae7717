"""Margins from a pulse, against the closed forms for ``x' = a x + u`` under ``u = -k x``."""

import numpy as np
import pytest

from octrl_d3rlpy.numerics.margins import MAX_GAIN, pulse_test


def pulsed(a, k):
    x = np.full((2, 1), 0.3)

    def loop(pulse):
        nonlocal x
        u = -k * x
        x = a * x + u + pulse
        return u

    return pulse_test(loop, 1, np.array([[-10.0], [10.0]]), 400)[0]


def is_stable(a, k, delay):
    return np.abs(np.roots(np.polyadd([1, -a, *[0] * delay], [k]))).max() < 1


@pytest.mark.parametrize(("a", "k"), [(1.0, 0.3), (0.9, 0.5), (1.2, 0.6), (1.0, 0.07), (0.95, 1.3)])
def test_the_margins_are_where_a_pole_leaves_the_unit_circle(a, k):
    margins = pulsed(a, k).margins
    assert margins.high_gain == pytest.approx(min((1 + a) / k, MAX_GAIN), rel=0.03)
    assert margins.low_gain == pytest.approx(max((a - 1) / k, 1 / MAX_GAIN), rel=0.03)
    assert is_stable(a, k, margins.delay) and not is_stable(a, k, margins.delay + 1)


def test_an_unstable_loop_survives_nothing():
    loop = pulsed(1.0, 2.02)
    assert not loop.settles and not loop.survives(1.0, 0)

"""The loop's frequency response and the marks on it, against ``L = k z^-d / (z - a)``."""

from collections import deque
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose

from octrl_d3rlpy.numerics.margins import Margins, pulse_test
from octrl_d3rlpy.report import figures, linear_figures
from octrl_d3rlpy.report.loci import Loci


def loci_of(a, gains, dead_time=0):
    """Of ``x' = a x + u`` under ``u = -gains @ x``."""
    gains = np.atleast_2d(gains)
    m = len(gains)
    x = np.zeros((2 * m, m))
    pending = deque([x] * dead_time)

    def loop(pulse):
        nonlocal x
        u = -x @ gains.T
        pending.append(u + pulse)
        x = a * x + pending.popleft()
        return u

    [tested] = pulse_test(loop, 1, np.outer([-1, 1], 1 + np.arange(m)), 600)
    return Loci.behind(tested.margins)


def marks(loci, dt=None):
    with figures.style():
        figure = linear_figures.bode(loci, dt)
    return {text.get_text(): text.xy[0] for axes in figure.axes for text in axes.texts}


@pytest.mark.parametrize(("k", "dead_time"), [(0.25, 0), (0.1, 4), (0.02, 30)])
def test_an_integrator_with_dead_time_has_its_known_curve_and_margins(k, dead_time):
    loci, lag = loci_of(1.0, k, dead_time), dead_time + 0.5
    z = np.exp(1j * loci.frequencies)
    exact = k * z**-dead_time / (z - 1)
    assert_allclose(loci.values[abs(exact) < 10, 0], exact[abs(exact) < 10], rtol=0.02)

    crossover, critical = 2 * np.arcsin(k / 2), np.pi / 2 / lag
    phase = np.pi / 2 - lag * crossover
    assert loci.phase[:2] == pytest.approx((np.degrees(phase), crossover), rel=0.01)
    assert loci.high_gain[:2] == pytest.approx((2 * np.sin(critical / 2) / k, critical), rel=0.01)
    assert loci.delay.value == pytest.approx(phase / crossover, rel=0.01)
    assert loci.margins.delay == int(loci.delay.value) and loci.low_gain is None
    assert loci.margins.high_gain == pytest.approx(loci.high_gain.value, rel=0.03)


def test_an_unstable_plant_has_a_margin_each_way():
    loci = loci_of(1.2, 0.6)
    assert (loci.low_gain.value, loci.high_gain.value) == pytest.approx((1 / 3, 11 / 3), rel=0.01)
    assert "lower gain margin \N{MULTIPLICATION SIGN} 0.34" in marks(loci)


def test_coupled_loops_have_a_locus_for_each_mode_that_is_fed_back():
    mixing = np.array([[1.0, 0.5, 0.2], [-0.3, 1.0, 0.4], [0.1, 0.6, 1.0]])
    loci = loci_of(0.9, mixing @ np.diag([0.5, 0.2, 0.0]) @ np.linalg.inv(mixing))
    exact = np.array([0.2, 0.5]) / (np.exp(1j * loci.frequencies[:, None]) - 0.9)
    assert_allclose(loci.values[:, np.argsort(abs(loci.values[0]))], exact, rtol=0.01)
    assert loci.high_gain.value == pytest.approx(1.9 / 0.5, rel=0.01)


def test_the_marks_are_the_verdicts_figures_at_frequencies_in_seconds():
    loci = loci_of(1.0, 0.25)
    crossover = 2 * np.arcsin(0.125) / 60
    expected = {
        f"gain margin \N{MULTIPLICATION SIGN} {loci.margins.high_gain:.2g}": np.pi / 60,
        "phase margin 83°": crossover,
        "delay margin 5 steps": crossover,
    }
    assert marks(loci, dt=60) == pytest.approx(expected, rel=0.01)


def test_a_weak_loop_has_a_curve_and_no_marks():
    loci = loci_of(0.5, 0.05)
    assert loci.margins == Margins(0.1, 10.0, 200) and marks(loci) == {}


def test_margins_without_a_pulse_test_have_no_plot_and_those_with_one_stay_three_numbers():
    assert Loci.behind(None) is None and Loci.behind(Margins(0.1, 2.0, 1)) is None
    assert list(asdict(loci_of(0.9, 0.5).margins)) == ["low_gain", "high_gain", "delay"]

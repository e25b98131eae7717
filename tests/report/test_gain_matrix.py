"""The report's step responses and gains, on plants whose paths are known."""

import html
import re
from types import SimpleNamespace

import known_paths
import numpy as np
import pytest

from octrl_d3rlpy.report import figures, linear_figures
from octrl_d3rlpy.report.page import _template
from octrl_d3rlpy.report.paths import Paths, _gain
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.simulation.step_response import StepTest

ROWS = np.arange(1024)


def paths_of(pushes, poles, **rest):
    plant = known_paths.Paths.of(pushes, poles, **rest)
    return Paths.of(StepTest.at(plant, plant.allowed))


def section(paths, image=""):
    plant, audit = paths.test.plant, SimpleNamespace(refutes_dynamics=False)
    model = SimpleNamespace(columns=plant.columns, audit=audit)
    return _template("paths.html").render(
        paths=paths, model=model, plant=plant, columns=plant.columns, images={"steps": image}
    )


def words(paths):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", section(paths))).split())


@pytest.mark.parametrize(
    ("push", "pole", "kind", "value"),
    [
        (-0.3, 0.9, "steady", -3.0),
        (0.004, 0.997, "steady", 4 / 3),  # It has not settled when the test ends.
        (0.02, 1.0, "integrating", 0.02),
        (2.0, 1.0, "integrating", 2.0),  # It runs away before then.
        (0.02, 0.9999, "integrating", 0.02),
        (0.1, 1.02, "unstable", np.nan),
        (0.1, 4.0, "unstable", np.nan),
        (0.1, -1.05, "unstable", np.nan),
        (0.0, 0.9, "zero", np.nan),
    ],
)
def test_a_path_is_named_and_measured(push, pole, kind, value):
    [[gain]] = paths_of(push, pole, dead_time=5, factors=(1, 0.8, 1.1)).gains
    assert gain.kind == kind and not gain.is_in_doubt
    expected = [value, *sorted([0.8 * value, 1.1 * value])]
    assert gain[1:] == pytest.approx(expected, rel=0.02, nan_ok=True)


@pytest.mark.parametrize(
    ("response", "near", "kind"),
    [
        (np.sin(ROWS / 7), 1024, "unsettled"),
        (np.sin(ROWS / 7) * 0.999**ROWS, 1024, "unsettled"),
        (ROWS * 0.9**ROWS, 1024, "zero"),
        (ROWS**2.0, 40, "unstable"),
        (np.arctan(np.exp(ROWS / 5 - 6)), 28, "unstable"),  # It falls, and comes to rest elsewhere.
    ],
)
def test_other_shapes_have_no_steady_gain(response, near, kind):
    assert _gain([response, 1.1 * response], near, 1024).kind == kind


def test_a_variant_that_integrates_leaves_the_gain_unbounded():
    gain = _gain([1 - 0.9**ROWS, 0.01 * ROWS], 1024, 1024)
    assert gain[1:] == pytest.approx((1, 1, np.inf))


def test_a_stable_variant_does_not_excuse_an_unstable_fit():
    assert _gain([1.02 ** ROWS[:300] - 1, 1 - 0.9**ROWS], 1024, 1024).kind == "unstable"


def test_the_table_has_each_path_in_its_place_and_the_users_units():
    columns = Columns(("<b>level</b>", "heat"), ("in & out", "fire"), dt=10.0)
    paths = paths_of(
        [[0.02, 0], [0.2, -0.1]], [[1, 0], [0.9, 1.1]], columns=columns, factors=(1, 1.5)
    )
    text = words(paths)
    assert "<b>" not in section(paths) and "Steady gain in & out fire" in text
    assert "<b>level</b> integrating 0.002 per second 0.002 to 0.003 ≈ 0" in text
    assert "heat 2 2 to 3 unstable" in text and "doubt" not in text


def test_a_sign_in_doubt_is_marked():
    assert "s0 2 -0.4 to 2 sign in doubt" in words(paths_of(0.2, 0.9, factors=(1, -0.2)))


@pytest.mark.parametrize(("p", "m", "panels"), [(1, 1, 1), (1, 8, 8), (8, 2, 16), (17, 6, 24)])
def test_a_large_plant_shows_its_strongest_paths(p, m, panels):
    paths = paths_of(0.001 * np.outer(1 + np.arange(p), 1 + np.arange(m)), 0.9)
    with figures.style():
        drawn = linear_figures.step_responses(paths).axes
    assert len(drawn) == panels and paths.is_all_shown == (panels == p * m)
    assert drawn[-1].lines[1].get_ydata()[-1] == pytest.approx(0.01 * p * m, rel=0.01)
    assert f"{0.01 * p * m:.3g} {0.01 * p * m:.3g} to" in words(paths) and "&lt;" not in section(
        paths
    )

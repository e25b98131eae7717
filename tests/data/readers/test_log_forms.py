"""One log, written in any supported form, reads the same."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_logs import FORMS, ROLES, lag, values

from octrl_d3rlpy import read_log

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

NUMBERS = (
    st.floats(-1e6, 1e6)
    .map(lambda number: float(f"{number:.9g}"))
    .filter(lambda number: number == 0 or abs(number) > 1e-30)
)


@st.composite
def logs(draw):
    hold = draw(st.integers(3, 6))
    levels = draw(st.lists(NUMBERS, min_size=4, max_size=7, unique=True))
    rows = hold * len(levels)
    y = draw(st.lists(NUMBERS, min_size=rows, max_size=rows))
    dt = draw(st.sampled_from([0.002, 0.05, 0.25, 1.0, 60.0]))
    return pd.DataFrame(
        {"t": (dt * np.arange(rows)).round(9), "y": y, "u": np.repeat(levels, hold)}
    )


def assert_reads_the_same(name, log):
    with tempfile.TemporaryDirectory() as folder:
        options = ROLES | (FORMS[name](log, Path(folder)) or {})
        y = {"2": "c2"}.get(options["state"], options["state"])
        dataset = read_log(folder, reward=f"-({y} - 5)**2", **options)
    (rows,) = values(dataset)
    np.testing.assert_allclose(rows, log[["y", "u"]], rtol=1e-14)
    np.testing.assert_allclose(dataset.episodes[0].rewards[:, 0], -((log.y - 5) ** 2), rtol=1e-12)
    assert dataset.columns.dt == pytest.approx(log.t[1], rel=1e-4)
    assert dataset.formula.names == (options["state"],)


@pytest.mark.parametrize("name", FORMS)
def test_a_lag_reads_the_same_in_each_form(name):
    assert_reads_the_same(name, lag())


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(log=logs())
def test_any_log_reads_the_same_in_each_form(name, log):
    assert_reads_the_same(name, log)

"""The house of the study of discrete actions, and its table."""

import pandas as pd
import pytest

from evaluation.discrete.house import HOUSES, table, thermostat


def test_the_thermostat_cycles_about_twice_a_day_and_switches_only_beyond_its_band():
    run = HOUSES["winter"].run(thermostat(), 10, seed=100)
    moves, errors = run.heat.diff(), run.room - run.target
    assert 15 <= (moves > 0).sum() <= 22
    assert errors[moves > 0].max() < -0.35 and errors[moves < 0].min() > 0.35


@pytest.mark.parametrize(
    ("error", "starts", "met"), [(0.6, 2, "yes"), (0.61, 1, "**no**"), (0.3, 2.1, "**no**")]
)
def test_every_seed_must_reach_the_target_with_no_more_starts(error, starts, met):
    usual = {"house": "winter", "method": "octrl", "policy": "solved", "verdict": "good"}
    usual |= {"thermostat_error": 1, "thermostat_starts": 2, "fit_seconds": 1}
    rows = pd.DataFrame({"error": [0.5, error], "starts": [2, starts]} | usual)
    assert f"| {met} |" in table(rows)

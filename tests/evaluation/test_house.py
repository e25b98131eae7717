"""The house of the study of discrete actions, and its table."""

import pandas as pd

from evaluation.discrete.house import HOUSES, table, thermostat


def test_the_thermostat_cycles_about_twice_a_day_and_switches_only_beyond_its_band():
    run = HOUSES["winter"].run(thermostat(), 10, seed=100)
    moves, errors = run.heat.diff(), run.room - run.target
    assert 15 <= (moves > 0).sum() <= 22
    assert errors[moves > 0].max() < -0.35 and errors[moves < 0].min() > 0.35


def test_each_seed_is_shown_beside_its_own_thermostat():
    usual = {"house": "winter", "method": "octrl", "policy": "solved", "verdict": "good"}
    usual |= {"thermostat_error": [1, 2], "thermostat_starts": 2, "fit_seconds": 1}
    rows = pd.DataFrame({"error": [0.5, 3], "starts": [2, 2.1]} | usual)
    assert "| 0.50, 1.50 | 2.00, 2.00 | 2.00, 2.10 |" in table(rows)

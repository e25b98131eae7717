import numpy as np
import pandas as pd
import pytest

from evaluation.calibration.cases import Case
from evaluation.calibration.study import scored
from evaluation.calibration.trial import run


def test_a_seed_gives_one_log():
    first, again, other = (Case.draw(seed).log.columns["y0"] for seed in (3, 3, 10))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("seed", range(6))
def test_a_plant_at_rest_stays_there(seed):
    plant = Case.draw(seed).plant
    states, held = plant.at_rest(np.full((1, plant.loops), 0.4))
    assert plant.step(states, plant.valve(held)) == pytest.approx(states, abs=1e-4)


def test_a_policy_falls_short_if_it_is_worse_or_gains_under_half_of_its_promise():
    rows = pd.DataFrame({"true": [-11.0, -7.0, -5.0]}).assign(
        verdict="good", logs=-10.0, logs_as_stated=-10.0, estimate=-2.0, low=-6.0, high=-1.0
    )
    found = scored(rows.assign(new_true=0, new_low=0, new_high=0, transitions=1000))
    assert found.worse.tolist() == [True, False, False]
    assert found.short.tolist() == [True, True, False]
    assert found.held.tolist() == [False, False, True]


def test_a_clean_plant_earns_what_was_predicted():
    row = run(10)  # A servo with a dead time that its user does not mention.
    assert row["failed_tests"] == "dead_time"
    assert row["estimate"] == pytest.approx(row["true"], rel=0.02)

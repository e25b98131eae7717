import numpy as np
import pandas as pd
import pytest

from evaluation.calibration.cases import HARDSHIPS, Case
from evaluation.calibration.study import REPORTED, chosen_seeds, scored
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
    found = scored(
        rows.assign(new_true=0, new_low=0, new_high=0, transitions=1000, seed=3, horizon=1)
    )
    assert found.worse.tolist() == [True, False, False]
    assert found.short.tolist() == [True, True, False]
    assert found.held.tolist() == [False, False, True]


@pytest.mark.parametrize(("shape", "best"), [("**2", 0), ("exp(", 100)])
def test_a_cost_is_the_shortfall_from_the_best_return(shape, best):
    case = next(
        case
        for case in map(Case.draw, range(100))
        if case.plant.loops == 1 and shape in case.reward and ("exp(" in case.reward) == bool(best)
    )
    rows = pd.DataFrame({"true": best - np.array([19, 21, np.nan])}).assign(
        seed=case.seed, horizon=100, verdict="poor", logs=best - 10, transitions=1000
    )
    others = ("estimate", "logs_as_stated", "low", "high", "new_true", "new_low", "new_high")
    assert scored(rows.assign(**dict.fromkeys(others, 0))).runaway.tolist() == [False, True, True]


def hard(**wanted):
    """The first short case with these attributes."""
    cases = (case for case in map(Case.draw, range(3000, 3200)) if case.size == 2000)
    return next(c for c in cases if all(getattr(c, key) == value for key, value in wanted.items()))


def test_the_hard_cases_are_rightly_described_and_can_be_chosen_alone():
    cases = [Case.draw(seed) for seed in chosen_seeds(REPORTED, "hard")]
    assert sorted(case.hardship for case in cases) == sorted(20 * HARDSHIPS)
    assert not any(case.misdescribed for case in cases)
    assert {case.seed for case in cases} < set(chosen_seeds(REPORTED, "planner")) < set(REPORTED)


def test_a_hard_cases_load_moves_within_its_run():
    case = hard(hardship="loads")
    assert case.conditions.load.std() > 0.3 * case.load_size > 0


def test_a_sticky_stem_mostly_stands_still_near_its_command():
    case = hard(hardship="stiction", dead_time=0)
    stem, command = case.log.states[1:, 0, -1], case.log.actions[1:-1, 0, -1]
    assert (np.diff(stem) == 0).mean() > 0.5 and np.abs(stem - command).max() <= case.stick


@pytest.mark.parametrize(("fault", "column"), [("frozen", "y0"), ("shutdown", "u0")])
def test_a_bad_stretch_is_in_the_log_and_not_in_the_yardstick(fault, column):
    case = hard(fault=fault)
    bad, sound = (np.diff(log.columns[column][:, 0]) == 0 for log in (case.log, case.sound_log))
    assert bad.mean() - sound.mean() == pytest.approx(0.08, abs=0.01)


def test_thin_logs_hold_one_frequency_or_few_set_points():
    case = hard(hardship="one sine")
    u, turn = case.log.columns["u0"][:, 0], 2 * np.pi / case.period
    assert u[2:] + u[:-2] == pytest.approx(2 * np.cos(turn) * u[1:-1])
    assert 2 <= len(np.unique(hard(hardship="few set-points").log.columns["r0"])) <= 4


def test_a_clean_plant_earns_what_was_predicted():
    row = run(10)  # A servo with a dead time that its user does not mention.
    assert row["failed_tests"] == "dead_time"
    assert row["estimate"] == pytest.approx(row["true"], rel=0.02)

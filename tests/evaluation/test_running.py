"""The yardsticks of the rows on previews and on health."""

import numpy as np
import pandas as pd
import pytest

from evaluation.plants import batch, health, running, tariff


def test_a_deadline_is_two_dead_times_and_two_time_constants():
    assert health.deadline("sticky") == 2 * 10 + 2 * 10


@pytest.mark.parametrize(("fault", "moved"), [(None, 3), ("dead", 1), ("reversed", -1)])
def test_a_broken_actuator_stays_or_mirrors_the_moves_since_the_fault(fault, moved):
    class Ramp:
        faults = ("mismatch",)

        def reset(self, action):
            pass

        def step(self, row):
            return [7.0, row]

    watched = health.Watched(Ramp(), fault, onset=2)
    watched.reset(np.zeros(2))
    assert [watched.step(row) for row in range(4)][-1].tolist() == [7, moved]
    assert watched.flags == [True] * 4


def test_no_change_to_the_linear_programme_s_actions_lowers_the_bill():
    given = tariff.conditions(100, 2)

    def bill(control):
        log = tariff.run(control, given)
        beyond = (log.low - log.true).clip(0) + (log.true - 24).clip(0)
        return (0.6 * log.price * log.heat + 0.1 * beyond).sum(), log.heat.to_numpy()

    least, actions = bill(tariff.optimum(given))
    assert least < 0.7 * bill(tariff.pi())[0]
    for change in np.random.default_rng(0).normal(0, 0.02, (8, len(actions))):
        others = iter((actions + change).clip(0, 1))
        assert bill(lambda *_, others=others: next(others))[0] > least


def test_the_reactor_is_fed_only_in_its_hottest_soaks():
    scenario = batch.profile(1, 100, 3)
    fed = scenario.setpoint[scenario.load[:, 0] > 0, 0]
    assert len(np.unique(fed)) == 3 and fed.min() >= 75


def test_the_tables_show_shares_of_the_trials_and_of_the_yardstick():
    runs = {"row": "heater", "frozen": [20, 20], "dead": [20, 17], "reversed": 19, "healthy": 35}
    assert "| 100% | 92% | 95% | 0.103% |" in running.health_table(pd.DataFrame(runs))
    costs = {"logger": 3, "reference": 1, "blind": 2, "previewed": [1.1, 1.2], "verdict": "good"}
    assert "| 1.10, 1.20 |" in running.preview_table(pd.DataFrame({"row": "tariff"} | costs))

import numpy as np
import pandas as pd
import pytest

from evaluation.control_suite import environments, study


@pytest.mark.parametrize(
    ("fault", "met"),
    [
        ({}, True),
        ({"return": 949}, False),
        ({"fit_seconds": 201}, False),
        ({"peak_mb": 2e3}, False),
    ],
)
def test_one_seed_that_is_poor_slow_or_large_misses_the_target(fault, met):
    row = {"task": "reacher-easy", "method": "octrl", "return": 980, "logs_return": 50}
    row |= {"predicted": 970, "verdict": "good", "fit_seconds": 100, "peak_mb": 700}
    results = pd.DataFrame([row, row | fault, {"method": "td3+bc", "fit_seconds": 200}])
    assert ("| yes |" in study.table(results)) == met


def test_a_log_holds_its_actions_as_often_as_stated():
    log = environments.random_log("Pendulum-v1", 0)
    redrawn = np.concatenate([np.diff(episode.actions[:-1, 0]) != 0 for episode in log.episodes])
    assert log.transition_count == 20_000 and redrawn.mean() == pytest.approx(0.15, abs=0.01)

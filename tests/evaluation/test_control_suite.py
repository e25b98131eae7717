import numpy as np
import pandas as pd
import pytest

from evaluation.control_suite import environments, study


@pytest.mark.parametrize(("task", "predicted"), [("reacher-easy", "970"), ("Hopper-v5", "")])
def test_a_prediction_is_shown_only_beside_a_return_of_the_same_horizon(task, predicted):
    row = {"task": task, "method": "octrl", "return": 980, "logs_return": 50}
    row |= {"predicted": 970, "verdict": "good", "fit_seconds": 100, "peak_mb": 700}
    results = pd.DataFrame([row, row | {"return": 900, "fit_seconds": 200}])
    assert f"| 50 | 940 | 900 | {predicted} | 2 good | 200 |" in study.table(results)


def test_a_log_holds_its_actions_as_often_as_stated():
    log = environments.random_log("Pendulum-v1", 0)
    redrawn = np.concatenate([np.diff(episode.actions[:-1, 0]) != 0 for episode in log.episodes])
    assert log.transition_count == 20_000 and redrawn.mean() == pytest.approx(0.15, abs=0.01)

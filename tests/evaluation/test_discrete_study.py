"""The logs, the baselines and the table of the study of discrete actions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from baselines.discrete import train_discrete
from evaluation.discrete.catalogue import TASKS
from evaluation.discrete.study import table


def test_a_log_holds_its_choices_as_often_as_stated():
    log = replace(TASKS["mountain-car"], transitions=3000).log(100)
    choices = np.concatenate([episode.actions[:-1, 0] for episode in log.episodes])
    assert log.transition_count == 3000 and log.dataset_info.action_size == 3
    assert (np.diff(choices) != 0).mean() == pytest.approx(0.1 * 2 / 3, abs=0.015)


def test_a_baseline_takes_its_steps_and_returns_choices():
    task = replace(TASKS["cartpole"], transitions=100)
    algo = train_discrete("DiscreteBC", task.log(100), min_seconds=0, seed=0, min_steps=3)
    assert algo.grad_step == 3 and 8 <= task.judge(algo.predict, 100, episodes=2) <= 500


def test_the_table_shows_every_seed_and_the_baselines_that_are_missing():
    usual = {"task": "lander", "method": "octrl", "policy": "clone", "verdict": "uncertain"}
    rows = pd.DataFrame({"return": [260, 229], "logged": 0, "fit_seconds": 1} | usual)
    assert "| 260, 229 | 1 | 2 clone | 2 uncertain | not run |" in table(rows)

"""The study of competent logs, with neither its data nor its optional simulators."""

import pickle
from fractions import Fraction
from types import SimpleNamespace

import gymnasium
import numpy as np
import pandas as pd
import pytest

from baselines import deep
from evaluation.harness.store import Store
from evaluation.offline import study
from evaluation.offline.catalogue import TASKS
from evaluation.offline.files import read_d4rl
from evaluation.offline.runs import BASELINES, judged
from evaluation.offline.scoring import Score, score, score_controller
from evaluation.offline.tables import table
from evaluation.offline.task import Task, logs_return


@pytest.fixture
def log(tmp_path):
    """A run of three rows, one of a single row, and two that fall with no jump between them."""
    states = np.array([0.0, 1, 2, 10, 20, 21, 22])[:, None]
    arrays = {"observations": states, "next_observations": states + 1, "actions": states / 2}
    arrays |= {"rewards": np.ones(7), "terminals": np.isin(np.arange(7), (5, 6))}
    np.save(tmp_path / "log.npy", arrays)
    return read_d4rl(tmp_path / "log.npy")


def test_runs_break_at_jumps_and_falls_and_lose_no_transition(log):
    runs = [(episode.transition_count, episode.terminated) for episode in log.episodes]
    assert runs == [(3, False), (1, False), (2, True), (1, True)]
    assert log.episodes[1].observations.ravel().tolist() == [10, 11]
    assert logs_return(log) == 2  # The run of one row is no episode.


def test_a_pickle_of_anything_but_arrays_is_refused(tmp_path):
    np.save(tmp_path / "log.npy", {"rewards": Fraction(1, 2)})
    with pytest.raises(pickle.UnpicklingError, match="Fraction"):
        read_d4rl(tmp_path / "log.npy")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bc", "iql"])
def test_a_baseline_trains_until_it_has_had_its_time(name, log, monkeypatch):
    monkeypatch.setattr(deep, "time", SimpleNamespace(process_time=iter(range(99)).__next__))
    algo = deep.train_baseline(name, log, 1, min_seconds=4)
    assert algo.grad_step == 4
    if name == "iql":
        rate = algo.impl.modules.actor_optim.optim.param_groups[0]["lr"]
        assert rate / algo.config.actor_learning_rate == pytest.approx(0.146, abs=1e-3)


def test_a_controller_and_a_function_are_scored_on_the_same_starts():
    task = Task(None, lambda: gymnasium.make("Pendulum-v1", max_episode_steps=5))
    rewards = score(task, lambda rows: rows[:, :1], episodes=2).rewards
    controller = SimpleNamespace(step=lambda row: row[:1])
    assert score_controller(task, lambda: controller, episodes=2).rewards == rewards
    assert np.shape(rewards) == (2, 5) and rewards[0] != rewards[1]


@pytest.mark.parametrize(("horizon", "logged", "held", "wrong"), [(2, 3, 1, 0), (9, 5, 0, 1)])
def test_the_interval_is_judged_over_its_horizon_and_good_over_episodes(
    horizon, logged, held, wrong
):
    estimate = SimpleNamespace(mean=2, low=1, high=3)
    verdict = SimpleNamespace(level="good", estimate=estimate, horizon=horizon, logged_return=0)
    row = judged(verdict, Score(TASKS["Swimmer"], [[1] * 7, [1]]), logged)
    assert (row["held"], row["wrong_good"]) == (held, wrong)


def result(method, seconds=10):
    figure = 1000 if method == "octrl" else 900
    row = {"return": figure, "score": figure / 10, "logs_return": 800, "logs_score": 80}
    row |= {"fit_seconds": seconds, "peak_mb": 500}
    if method != "octrl":
        return row | {"steps": 1000}
    row |= {"verdict": "good", "policy": "clone", "horizon": 9, "predicted": 1, "held": True}
    return row | {"true_over_horizon": 1, "wrong_good": False}


@pytest.mark.parametrize(
    ("task", "change", "shown"),
    [
        ("Swimmer", {}, "| Swimmer | 800 | 1000 | 1000 | 900 |"),
        ("Swimmer", {"return": 500}, "| Swimmer | 800 | 750 | 500 | 900 |"),
        ("Swimmer", {"fit_seconds": 11}, "| Swimmer | 800 | 1000 | 1000 | 900† |"),
        ("Swimmer", {"held": False, "wrong_good": True}, "| 1 of 2 | 1 |"),
        ("Swimmer", None, "| 1000 (1 of 2 seeds) |"),
        ("hopper-expert", {"score": 20}, "| **D4RL, mean** | 80.0 | 95.0 | 90.0 |"),
        ("hopper-expert", None, "| **D4RL, mean** | 80.0 | incomplete |"),
    ],
)
def test_one_poor_or_missing_run_shows_in_the_table(task, change, shown):
    rows = [
        {"task": name, "method": method, "seed": seed} | result(method)
        for name in TASKS
        for method, seed in [("octrl", 11), ("octrl", 12), *((key, 11) for key in BASELINES)]
    ]
    rows.remove(first := next(row for row in rows if row["task"] == task))
    lines = table(pd.DataFrame(rows if change is None else [*rows, first | change]), (11, 12))
    assert shown in lines


def test_the_study_resumes_keeps_baselines_fair_and_names_what_is_missing(tmp_path, monkeypatch):
    calls, published = [], []

    def compute(run, seconds=0, steps=0):
        calls.append((run["method"], seconds))
        return result(run["method"], seconds or run["seed"])

    monkeypatch.setenv("OCTRL_DATA", str(tmp_path / "absent"))
    monkeypatch.setattr(study, "RUNS", tmp_path)
    monkeypatch.setattr(study, "_in_own_process", compute)
    monkeypatch.setattr(study, "with_baselines", lambda _, rows: rows)
    monkeypatch.setattr(study, "publish", lambda _, *both, page: published.append(both))
    for seeds in (["11"], ["11"], ["11", "13"], ["2"]):
        study.main(["--tasks", "Swimmer", "DMSD", "--methods", "bc", "octrl", "--seeds", *seeds])
    assert calls == [("octrl", 0), ("bc", 11), ("octrl", 0), ("bc", 13), ("octrl", 0)]
    assert [len(rows) for rows, _ in published] == [2, 2, 3]
    assert "- Swimmer: seed 12, TD3+BC, IQL, CQL." in published[-1][1]
    assert "- DMSD: every run." in published[-1][1]


def test_a_failed_run_stays_missing_and_the_others_go_on(tmp_path):
    store, runs = Store(tmp_path), [{"n": 0}, {"n": 1}]
    assert store.share_out(runs, lambda run: {"inverse": 1 / run["n"]}) == runs[:1]
    assert [run in store for run in runs] == [False, True]

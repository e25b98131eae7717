"""Rollouts and the store, which every study shares."""

import gymnasium
import numpy as np
import pandas as pd
import pytest

from evaluation.harness import publish
from evaluation.harness import store as storing
from evaluation.harness.rollouts import rollout_returns
from evaluation.harness.store import Store


class Countdown(gymnasium.Env):
    """Pays the action, and ends after as many steps as its seed; never, if that is 0."""

    def reset(self, *, seed=None, options=None):
        self.left = seed
        return np.array([self.left]), {}

    def step(self, action):
        self.left -= 1
        return np.array([self.left]), action[0], self.left == 0, False, {}


@pytest.mark.parametrize("batch_size", [1, 3, 10])
def test_each_return_belongs_to_its_seed_whenever_the_others_end(batch_size):
    returns = rollout_returns(Countdown, lambda left: left, [4, 1, 6, 2], batch_size=batch_size)
    assert returns.tolist() == [10, 1, 21, 3]


def test_an_endless_episode_is_cut_off():
    assert rollout_returns(Countdown, np.ones_like, [0, 2], max_steps=7).tolist() == [7, 2]


def test_a_nan_action_is_an_error_and_not_a_return():
    with pytest.raises(FloatingPointError, match="step 0"):
        rollout_returns(Countdown, lambda left: left * np.nan, [2])


def test_a_run_is_computed_once_for_its_settings(tmp_path):
    calls = iter(range(10))

    def compute():
        return {"call": next(calls)}

    assert Store(tmp_path).run({"a": 1, "b": 2}, compute) == {"call": 0}
    store = Store(tmp_path)
    assert store.run({"b": 2, "a": 1}, compute) == {"call": 0}
    assert store.run({"a": 1, "b": 3}, compute) == {"call": 1}
    assert store.run({"a": 1, "b": 2}, compute, rerun=True) == {"call": 2}
    store.retire({"a": 1, "b": 2})
    assert store.run({"a": 1, "b": 2}, compute) == {"call": 3}
    assert store.load({"a": 1, "b": 2})["environment"]["versions"]["numpy"] == np.__version__


def test_a_study_that_resumes_names_the_versions_of_its_runs(tmp_path, monkeypatch):
    def published():
        return storing.environment_of_runs()["versions"]["octrl-d3rlpy"]

    store = Store(tmp_path)
    published()  # Forgets the runs of other tests.
    monkeypatch.setattr(storing, "source_version", lambda: "1.0")
    store.save({"a": 1}, {})
    monkeypatch.setattr(storing, "source_version", lambda: "2.0")
    store.run({"a": 1}, dict)
    assert published() == "1.0"
    store.run({"a": 1}, dict), store.run({"a": 2}, dict)
    assert published() == "1.0 and 2.0"
    store.load({"a": 1}), store.run({"a": 1}, dict, rerun=True)
    assert published() == "2.0"


def test_published_baselines_stay_until_they_are_rerun_and_our_runs_never_do(tmp_path, monkeypatch):
    def frame(*rows):
        return pd.DataFrame(rows, columns=["task", "method", "seed", "score"])

    monkeypatch.setattr(publish, "RESULTS", tmp_path)
    old = [("a", "octrl", 0, 1), ("a", "octrl", 1, 2), ("a", "iql", 0, 3), ("b", "iql", 0, 4)]
    frame(*old).to_csv(tmp_path / "study.csv", index=False)
    new = [("a", "octrl", 0, 5), ("b", "iql", 0, 6)]
    assert publish.with_baselines("study", frame(*new)).equals(frame(new[0], old[2], new[1]))
    assert publish.with_baselines("study", frame(*old[::-1])).equals(frame(*old))


def test_a_run_has_one_claimant_at_a_time(tmp_path):
    store = Store(tmp_path)
    with store.claim({"a": 1}, wait=False) as first, store.claim({"a": 1}, wait=False) as second:
        assert first is not None and second is None
    with store.claim({"a": 1}, wait=False) as third:
        assert third is not None

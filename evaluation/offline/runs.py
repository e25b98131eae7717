"""One run of one method on one task, as a row of the results."""

import time

from d3rlpy.dataset import ReplayBuffer

from baselines.deep import train_baseline
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.ope.verdict import Verdict

from ..harness.store import Json, peak_memory_mb
from .scoring import EPISODES, Score, score, score_controller
from .task import Task, logs_return

#: The baselines, and their names in the tables.
BASELINES = {"bc": "BC", "td3+bc": "TD3+BC", "iql": "IQL", "cql": "CQL"}


def _earned(scored: Score, dataset: ReplayBuffer) -> Json:
    logged = logs_return(dataset)
    return {
        "return": scored.mean,
        "score": scored.normalised,
        "logs_return": logged,
        "logs_score": scored.task.normalised(logged),
    }


def judged(verdict: Verdict, scored: Score, logged: float) -> Json:
    """The verdict beside the truth. ``logged`` is what the logs' episodes really earned."""
    estimate, true = verdict.estimate, scored.over(verdict.horizon)
    return {
        "verdict": verdict.level,
        "predicted": estimate.mean,
        "low": estimate.low,
        "high": estimate.high,
        "horizon": verdict.horizon,
        "logs_as_stated": verdict.logged_return,
        "true_over_horizon": true,
        "held": bool(estimate.low <= true <= estimate.high),
        "wrong_good": verdict.level == "good" and scored.mean < logged,
    }


def run_octrl(task: Task, seed: int, episodes: int = EPISODES) -> Json:
    """With the default config. The peak of memory is the whole process's, up to the verdict."""
    dataset, algo = task.dataset(seed), OCTRLConfig(seed=seed).create()
    start = time.process_time()
    algo.fit(dataset, show_progress=False)
    seconds, verdict = time.process_time() - start, algo.verdict()
    memory = peak_memory_mb()
    try:
        algo.predict(dataset.episodes[0].observations[:1])
    except ValueError:  # The policy needs the past.
        through, scored = "controller", score_controller(task, algo.controller, episodes)
    else:
        through, scored = "predict", score(task, algo.predict, episodes)
    earned = _earned(scored, dataset)
    return {
        **earned,
        **judged(verdict, scored, earned["logs_return"]),
        "policy": algo.choices.get("policy"),
        "through": through,
        "fit_seconds": seconds,
        "peak_mb": memory,
    }


def run_baseline(
    task: Task, method: str, seed: int, seconds: float, steps: int, episodes: int = EPISODES
) -> Json:
    """Trains for at least this much CPU time, and at least this many steps."""
    dataset, start = task.dataset(seed), time.process_time()
    algo = train_baseline(method, dataset, steps, min_seconds=seconds, seed=seed)
    spent = time.process_time() - start
    row: Json = {"steps": algo.grad_step, "fit_seconds": spent, "peak_mb": peak_memory_mb()}
    return _earned(score(task, algo.predict, episodes), dataset) | row

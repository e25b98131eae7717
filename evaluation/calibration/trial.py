"""Fits one case, asks for the verdict, and runs the policy on the true plant."""

import time
import warnings
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from octrl_d3rlpy import OCTRL, OCTRLConfig

from ..harness.store import Json
from .cases import Case, Conditions

# Runs on the true plant are repeated, with new noise, until they hold this many steps.
_STEPS = 1500
#: The second interval is for this many new starts at rest, and this many steps.
NEW_STARTS, NEW_STEPS = 12, 125


def fit(case: Case) -> OCTRL:
    bounds: Json = {"action_low": -1, "action_high": 1} if case.gives_bounds else {}
    algo = OCTRLConfig(**bounds).create()
    algo.fit(case.dataset())
    return algo


def _true_return(
    case: Case, algo: OCTRL, states: NDArray, past: NDArray, conditions: Conditions
) -> float:
    """Of the controller that ships."""
    copies, model = -(-_STEPS // conditions.gain[..., 0].size), algo.model
    past = np.tile(past, (1, copies, 1))
    conditions = Conditions(*(np.tile(part, (1, copies, 1)) for part in conditions))
    act = model.actor(past[-1])
    runs = case.run(
        lambda row: act(np.column_stack([row[name] for name in model.columns.state])),
        np.tile(states, (copies, 1)),
        past,
        conditions,
        draw=1,
    )
    return float(runs.columns["reward"].mean(1).sum())


def _taking_over(case: Case, algo: OCTRL, horizon: int) -> Json:
    """The true returns of the policy and of the logger, from the rows where the verdict starts.

    Both are of the plant without the log's bad stretch, which would flatter any policy.
    """
    model, log = algo.model, case.sound_log
    starts = model.columns.restore(
        model.evaluation.scenario(None, horizon, takes_over=True).starts
    ).numpy()
    logged = np.column_stack([case.log.columns[name].ravel() for name in model.columns.state])
    first, run = np.unravel_index(cdist(starts, logged).argmin(1), log.columns["reward"].shape)
    rows = np.minimum(first + np.arange(horizon)[:, None], case.length - 1)
    past = log.actions[first + np.arange(case.dead_time + 1)[:, None], run]
    conditions = Conditions(*(part[rows, run] for part in case.conditions))
    return {
        "true": _true_return(case, algo, log.states[first, run], past, conditions),
        "logs": float(log.columns["reward"][rows, run].mean()) * horizon,
    }


def _from_new_starts(case: Case, algo: OCTRL) -> Json:
    """Each has the set-point, weather, load and gain of a random logged row, and keeps them."""
    (states, past), random = case.at_rest(NEW_STARTS, 1), np.random.default_rng([case.seed, 5])
    row, run = (random.integers(size, size=NEW_STARTS) for size in case.conditions.gain.shape[:2])
    conditions = Conditions(*(np.tile(p[row, run], (NEW_STEPS, 1, 1)) for p in case.conditions))
    first = case.run(lambda _: past[-1], states, past, Conditions(*(c[:1] for c in conditions)), 2)
    starts = np.column_stack([first.columns[name][0] for name in algo.model.columns.state])
    estimate = algo.estimate_return(starts, NEW_STEPS)
    return {
        "new_estimate": estimate.mean,
        "new_low": estimate.low,
        "new_high": estimate.high,
        "new_true": _true_return(case, algo, states, past, conditions),
    }


def judge(case: Case, algo: OCTRL) -> Json:
    began, verdict = time.process_time(), algo.verdict()
    return {
        "verdict_seconds": time.process_time() - began,
        "policy": "planner" if "order" in algo.choices else "feedback law",
        "chosen": algo.choices.get("policy"),
        "verdict": verdict.level,
        "failed_tests": " ".join(finding.test for finding in verdict.findings),
        "horizon": verdict.horizon,
        **{name: asdict(verdict.estimate)[name] for name in ("low", "high", "off_support")},
        "estimate": verdict.estimate.mean,
        "logs_as_stated": verdict.logged_return,
        **_taking_over(case, algo, verdict.horizon),
        **_from_new_starts(case, algo),
    }


def describe(case: Case) -> Json:
    return {
        "seed": case.seed,
        "family": case.plant.family,
        "transitions": case.size,
        "nonlinear": case.nonlinear,
        "dead_time": case.dead_time,
        "hidden_state": case.hidden,
        "noise": bool(case.sensor_noise or case.process_noise),
        "feedback": bool(case.feedback),
        "setpoints": bool(case.target_rows),
        "drift": case.drift,
        "misdescribed": case.misdescribed,
        "hardship": case.hardship,
    }


def run(seed: int) -> Json:
    """One row of the results. A log that the fit refuses has the verdict ``"refused"``."""
    case, began = Case.draw(seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Bad logs are the point here.
        try:
            algo = fit(case)
        except ValueError as error:
            return describe(case) | {"verdict": "refused", "refusal": str(error)}
        return describe(case) | {"fit_seconds": time.process_time() - began} | judge(case, algo)

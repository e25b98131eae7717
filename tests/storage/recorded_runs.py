"""What a saved model does through the public API, as values that JSON can hold."""

import warnings
from dataclasses import asdict, astuple

import numpy as np

STEPS, HORIZON = 40, 30


def rounded(values):
    return np.vectorize(lambda v: float(f"{v:.9g}"), otypes=[float])(values).tolist()


def replayed(controller, rows):
    """The actions and statuses for these observations, the second time from a given action."""
    actions, statuses = [], []
    for first in (False, True):
        part = 1 if controller.specification.columns.choices else 1 / 2
        controller.reset(action=part * actions[0] if first else None)
        for row in rows:
            actions.append(controller.step(row))
            statuses.append(controller.status)
    return {"actions": rounded(actions), "statuses": " ".join(statuses)}


def observations(algo):
    """Of a closed loop under a load, with a lost row, a spike and a step in the last column."""
    env, controller = algo.as_env(STEPS), algo.controller()
    rows, space = [env.reset(seed=0)[0]], env.action_space
    load = 0 if algo.model.columns.choices else 0.05 * (space.high - space.low)
    for _ in range(STEPS - 1):
        rows.append(env.step(controller.step(rows[-1]) + load)[0])
    rows = np.array(rows, float)
    rows[12], rows[20, 0] = np.nan, rows[20, 0] + 2
    rows[30:, -1] += 0.2
    return rounded(rows)


def in_the_model(algo, start):
    """An episode of ``as_env`` and a free run, under the same slow wave of actions."""
    env = algo.as_env(STEPS)
    if choices := algo.model.columns.choices:
        actions = np.resize(choices, 12)
    else:
        low, high = env.action_space.low, env.action_space.high
        actions = low + (high - low) * (0.5 + 0.2 * np.cos(np.arange(12) / 3))[:, None]
    rows, rewards = [env.reset(options={"observation": start})[0]], []
    for action in actions:
        row, reward, *_ = env.step(action)
        rows.append(row)
        rewards.append(reward)
    free_run = algo.simulate(rows[:-1], actions, 4)
    return {"rows": rounded(rows), "rewards": rounded(rewards), "free_run": rounded(free_run)}


def linearised(algo, row):
    """The point of rest, and how the pulse responses of the plant and the controller begin."""
    if algo.model.columns.choices or algo.model.problem.actions.levels:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That the point is saturated, or not quite at rest.
        loop = algo.linearise(row)
    found = {"point": rounded([*loop.observation, *loop.action])}
    for name in ("plant", "controller"):
        system = getattr(loop, name)
        terms = [system.C @ np.linalg.matrix_power(system.A, k) @ system.B for k in range(5)]
        found[name] = rounded(np.ravel([system.D, *terms]))
    return found


def judged(algo, starts):
    """A law of one observation is judged as ``predict``, which every release can be asked to."""
    policy = algo.predict if algo.model.is_feedback_law else None
    verdict = algo.verdict(starts, HORIZON, policy)
    return {
        "level": verdict.level,
        "findings": [finding.test for finding in verdict.findings],
        "logged_return": rounded(verdict.logged_return),
        "margins": verdict.margins and rounded(astuple(verdict.margins)),
        "estimate": {name: rounded(value) for name, value in asdict(verdict.estimate).items()},
    }


def record(algo):
    rows, verdict = observations(algo), judged(algo, None)
    return {
        "rows": rows,
        "controller": replayed(algo.controller(), rows),
        "model": in_the_model(algo, rows[0]),
        "linearised": linearised(algo, None if verdict["margins"] else rows[0]),
        "verdict": verdict,
        "verdict_from_starts": judged(algo, rows[:2]),
    }

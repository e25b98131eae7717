"""Rewards of the state, the action and the next state together."""

import numpy as np
import pandas as pd
import pytest
import torch
from known_systems import box, drifting, effort_and_distance, log
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from octrl_d3rlpy import OCTRLConfig, load, open_shards, read_log
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.identification.structure import LINEAR
from octrl_d3rlpy.ope.assumptions import _reward_finding
from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.transitions import Transitions

ROLES = {"state": "x,v", "action": "u", "episode": "run"}
SMOOTH = "-next(x)**2 - 0.2 * u**2 - 30 * (next(v) - v)**2"


def smooth(states, actions, arrivals):
    jolts = arrivals[:, 1] - states[:, 1]
    return -(arrivals[:, 0] ** 2) - 0.2 * actions[:, 0] ** 2 - 30 * jolts**2


def optimal(spring, states, gamma=0.99):
    """The Riccati policy for `SMOOTH`, whose cost has a cross term in the state and the action."""
    step = np.hstack([spring.a, spring.b])
    terms = np.vstack([step[0], 0.2**0.5 * np.eye(3)[2], 30**0.5 * (step[1] - np.eye(3)[1])])
    cost, a, b = terms.T @ terms, gamma**0.5 * spring.a, gamma**0.5 * spring.b
    p = solve_discrete_are(a, b, cost[:2, :2], cost[2:, 2:], s=cost[:2, 2:])
    return -states @ np.linalg.solve(cost[2:, 2:] + b.T @ p @ b, b.T @ p @ a + cost[2:, :2]).T


def transitions(table, **options):
    data = read_log(pd.DataFrame(table), **options)
    return to_transitions(data.episodes, data.columns)


def fitted(data, **config):
    algo = OCTRLConfig(gamma=0.99, **config).create()
    algo.fit(data)
    return algo


def test_next_is_the_next_row_of_the_same_run():
    table = {"x": [0.0, 1, 3, 10, 14, 19], "u": 1.0, "run": [0, 0, 0, 1, 1, 1]}
    table["end"] = [0, 0, 0, 0, 0, 1]
    options = {"state": "x", "action": "u", "episode": "run", "terminal": "end"}
    # Where the terminal row led is not logged, so it stays where it is.
    rows = transitions(table, reward="next(2 * x) - 2 * x + u", **options)
    assert rows.rewards.tolist() == [3, 5, 9, 11, 1]
    table["then"] = [1.0, 3, 6, 14, 19, 26]
    rows = transitions(table, reward="next(x) - x", next_state="then", **options)
    assert rows.rewards.tolist() == [1, 2, 3, 4, 5, 7]


def test_next_follows_resampling_and_takes_an_angle_the_short_way():
    times = np.arange(41) / 4
    table = {"t": times, "angle": (times + np.pi) % (2 * np.pi) - np.pi, "u": 0.0}
    options = {"state": "angle", "angle": "angle", "action": "u", "time": "t", "dt": 0.5}
    assert_allclose(transitions(table, reward="next(angle) - angle", **options).rewards, [0.5] * 20)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("next(u)", "action_rate_cost"),
        ("next(r)", "'r' is none"),
        ("next(next(x))", "next inside next"),
        ("next(1)", "takes one column"),
        ("next(x, v)", "takes one column"),
    ],
)
def test_next_takes_only_states(spring, formula, message):
    with pytest.raises(ValueError, match=message):
        read_log(spring.table(episodes=2), reward=formula, **ROLES)


@pytest.mark.parametrize("clock", [{}, {"time": "t", "dt": 0.15}])
def test_shards_pay_the_steps_across_their_seams(spring, tmp_path, clock):
    table = spring.table(episodes=2)
    table.to_parquet(tmp_path / "log.parquet", row_group_size=5)
    shards = open_shards(tmp_path / "log.parquet", reward=SMOOTH, shard_rows=5, **ROLES, **clock)
    parts = shards.reduce(lambda rows: [rows], list.__add__, "gathering")
    rows = Transitions.concatenate(parts)
    assert len(parts) > 5 and len(rows) == len(transitions(table, **ROLES, **clock))
    assert_allclose(rows.rewards, smooth(rows.states, rows.actions, rows.next_states))


@pytest.mark.parametrize("way", ["read_log", "with_reward", "command", "learned"])
def test_the_policy_is_riccatis_and_the_outcome_is_of_the_given_step(spring, workdir, way):
    table = spring.table()
    data = read_log(table, reward=SMOOTH, **ROLES)
    if way == "command":
        table.to_csv("log.csv")
        roles = [f"--{role}={names}" for role, names in ROLES.items()]
        assert main(["fit", "log.csv", *roles, f"--reward={SMOOTH}", "--output=a.d3"]) == 0
    elif way == "with_reward":
        fitted(read_log(table, reward="r", **ROLES)).with_reward(SMOOTH).save("a.d3")
    elif way == "learned":
        # With an exact model, any reward of a step is also one of the state and the action.
        table = noisy_table(spring)
        fitted(read_log(table, reward="r", **ROLES)).save("a.d3")
    else:
        fitted(data).save("a.d3")
    algo, (states, actions, jumps) = load("a.d3"), (box(20, k, 0.5, k) for k in (2, 1, 3))
    tolerance, expected = 0.02 if way == "learned" else 1e-4, spring.step(states, actions)
    assert_allclose(algo.predict(states), optimal(spring, states), atol=tolerance)
    rewards = algo.predict_reward(states, actions)
    assert_allclose(rewards, smooth(states, actions, expected), atol=tolerance)
    step = states, actions, expected + 0.2 * jumps[:, :2]
    rewards = algo.model.problem.outcome(*map(torch.tensor, step))[0]
    assert_allclose(rewards, smooth(*step), atol=tolerance)


def noisy_table(spring, runs=60, length=30):
    random, rows = np.random.default_rng(0), []
    for run, state in enumerate(box(runs, 2, 1.5)[:, None]):
        for action in random.uniform(-3, 3, (length, 1, 1)):
            arrival = spring.step(state, action) + random.normal(0, [0.002, 0.03])
            rows.append((*state[0], *action[0], *smooth(state, action, arrival), run))
            state = arrival
    return pd.DataFrame(rows, columns=["x", "v", "u", "r", "run"])


def test_a_window_that_holds_the_last_change_does_not_hide_a_reward_of_the_next(spring):
    pinned = {"value_basis": "quadratic", "observer": "window", "lags": (1, 1), "dead_time": 0}
    data = read_log(noisy_table(spring), reward="r", **ROLES)
    problem = fitted(data, memory=2, pinned=pinned | LINEAR).model.problem
    rows = problem.data.sample[:100]
    rewards = problem.outcome(rows.states, rows.actions, rows.next_states)[0]
    assert_allclose(rewards, rows.rewards, atol=1e-3)


@pytest.mark.parametrize(
    "config",
    [
        {"pinned": {"value_basis": "local", "value_nodes": 4000}},
        {"pinned": {"value_basis": "smooth", "value_nodes": 200}},
        {"pinned": {"order": 2, "nonlinear": False, "move_price": 0}, "memory": 1},
    ],
    ids=["table", "kernel", "planner"],
)
def test_every_kind_of_policy_nears_that_optimum(spring, config):
    algo = fitted(read_log(spring.table(), reward=SMOOTH, **ROLES), **config)

    def earned(act):
        states, total = np.array([[1.0, 0.0]]), 0.0
        for t in range(80):
            actions = np.reshape(act(states), (1, 1))
            arrivals = spring.step(states, actions)
            states, total = arrivals, total + 0.99**t * smooth(states, actions, arrivals)[0]
        return total

    controller, best = algo.controller(), earned(lambda states: optimal(spring, states))
    controller.reset(action=[1.0])  # That holds the start, as a filter takes it to.
    assert earned(spring.optimal) < 1.05 * best  # The reward of the state alone will not do.
    assert earned(lambda states: controller.step(states[0])) == pytest.approx(best, rel=0.02)


def pushed_log(reward, runs=100, seed=1):
    """A point that is pushed about by the action, and by slow gusts that nobody logged."""
    random, gusts = np.random.default_rng(seed), np.zeros((runs, 2))

    def step(states, actions):
        gusts[:] = 0.8 * gusts + random.normal(0, 0.03, gusts.shape)
        return 0.98 * states + 0.05 * actions + gusts

    rows = log(step, effort_and_distance, box(runs, 2, seed=seed + 1), 30, actions=2)
    rows.rewards[:] = reward(rows.states, rows.next_states) - 0.01 * rows.actions.square().sum(1)
    return rows


def progress(states, arrivals):
    return arrivals[:, 0] - states[:, 0]


def shaping(states, arrivals):
    return states.abs().sum(1) - arrivals.abs().sum(1)


@pytest.mark.parametrize(
    ("reward", "tolerance"), [(progress, 1e-3), pytest.param(shaping, 0.1, marks=pytest.mark.slow)]
)
def test_progress_and_shaping_are_learned_and_not_blamed_on_a_missing_column(reward, tolerance):
    rows, unseen = pushed_log(reward), pushed_log(reward, 20, seed=2)

    def judged(**pinned):
        problem = fit_problem(rows, Settings(effort=0.5, pinned=LINEAR | pinned))
        paid = problem.outcome(unseen.states, unseen.actions, unseen.next_states)[0]
        error = float((paid - unseen.rewards).std() / unseen.rewards.std())
        return problem, error, _reward_finding(problem) is not None

    problem, error, is_blamed = judged()
    assert error < tolerance and not is_blamed
    assert problem.objective.cost.weights == pytest.approx((0.01, 0.01), rel=2 * tolerance)
    _, error, is_blamed = judged(reward_on_change=False, reward_network=False)
    assert error > 0.5 and is_blamed


@pytest.mark.parametrize("paid", ["with noise", "on arrival", "by a noisy sensor"])
def test_a_reward_of_one_state_is_fitted_as_if_changes_were_never_tried(paid):
    random = np.random.default_rng(0)
    rows = log(
        lambda s, a: drifting(s, a) + random.normal(0, 0.03, s.shape),
        effort_and_distance,
        box(60, 2),
        10,
    )
    if paid == "with noise":
        rows.rewards[:] += torch.tensor(random.normal(0, 0.1, len(rows)))
    elif paid == "on arrival":
        rows.rewards[:] = -rows.next_states.square().sum(1)
    else:
        errors = torch.tensor(random.normal(0, 0.1, (60, 11, 2)))
        rows.states[:] += errors[:, :-1].flatten(0, 1)
        rows.next_states[:] += errors[:, 1:].flatten(0, 1)
    free, pinned = (
        fit_problem(rows, Settings(pinned=LINEAR | pins))
        for pins in ({}, {"reward_on_change": False})
    )
    assert free.choices == pinned.choices
    assert free.choices["reward_on_arrival"] == (paid == "on arrival")
    assert torch.equal(*(p.reward(rows.states, rows.actions) for p in (free, pinned)))

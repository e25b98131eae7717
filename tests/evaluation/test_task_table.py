import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are

from evaluation.tasks import study as tasks
from evaluation.tasks.catalogue import TASKS
from evaluation.tasks.environments import IdentifiedPendulum, LinearQuadratic


def test_the_riccati_policy_scores_one():
    env = LinearQuadratic(2, 1, seed=0)
    p = solve_discrete_are(env.a, env.b, env.q, env.r)
    gain = np.linalg.solve(env.r + env.b.T @ p @ env.b, env.b.T @ p @ env.a)
    assert TASKS["linear-2"].judge(lambda s: -s @ gain.T, seed=0) == pytest.approx(1, abs=1e-6)


def test_the_identified_pendulum_rests_where_the_torque_balances_gravity():
    env = IdentifiedPendulum()
    env.reset(seed=0)
    for _ in range(500):
        state = env.step(np.array([0.5]))[0]
    assert abs(0.1022 * 9.81 * np.sin(state[0]) - 0.5) <= 0.184  # Within the dry friction.


@pytest.mark.parametrize(("task", "worst"), [("pendulum-random", 7), ("reacher", 1)])
def test_the_worst_seed_follows_the_direction_of_the_figure(task, worst):
    row = {"task": task, "method": "octrl", "fit_seconds": 1, "basis": "local"}
    assert f"| 3 | {worst} |" in tasks.table(pd.DataFrame([row | {"figure": f} for f in (1, 1, 7)]))


def test_a_task_borrows_the_baselines_of_its_logs_and_keeps_its_own_figure():
    rows = [("lookahead-random", "octrl", 1), ("pendulum-random", "octrl", 2)]
    rows += [("pendulum-random", "iql", 3)]
    results = pd.DataFrame(rows, columns=["task", "method", "figure"])
    assert tasks.figures(results, "lookahead-random").to_dict() == {"octrl": 1, "iql": 3}

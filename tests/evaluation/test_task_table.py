import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are

from evaluation import ablations, exports, intervals, rates, speed, summary
from evaluation.calibration import study as calibration
from evaluation.control_suite import study as control_suite
from evaluation.harness.pages import fill_blocks
from evaluation.harness.store import ROOT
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


def test_one_bad_seed_misses_a_target():
    row = {"task": "pendulum-random", "method": "octrl", "fit_seconds": 1, "basis": "local"}
    good, bad = (pd.DataFrame([row | {"figure": f} for f in (1, 1, last)]) for last in (3, 5))
    assert "| yes |" in tasks.table(good)
    assert "| **no** |" in tasks.table(bad)


@pytest.mark.parametrize(
    ("study", "name", "page"),
    [
        (tasks, "tasks", "tasks"),
        (control_suite, "control_suite", "tasks"),
        (calibration, "calibration", "calibration"),
        (intervals, "intervals", "calibration"),
        (rates, "rates", "default-method"),
        (exports, "exports", "deploy"),
        (speed, "speed", "performance"),
    ],
)
def test_the_docs_show_the_published_rows(study, name, page):
    rows = pd.read_csv(ROOT / "results" / f"{name}.csv")
    block = f"<!-- {name}:start -->\n\n{study.table(rows)}\n\n<!-- {name}:end -->"
    assert block in (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")


def test_the_headlines_follow_from_the_published_rows():
    for page, blocks in summary.blocks().items():
        text = page.read_text(encoding="utf-8")
        assert all(block in text for block in blocks.values()), "Run: python -m evaluation.summary"
        assert fill_blocks(text, blocks) == text


def test_the_docs_show_the_published_ablations():
    rows = pd.read_csv(ROOT / "results" / "ablations.csv")
    page = (ROOT / "docs" / "default-method.md").read_text(encoding="utf-8")
    shown = page.split("<!-- ablations:start -->\n\n")[1].split("\n\n")[0].splitlines()
    # The file is itself rounded, to six digits, so its -5.9805 may be shown as -5.98 or -5.981.
    nudged = (rows.assign(**rows[["with", "without"]] * (1 + e)) for e in (-1e-7, 1e-7))
    tables = (ablations.table(each).splitlines() for each in nudged)
    for line, *allowed in zip(shown, *tables, strict=True):
        assert line in allowed

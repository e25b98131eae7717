import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from evaluation.benchmark import plan as pendulum_plan
from evaluation.benchmark import runs as pendulum_runs
from evaluation.benchmark import study as benchmark
from evaluation.benchmark.plan import OFFLINE, Plan
from evaluation.benchmark.report import PAGE, RESULTS, gather, read_records
from evaluation.benchmark.tables import Results, bootstrap_interval
from evaluation.harness.pages import fill_blocks
from evaluation.harness.store import ROOT, Store, environment
from octrl_d3rlpy.solvers import kernel_guess, kernel_search

STEPS = ["iql=3", "td3+bc=3", "cql=1", "sac=110"]
TINY = ["--quick", "--generate", "--samples", "100", "--starts", "1", "--steps", *STEPS]


def tiny(folder, *options):
    folders = ["--store", str(folder / "runs"), "--output", str(folder / "out")]
    return [*TINY, "--jobs", "1", *folders, *options]


def records(folder):
    return {path.name: path.read_bytes() for path in (folder / "runs").glob("*.json")}


@pytest.fixture
def launched(monkeypatch):
    """Keeps runs in this process, which saves their imports, and lists them."""
    runs = []

    def launch(run, store, expert, claim):
        runs.append(run["method"])
        pendulum_runs.work(str(store.folder), json.dumps(run), str(expert or ""))

    monkeypatch.setattr(benchmark, "launch", launch)
    monkeypatch.setattr(benchmark, "QUICK", Plan(seeds=1, kernel_seeds=1, checked=False, grid=60))
    return runs


@pytest.mark.slow
def test_a_tiny_benchmark_covers_every_method(tmp_path, launched, monkeypatch):
    monkeypatch.setattr(pendulum_plan, "PAPER_GRID", {"diffusion": [30.0], "solver_step": [1e-3]})
    monkeypatch.setattr(pendulum_runs, "VALIDATION_SEEDS", [1_000_000])
    monkeypatch.setattr(pendulum_plan, "YARDSTICK_STEPS", 3)
    monkeypatch.setattr(kernel_guess, "_RANK", 30)
    monkeypatch.setattr(kernel_search, "_SOLVES", 0)
    page = PAGE.read_text()
    assert benchmark.main(tiny(tmp_path, "--datasets", "replay")) == 0

    table = pd.read_csv(tmp_path / "out" / "pendulum.csv").set_index("method")
    assert set(table.index) == {*OFFLINE, "sac", "optimum"}
    best = table.mean_return["optimum"]
    np.testing.assert_allclose(table.regret, best - table.mean_return, atol=0.02, equal_nan=False)
    assert (table.regret.drop("optimum") > 0).all() and (table.fit_seconds > 0).all()
    report = (tmp_path / "out" / "pendulum.md").read_text()
    assert "Replay (generated)" in report and "TD3+BC steps on average" in report
    assert (tmp_path / "out" / "pendulum.png").read_bytes().startswith(b"\x89PNG")
    assert PAGE.read_text() == page

    # Rerunning one method where the others' runs are gone keeps their rows.
    launched.clear()
    for path in (tmp_path / "runs").glob("*.json"):
        if json.loads(path.read_text())["settings"]["method"] in ("octrl", "cql"):
            path.unlink()
    assert benchmark.main(tiny(tmp_path, "--datasets", "replay", "--only", "iql")) == 0
    assert launched == ["iql"]
    again = pd.read_csv(tmp_path / "out" / "pendulum.csv").set_index("method")
    pd.testing.assert_series_equal(again.regret, table.regret)


@pytest.mark.slow
def test_a_killed_benchmark_resumes_with_nothing_lost(tmp_path, launched, monkeypatch):
    monkeypatch.setattr(benchmark, "QUICK", pendulum_plan.QUICK)  # As the other process has it.
    options = tiny(tmp_path, "--datasets", "random", "--only", "optimum", "td3+bc")
    command = [sys.executable, "-m", "evaluation.benchmark", *options]
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True) as process:
        try:
            while len(list(tmp_path.glob("runs/*.lock"))) < 2:  # Until the second run has begun.
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    finished = records(tmp_path)
    assert len(finished) == 1

    assert benchmark.main([*options, "--resume"]) == 0
    assert launched == ["td3+bc"]
    assert finished.items() < records(tmp_path).items()
    assert pd.read_csv(tmp_path / "out" / "pendulum.csv").method.tolist() == ["td3+bc", "optimum"]


def test_a_crash_is_reported_and_stays_pending(tmp_path, monkeypatch, capsys):
    def launch(run, store, expert, claim):
        if run["method"] == "optimum":
            raise subprocess.CalledProcessError(-9, "run", stderr="out of memory")
        store.save(run, {"returns": [-1.0]})

    monkeypatch.setattr(benchmark, "launch", launch)
    assert benchmark.main(tiny(tmp_path, "--only", "sac")) == 1
    assert "out of memory" in capsys.readouterr().out
    benchmark.main(tiny(tmp_path, "--status", "--only", "optimum", "sac"))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines == ["optimum pending", "sac seed 0 mean return -1.00"]


def test_algorithm_1_diverging_is_a_result(tmp_path):
    plan = Plan(data="generated", samples=100, starts=1, steps=Plan().steps | {"sac": 110})
    run = next(run for run in plan.runs() if run["method"] == "octrl-paper")
    run |= {"grid": {"diffusion": [0.0], "solver_step": [1.0]}}
    result = pendulum_runs.execute(run, Store(tmp_path))
    assert "diverged" in result["failure"] and "returns" not in result


@pytest.mark.parametrize(
    "options",
    [["--steps", "octrl=5"], ["--seeds", "0"], ["--samples", "9999"], ["--expert", "absent.zip"]],
)
def test_bad_options_are_refused_before_any_run(tmp_path, launched, options):
    with pytest.raises(SystemExit, match="2"):
        benchmark.main(tiny(tmp_path, *options))
    assert not launched


def test_tables_show_failed_and_missing_runs():
    plan = Plan(starts=2, precision="bfloat16")
    outcomes = {
        "optimum": {"returns": [-10.0, -20.0]},
        "iql random seed 0": {"returns": [-12.0, -26.0]},
        "iql random seed 1": {"failure": "NaN"},
        "iql random seed 2": {"returns": [-16.0, -26.0]},
        "cql random seed 0": {"failure": "NaN"},
        "iql random seed 0 (check)": {"returns": [-11.0, -21.0]},
    }
    here = environment()
    finished = [
        {"settings": run, "result": outcomes[name] | {"fit_seconds": 1}, "environment": here}
        for run in plan.runs()
        if (name := pendulum_plan.label(run)) in outcomes
    ]
    results = Results(finished, plan)
    blocks, headline = results.blocks(), results.headline()
    assert "| IQL | 5.0 (1 of 3 failed) | not run |" in headline
    assert "| CQL | 1 of 1 failed, 1 of 3 seeds run | not run |" in headline
    assert "| bfloat16 | 4.0 |" in blocks["pendulum-checks"]
    assert "| float32 | 1.0 |" in blocks["pendulum-checks"]
    assert "| 4.0, failed, 6.0 |" in blocks["pendulum-regret"]
    assert "| -20.00 ± 6.00 (1 of 3 failed) | -313.00 ± 222.91 |" in blocks["pendulum-protocol"]


def test_the_interval_counts_both_starts_and_seeds():
    regrets = np.random.default_rng(0).normal(5, 10, (1, 400))
    normal = regrets.mean() + np.array([-1.96, 1.96]) * regrets.std() / 20
    np.testing.assert_allclose(bootstrap_interval(regrets), normal, atol=0.08)
    assert bootstrap_interval(np.repeat([[0.0], [4.0]], 50, axis=1)) == pytest.approx((0, 4))


def test_filling_a_page_touches_only_its_own_blocks():
    page = "a\n<!-- x:start -->\nold\n<!-- x:end -->\n<!-- y:start -->kept<!-- y:end -->"
    assert fill_blocks(page, {"x": r"new \1"}) == page.replace("old", "\nnew \\1\n")


@pytest.mark.parametrize("precision", ["bfloat16", "float32"])
def test_any_cpu_carries_over_every_published_run(precision, tmp_path):
    kept, published = (
        gather(Plan(precision=precision), Store(tmp_path), RESULTS),
        read_records(RESULTS),
    )
    assert len(kept) == len(published) and all(record in kept for record in published)
    assert {record["settings"].get("check") for record in kept} == {
        None,
        "precision",
        "cql_samples",
    }


@pytest.mark.slow
def test_the_published_regrets_follow_from_the_published_runs():
    results = Results(read_records(RESULTS), Plan())
    assert results.optimum.mean() == pytest.approx(-135.62, abs=0.2)
    table = pd.read_csv(RESULTS / "pendulum.csv")
    np.testing.assert_allclose(table.regret, results.frame.regret, atol=0.006)

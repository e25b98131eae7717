"""A preview, the monitor and on_fault in the exported C. These need a C compiler."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from known_faults import Heater, heater, run_store, store
from known_plants import steps
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from evaluation.harness.compiled import Library
from octrl_d3rlpy import OCTRLConfig, read_log
from octrl_d3rlpy.export.formats import export_controller


def holding(model):
    """As much of an algorithm as a `Library` needs."""
    return SimpleNamespace(model=model, save_policy=lambda p: export_controller(model.shipped, p))


@pytest.mark.parametrize("policy", ["solved", "clone"])
def test_c_flags_the_same_faults_and_takes_the_same_way_out(policy, tmp_path):
    algo, targets, flagged = heater(policy), steps(70, 74, 72, 72, 72, hold=40), set()
    library, during = Library(algo, tmp_path), range(42, 90)
    for plant, on_fault in [
        (Heater(during=during, reads="last"), None),
        (Heater(during=during, reads="last"), "hold"),
        (Heater(during=during, gain=0), [40.0]),
        (Heater(during=range(3), reads=-9999), "hold"),
    ]:
        ours, theirs = (plant.run(each.controller(on_fault), targets) for each in (algo, library))
        assert list(theirs.status) == list(ours.status)
        assert_allclose(theirs.u, ours.u, atol=0.1)
        assert_allclose(theirs.error, ours.error, atol=0.01)
        flagged |= set(ours.status)
    assert flagged >= {"stuck", "mismatch", "missing"}


@pytest.mark.parametrize("reward", [None, "-(y - 1)**2 - price * u - 0.3 * u**2"])
def test_c_reads_a_preview_of_disturbances_and_prices_as_python_does(reward, tmp_path):
    algo = store().with_reward(reward) if reward else store()
    ours, theirs, pairs = algo.controller(), Library(algo, tmp_path).controller(), []

    def act(seen, ahead):
        ahead, applied = ahead[: len(pairs)].copy(), pairs[-1][0] if pairs else None
        ahead[3::5] = np.nan
        pairs.append([each.step(seen, applied, ahead) for each in (ours, theirs)])
        return pairs[-1][0]

    assert np.ptp(run_store(act, 60).u) > 0.3
    gaps = np.abs(np.diff(pairs, axis=1))  # On a kink, rounding can tip a line search.
    assert np.quantile(gaps, 0.8) < 1e-3 and gaps.max() < (1e-3 if reward else 0.1)


def test_c_goes_between_a_clone_and_its_planner_as_python_does(tmp_path):
    model, targets = heater("clone").model, steps(70, 75, 9999, hold=30)
    model = replace(model, policy=replace(model.policy, planner=heater().model.policy))
    runs = []
    for controller in (model.shipped.controller(), Library(holding(model), tmp_path).controller()):
        rows, step = iter(range(1, 91)), controller.step

        def sometimes_ahead(observation, rows=rows, step=step):
            row = next(rows)
            observation[0] = np.nan if row in (1, 12) else observation[0]
            return step(observation, preview=targets[row:] if row // 20 in (1, 3, 4) else None)

        controller.step = sometimes_ahead
        runs.append(Heater().run(controller, targets))
    assert_allclose(runs[1].u, runs[0].u, atol=0.02)
    assert runs[0].u[:19].std() < 0.2 and runs[0].u[25:29].mean() > 55


def test_two_actions_with_no_dead_time(tmp_path):
    random = np.random.default_rng(0)
    log = pd.DataFrame(random.uniform(-1, 1, (60, 3)).repeat(5, 0), columns=["a", "b", "r"])
    log["y"] = lfilter([0, 0.2], [1, -0.8], log.a - 0.5 * log.b) + random.normal(0, 0.01, 300)
    algo = OCTRLConfig(pinned={"order": 1, "dead_time": 0, "nonlinear": False}).create()
    roles = {"measured": "y", "setpoint": "r", "action": "a,b"}
    algo.fit(read_log(log, reward="-(y - r)**2 - 0.1 * (a**2 + b**2)", **roles))
    rows, actions, runs = np.float32(log[["y", "r"]]), np.float32(log[["a", "b"]]), []
    for own in (algo.controller(), Library(algo, tmp_path).controller()):
        shown = ((rows[k], actions[k - 1], rows[k + 1 :, 1:]) for k in range(1, 30))
        runs.append([[*own.step(*each), *own.errors] for each in shown])
    assert_allclose(*runs, atol=2e-3)

"""Levels, the dwell and the search for switches in the exported C. These need a C compiler."""

import numpy as np
import pytest
from known_relays import Heater, holds, pumps_planner, stages_clone, stages_planner

from evaluation.harness.compiled import Library


@pytest.mark.parametrize("make", [stages_planner, pumps_planner, stages_clone])
def test_c_switches_as_python_does_through_faults_and_manual_moves(make, tmp_path):
    algo, plant = make(), Heater(load=-1.5, wander=1.0, gain=1)
    levels, library = algo.model.specification.actions.levels, Library(algo, tmp_path)
    between, runs = np.full(len(levels.values), 0.75), []
    for controller in (algo.controller(), library.controller()):
        controller.reset(between)
        rows, statuses = iter(range(80)), []

        def act(*seen, controller=controller, rows=rows, statuses=statuses):
            row = next(rows)
            seen = np.float32([np.nan, 0] if row in (0, 30, 31) else seen)
            action = controller.step(seen, 0 * between if row == 60 else None)
            statuses.append(controller.status)
            return action

        runs.append((plant.run(act, 80).to_numpy()[:, 2:], statuses))
    np.testing.assert_allclose(runs[1][0], runs[0][0], atol=0.01)
    assert runs[1][1] == runs[0][1]
    for j in levels.staged:
        actions = np.float32(runs[1][0][:, j])
        assert np.ptp(actions) and set(actions) <= set(np.float32(levels.values[j]))
        assert holds(actions[:60]).min(initial=60) >= levels.dwell[j]

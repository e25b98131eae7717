"""Unordered choices in the exported C. These need a C compiler."""

import numpy as np
import pytest
from known_choices import IDLE, STATES, fitted, gear_algo, gear_data, gear_log

from evaluation.harness.compiled import Library


def with_a_network_and_a_past():
    data, pinned = gear_data(gear_log(runs=10)), {"value_basis": "network"}
    return fitted(data, effort=0.04, switch_cost=0.05, pinned=pinned)


@pytest.mark.parametrize("make", [gear_algo, with_a_network_and_a_past])
def test_c_chooses_as_python_does(make, tmp_path):
    algo, rows = make(), np.random.default_rng(0).permutation(STATES).astype(np.float32)
    rows[[0, 9]] = np.nan
    runs = []
    for controller in (algo.controller(), Library(algo, tmp_path).controller()):
        steps = [controller.step(row, [IDLE] if k == 20 else None) for k, row in enumerate(rows)]
        runs.append(np.ravel(steps).tolist())
    assert runs[0] == runs[1] and len(set(runs[0])) > 1

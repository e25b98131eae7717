import numpy as np
import pytest
from known_systems import (
    Linear,
)

from octrl_d3rlpy.simulation.stability import closed_loop_decay_rate
from octrl_d3rlpy.solvers.auto import solve


def test_the_spectral_gap_is_the_closed_loops_slowest_rate():
    system = Linear(3, 2)
    slowest = np.abs(np.linalg.eigvals(system.a + system.b @ system.gain.T)).max()
    gap = closed_loop_decay_rate(system.problem.plant, solve(system.problem, system.settings).act)
    assert gap == pytest.approx(-np.log(slowest), rel=0.05)

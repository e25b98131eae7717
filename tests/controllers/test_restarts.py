"""A nonlinear planner whose last plan lies where the model's tangent is unstable."""

from dataclasses import replace

import numpy as np
import pytest
from exported import policy
from numpy.testing import assert_array_equal

from octrl_d3rlpy.runtime.planner import InitialCondition


def with_far_ridge(planner):
    """A hidden unit that is flat near the data, and steep where the first state is 20."""
    model = planner.model
    drift = np.pad(model.drift, [(0, 0), (0, 1)])
    drift[0, [0, -1]] += 1
    ridge = replace(
        model,
        units=np.vstack([model.units, np.pad([-20.0, 1.0], (0, model.order - 1))]),
        drift=drift,
        gain=np.pad(model.gain, [(0, 0), (0, 0), (0, 1)]),
        sensor=np.pad(model.sensor, [(0, 0), (0, 1)]),
    )
    return replace(planner, model=ridge)


@pytest.mark.slow
@pytest.mark.parametrize("has_preview", [False, True])
def test_a_plan_that_diverges_is_made_again_and_a_sound_one_is_kept(monkeypatch, has_preview):
    planner = with_far_ridge(policy("nonlinear planner").model.policy.planner)
    monkeypatch.setattr("octrl_d3rlpy.runtime.planner.STEPS", 1)  # The last step meets the ridge.
    x, u = np.zeros((2, planner.model.order)), np.zeros((2, 1))
    now = InitialCondition(x, x, u, u, np.array([[0.0, -0.3], [0.0, 0.3]]), u)
    if has_preview:
        now = now._replace(outlook=planner.outlook(now.rows[:, None].repeat(1 + planner.reach, 1)))
    sound = planner.settled(now, u)
    last = sound._replace(states=sound.states.copy())
    last.states[1, -4:, 0] = 20
    blind = replace(planner, restarts=False).following(now, last)
    plan = planner.following(now, last)
    best = planner.merit(now, sound)[1]
    assert planner.merit(now, blind)[1] > 100 * best
    assert planner.merit(now, plan)[1] == pytest.approx(best, rel=0.01)
    assert_array_equal(plan.actions[0], blind.actions[0])


@pytest.mark.slow
def test_a_linear_planner_has_no_need_of_it():
    assert not policy("linear planner").model.policy.planner.restarts

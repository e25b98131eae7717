"""The set of actions keeps the levels and the dwell, and a planner's search finds good switches."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from known_relays import HEATER, relay_fit

from octrl_d3rlpy.runtime.batch_controller import BatchController
from octrl_d3rlpy.runtime.horizon import Horizon
from octrl_d3rlpy.runtime.levels import Held, Levels
from octrl_d3rlpy.runtime.planner import InitialCondition
from octrl_d3rlpy.runtime.schedules import SWITCHES, Schedule, Scheduler


class Wilful(BatchController):
    """It wants whatever it is shown."""

    off_data = memory = resume = None

    def __init__(self, values=(0.0, 0.4, 1.0), dwell=3, most=np.inf, action=None):
        bounds, first = np.array([values[:1], values[-1:]]), action and np.array([action])
        super().__init__(bounds, np.array([most]), first, Levels((values,), (dwell,)))

    def _act(self, observations):
        return observations

    def run(self, *wanted):
        return [self.step(np.array([[each]], float)).item() for each in wanted]


def test_whatever_is_wanted_the_levels_the_dwell_and_the_rate_hold():
    wanted = np.random.default_rng(0).choice([-5, 0.1, 0.5, 0.9, np.nan, np.inf], 400)
    actions = np.array(Wilful(most=0.6).run(*wanted))
    assert set(actions) == {0, 0.4, 1} and np.abs(np.diff(actions)).max() == 0.6
    assert np.diff(np.flatnonzero(np.diff(actions, prepend=-1))).min() == 3


def test_a_run_may_leave_a_known_level_at_once_but_its_own_first_level_is_held():
    assert Wilful(action=[0.4]).run(1, 0, 0, 0) == [1, 1, 1, 0]
    assert Wilful(action=[0.4]).run(0.4, 0) == [0.4, 0]
    assert Wilful().run(0.4, 0, 0, 0) == [0.4, 0.4, 0.4, 0]
    assert Wilful(action=[0.5]).run(0.4, 0, 0, 0) == [0.4, 0.4, 0.4, 0]


def test_from_between_levels_the_rate_counts_from_the_value_itself():
    assert Wilful(most=0.6, action=[0.3]).run(1) == [0.4]
    assert Wilful(most=0.6, action=[5.0]).run(0) == [1]


def test_the_dwell_counts_from_what_the_plant_really_had():
    controller = Wilful(action=[0.0])
    assert controller.run(1) == [1]
    controller.previous = np.array([[0.01]])  # An interlock kept it off, so it never switched.
    assert controller.run(0.4, 1, 1, 1) == [0.4, 0.4, 0.4, 1]
    controller.previous = np.array([[0.0]])
    assert controller.run(1, 1, 1) == [0, 0, 1]


def test_rounding_does_not_bar_a_move_of_one_level():
    assert Wilful((0.6, 0.7, 0.8), 1, 0.1, [0.6]).run(1, 1) == [0.7, 0.8]


def rows_of(schedule, level, rows):
    path = np.full(rows, level)
    for time, reached in zip(*schedule, strict=True):
        path[time:] = reached
    return path


def test_every_edit_keeps_the_dwell_and_is_costed_as_its_rows_are():
    horizon, values = Horizon((1, 1, 2, 5, 9, 22), 0.95), np.array([[0.0, 1, 3]])
    prices = np.array([[[0, 1, 5], [2, 0, 3], [7, 4, 0.0]]])
    scheduler = Scheduler(Levels(((0, 1, 3),), (3,)), horizon, values, prices)
    held, full = Held(np.array([[1]]), np.array([[2]])), 0
    start = Schedule(np.array([[[2, 7, 15, 24, 40, 40]]]), np.array([[[2, 0, 1, 0, 0, 0]]]))
    edited, owners = scheduler.edited(start, held), scheduler.edits[:, 0]
    means, paid = scheduler.outcome(edited, held.level[:, owners], owners)
    assert np.array_equal(edited.times[0, 0], start.times[0, 0])
    for times, levels, mean, price in zip(*(p[0] for p in (*edited, means, paid)), strict=True):
        path = rows_of((times, levels), 1, 40)
        switches = np.flatnonzero(np.diff(path, prepend=1))
        assert switches.tolist() == times[times < 40].tolist()
        assert switches.min(initial=2) >= 2 and np.diff(switches).min(initial=3) >= 3
        actions, each = values[0, path], prices[0, np.append(1, path[:-1]), path]
        if len(switches) == SWITCHES:
            cycle, full = slice(times[-3], times[-1]), full + 1
            actions[times[-1] :] = actions[cycle].mean()
            each[times[-1] :] += each[cycle.start + 1 : cycle.stop + 1].mean()
        np.testing.assert_allclose(mean, [b.mean() for b in np.split(actions, horizon.times[1:-1])])
        assert price == pytest.approx(each @ 0.95 ** np.arange(40))
    assert full


def test_the_plan_is_nearly_always_the_best_of_all_sequences():
    fitted = relay_fit(HEATER.log(140), min_dwell=3, switch_cost=0.05).model
    rows, dwell = 12, 3
    planner = replace(fitted.policy.planner, horizon=Horizon((1,) * rows, 0.9))
    model, scales, count = planner.model, planner.cost.scales, 40
    random, anchors = np.random.default_rng(0), fitted.plant.fit.anchors
    x, level = (
        anchors.states[random.integers(len(anchors.states), size=count)],
        np.arange(count) % 2,
    )
    seen = np.zeros((count, 2))
    seen[:, 1] = random.uniform(-3, 1, count)
    previous, zeros = scales.normalise_actions(level[:, None]), np.zeros((count, 1))
    held = Held(level[:, None], 0 * level[:, None])
    plan = planner.settled(InitialCondition(x, 0 * x, zeros, zeros, seen, previous, held), previous)
    paths, excess = np.array([*product((0, 1), repeat=rows)]), []
    for i in range(count):
        switched = np.diff(paths, prepend=level[i]) != 0
        is_hasty = sum(switched[:, k : rows - dwell + 1 + k] for k in range(dwell)).max(1) > 1
        state, costs = np.tile(x[i], (len(paths), 1)), np.where(is_hasty, np.inf, 0)
        for k, u in enumerate(scales.normalise_actions(paths).T[..., None]):
            state = model.step(model.features(state, state[:, :0]), u)
            w = np.hstack([model.output(model.features(state, state[:, :0])), u])
            costs += 0.9**k * (
                0.9 * planner.cost(w, seen[i]) + planner.switch_prices[0, 0, 1] * switched[:, k]
            )
        found = rows_of([part[i, 0] for part in plan.schedule], level[i], rows)
        excess.append(costs[(paths == found).all(1)].item() / costs.min() - 1)
    assert np.mean(np.array(excess) < 1e-6) >= 0.9 and max(excess) < 0.1

"""A planner that knows the set-points, the disturbances and the prices to come."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_faults import heater, run_store, store, tariff
from known_plants import Lags, cost, fit, pi
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from octrl_d3rlpy import runtime
from octrl_d3rlpy.runtime.condensed import Condensed
from octrl_d3rlpy.runtime.horizon import Horizon
from octrl_d3rlpy.runtime.planner import InitialCondition
from octrl_d3rlpy.runtime.preview import timeline

pytestmark = pytest.mark.slow


def first_action(algo, observation, preview):
    controller = algo.controller()
    controller.reset([50.0])
    return controller.step(observation, preview=preview)[0]


def test_beyond_the_preview_and_for_a_nan_the_last_row_holds():
    def action(preview):
        return first_action(heater(), [70, 70], preview)

    for same in ([], [70.0], np.full((5000, 1), 70.0), [np.nan, None]):
        assert action(same) == pytest.approx(action(None), abs=1e-6)
    rising = [70, 70, 70, 72]
    for same in (rising + [72] * 300, [70, np.nan, 70, 72, np.nan], pd.DataFrame({"sp": rising})):
        assert action(same) == pytest.approx(action(rising), abs=1e-6)
    assert action(rising) > action(None) + 1


@pytest.mark.parametrize("preview", [np.zeros((3, 2)), np.zeros((2, 3, 1)), "soon"])
def test_a_wrong_preview_is_explained(preview):
    with pytest.raises(ValueError, match="a column for each of sp"):
        first_action(heater(), [70, 70], preview)


def test_a_policy_that_cannot_use_one_says_so(spring_algo):
    with pytest.warns(UserWarning, match="does not plan"):
        first_action(heater("clone"), [70, 70], [72])
    with pytest.raises(ValueError, match="nothing to preview"):
        spring_algo.controller().step([0, 0], preview=[[1.0]])


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("has_outlook", [False, True])
def test_the_condensed_plan_is_the_planner_s(is_free, has_outlook):
    planner = store().with_reward("-(y - price)**2 - u**2").model.specification.planner
    random, n = np.random.default_rng(0), planner.model.order
    x, noise, load, offset, rows, last = (random.normal(size=(5, k)) for k in (n, n, 1, 1, 3, 1))
    line = timeline(planner.cost.scales, rows, tariff(30)[None].repeat(5, 0), 1 + planner.reach)
    given = None if is_free else last, None, planner.outlook(line) if has_outlook else None
    now = InitialCondition(x, noise, load, offset, rows, *given)
    for bound in (1e3, 0.1):
        own = replace(planner, bounds=np.array([[-bound], [bound]]))
        plan, is_constrained = Condensed(own, is_free, has_outlook).plan(now, None, load)
        assert is_constrained == (bound < 1)
        for found, wanted in zip(plan, own.settled(now, load), strict=True):
            assert_allclose(found, wanted, atol=1e-7)


def test_with_blocks_of_one_row_a_plan_is_the_least_squares_one():
    """The reference steps the model row by row, under set-points and disturbances that move."""
    planner = store().with_reward("-(y - price)**2 - u**2").model.specification.planner
    wide = {"bounds": 1e3 * np.array([[-1.0], [1.0]]), "horizon": Horizon((1,) * 12, 1.0)}
    planner, random = replace(planner, **wide), np.random.default_rng(0)
    model, scales, late = planner.model, planner.cost.scales, planner.model.dead_time
    row, x = random.normal(size=(1, 3)), random.normal(size=(1, model.order))
    line = timeline(scales, row, tariff(30)[None, 3:], 1 + planner.reach)
    now = InitialCondition(x, 0 * x, row[:, :1] * 0, row[:, :1] * 0, row, row[:, :1] * 0)
    plan = planner.settled(now._replace(outlook=planner.outlook(line)), now.load).actions[0, :, 0]

    def total(u):
        state, found = x, planner.price[0] * (np.diff(u, prepend=0) ** 2).sum()
        for k, action in enumerate(u[:, None, None]):
            state = model.step(model.features(state, line[:, late + k, 1:]), action)
            y = model.output(model.features(state, line[:, late + k + 1, 1:]))
            found += planner.cost(np.hstack([y, action]), line[:, late + k + 1])[0]
        return found

    slopes = [total(plan + nudge) - total(plan - nudge) for nudge in 0.1 * np.eye(12)]
    assert_allclose(slopes, 0, atol=1e-6)
    assert total(0 * plan) > total(plan) + 0.1


def test_on_a_tariff_it_comes_near_to_a_linear_programme():
    rows, counted, controller = 140, slice(24, 120), store().controller()
    outside, price = tariff(rows).T
    effects = np.tril(0.05 * 0.95 ** (np.subtract.outer(*[np.arange(rows)] * 2) - 1.0), -1)
    free = 0.95 ** np.arange(rows) + effects @ (outside + 0.9 * (np.arange(rows) < 3))
    by_action = 3 * effects @ np.eye(rows, k=-3)
    limits = np.hstack([-by_action, -np.eye(rows)]), free - 0.8
    best = iter(linprog(np.r_[price, [4] * rows], *limits, bounds=(0, 1)).x)

    def bill(act):
        run = run_store(act, counted.stop)[counted]
        return (run.price * run.u + 4 * (0.8 - run.y).clip(0)).sum()

    controller.reset([0.3])
    ours = bill(lambda seen, ahead: controller.step(seen, preview=ahead))
    assert ours < 1.15 * bill(lambda *_: next(best))
    assert list(store().model.specification.planner.cost.prices) == [False, False, True]


def test_the_estimate_shows_a_controller_the_rows_that_the_log_went_on_to():
    class Spy:
        shown = []  # noqa: RUF012 (its copies share it)

        def reset(self):
            pass

        def step(self, observation, preview=None):
            self.shown.append((observation[1], preview))
            return [50.0]

    heater().estimate_return(None, 75, Spy(), preview=4)
    logged = heater().model.log.states[:, 1].numpy()
    windows = np.lib.stride_tricks.sliding_window_view(np.append(logged, logged[[-1] * 4]), 5)
    seen = np.unique([[now, *ahead[:, 0]] for now, ahead in Spy.shown], axis=0)
    assert np.ptp(seen, axis=1).any()
    assert np.isclose(seen[:, None], windows).all(2).any(1).all()
    with pytest.raises(ValueError, match="Leave out starts"):
        heater().verdict([[70, 70]], preview=True)


def ramps(rows, seed):
    knots = np.random.default_rng(seed).uniform(-1, 1, rows // 30 + 2)
    return np.interp(np.arange(rows) / 30, np.arange(len(knots)), knots)


@pytest.fixture(scope="module")
def on_ramps():
    """Against a brisk PI, a planner that is kept very robust wins only with a preview."""
    log = Lags().run(pi(4.0, 20), ramps(700, 0)).assign(t=lambda rows: rows.index)
    pinned = {"policy": None, "order": 2, "dead_time": 3, "nonlinear": False}
    return fit(log, action_rate_cost=0.05, gain_margin=10, pinned=pinned)


def test_a_planner_that_wins_only_with_a_preview_acts_only_with_one(on_ramps, tmp_path):
    assert on_ramps.choices["policy"] == "clone"
    on_ramps.save_policy(tmp_path / "both.npz")
    targets = ramps(150, 1) - ramps(150, 1)[0]
    logger = Lags().run(pi(4.0, 20), targets, seed=9)
    blind = Lags().under(on_ramps.controller(), targets)
    assert cost(blind) == pytest.approx(cost(logger), rel=0.05)
    runs = []
    for controller in (on_ramps.controller(), runtime.load(tmp_path / "both.npz").controller()):
        controller.reset([0.0])
        rows = iter(range(1, 151))

        def act(y, target, _, controller=controller, rows=rows):
            return controller.step([y, target], preview=targets[next(rows) :])

        runs.append(Lags().run(act, targets, seed=9))
    assert cost(runs[0]) < 0.3 * cost(logger)
    assert_array_equal(*runs)


def test_the_verdict_judges_the_loop_that_has_the_preview(on_ramps):
    verdict = on_ramps.verdict(horizon=60, preview=True)
    assert 0.4 * verdict.logged_return < verdict.estimate.mean < 0
    assert any("rows ahead" in reason for reason in verdict.reasons)

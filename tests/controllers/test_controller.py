"""What `algo.controller()` promises, for a planner and for a feedback law."""

import numpy as np
import pandas as pd
import pytest
from d3rlpy.dataset import MDPDataset
from d3rlpy.preprocessing import MultiplyRewardScaler
from known_plants import TRACKING, Lags, cost, fit, pi, steps
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import LimitWarning, OCTRLConfig, read_log


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "load"), [(1, 0.7), (0.6, 0), (1.8, -0.5)])
def test_a_load_or_a_changed_gain_leaves_no_offset(lags_algo, gain, load):
    run = Lags(gain=gain).under(
        lags_algo.controller(), steps(0.5, hold=500), steps(0, load, hold=250)
    )
    assert abs(run.true[-80:].mean() - 0.5) < 0.005 and run.true[-80:].std() < 0.01


def test_the_start_is_bumpless_even_under_a_load(lags_algo):
    run = Lags().under(lags_algo.controller(), steps(0.5, hold=30), loads=-1.0, first=1.5)
    assert_allclose(run.u, 1.5, atol=0.1)


@pytest.mark.slow
def test_a_long_saturation_winds_nothing_up(lags_algo):
    brief, long = (
        Lags(noise=0).under(lags_algo.controller(), np.append(steps(6, hold=hold), steps(0.5)))
        for hold in (150, 600)
    )
    assert long.u[100:600].min() > 3.999
    assert_allclose(long.true[-80:], brief.true[-80:], atol=0.02)


@pytest.mark.slow
def test_told_of_manual_control_it_takes_over_as_if_it_had_just_started(lags_algo):
    def taken_over(tell):
        controller, rows = lags_algo.controller(), iter(range(400))
        controller.reset(action=[-0.5])

        def act(reading, target, _):
            row = next(rows)
            action = controller.step(
                [reading, target], applied=[-0.5] if tell and row <= 200 else None
            )
            return -0.5 if row < 200 else action

        return Lags(noise=0).run(act, steps(0.5, hold=280), first=-0.5).u[200:]

    fresh = Lags(noise=0).under(lags_algo.controller(), steps(0.5), first=-0.5).u
    assert_allclose(taken_over(True), fresh, atol=0.05)
    assert np.abs(taken_over(False).to_numpy() - fresh).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, None, np.inf, 1e30])
def test_missing_values_cost_little_and_never_give_nan(lags_algo, bad):
    controller, random, statuses = lags_algo.controller(), np.random.default_rng(0), []

    def act(reading, target, _):
        lost = random.random(2) < [0.4, 0.1] if len(statuses) > 2 else [True, True]
        action = controller.step(
            [bad if gone else x for x, gone in zip((reading, target), lost, strict=True)]
        )
        statuses.append(controller.status)
        return action

    targets = steps(0, 0.8, -0.5)
    run = Lags().run(act, targets)
    assert np.isfinite(run.u).all() and cost(run) < 1.2 * cost(
        Lags().under(lags_algo.controller(), targets)
    )
    assert set(statuses) == {"ok", "missing"}
    assert np.isfinite(controller.step(None))


@pytest.mark.slow
def test_a_planner_says_that_it_ignores_a_reward_scaler():
    with pytest.warns(UserWarning, match="reward_scaler is not used"):
        fit(Lags().log()[:400], reward_scaler=MultiplyRewardScaler(2.0))


def test_controllers_are_independent_and_reset_forgets(lags_algo):
    one, other = lags_algo.controller(), lags_algo.controller()
    first = [one.step([0.1 * k, 0.5]) for k in range(5)]
    one.reset()
    for k, action in enumerate(first):
        other.step([-0.3, -1.0])
        assert_array_equal(one.step([0.1 * k, 0.5]), action)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.step([1.0]), r"one row of 2 numbers \(y, target\)"),
        (lambda c: c.step(np.zeros((3, 2))), "one controller for each plant"),
        (lambda c: c.step(["hot", 1]), "one row of 2 numbers"),
        (lambda c: c.reset(action=[np.nan]), "must be finite"),
        (lambda c: c.step([0, 0], applied=[1, 2]), "applied must be one row of 1 number"),
    ],
)
def test_a_wrong_call_is_explained(lags_algo, call, message):
    with pytest.raises(ValueError, match=message):
        call(lags_algo.controller())


@pytest.mark.slow
def test_max_action_change_is_never_exceeded_and_is_planned_for():
    algo = fit(Lags().log(), max_action_change=0.03)
    run = Lags().under(algo.controller(), steps(1, -1, hold=200), first=0.0)
    assert np.abs(np.diff(run.u, prepend=0)).max() <= 0.03
    assert run.true.abs().max() < 1.2 and abs(run.true[-30:].mean() + 1) < 0.01
    controller = algo.controller()
    controller.reset(action=[9.0])  # Outside the bounds.
    assert controller.step([0, 0]) == pytest.approx(8.97)


def limited(**config):
    log = Lags().log()
    log["fast"] += np.random.default_rng(2).normal(0, 0.01, len(log))
    return fit(
        log, roles={"measured": "y,fast", "setpoint": "target"}, action_rate_cost=0.05, **config
    )


def run_on_both_sensors(algo, targets):
    controller, slow, fast, pending, rows = algo.controller(), 0.0, 0.0, [0.0] * 3, []
    controller.reset(action=[0.0])
    for target in targets:
        pending.append(controller.step([slow, fast, target])[0])
        slow, fast = 0.95 * slow + 0.05 * fast, 0.8 * fast + 0.2 * pending.pop(0)
        rows.append((slow, fast, controller.status))
    return pd.DataFrame(rows, columns=["slow", "fast", "status"])


@pytest.mark.slow
def test_a_limit_that_the_best_policy_would_break_is_ridden_and_kept():
    free, kept = (
        run_on_both_sensors(limited(limits=ends), steps(0.8))
        for ends in (None, {"fast": (None, 1)})
    )
    assert free.fast.max() > 1.5 and 0.96 < kept.fast.max() <= 1
    assert kept.slow.iloc[-1] == pytest.approx(0.8, abs=0.01) and set(kept.status) == {"ok"}


@pytest.mark.slow
def test_a_limit_that_cannot_be_kept_is_reported_three_ways():
    with pytest.warns(LimitWarning, match="'fast' cannot always be kept"):
        algo = limited(limits={1: (0.9, None)}, action_high=0.5)
    verdict, run = algo.verdict([[0, 0, 0]], 40), run_on_both_sensors(algo, steps(0))
    assert verdict.level != "good" and "breaks the limit on fast" in verdict.reasons[-1]
    assert set(run.status) == {"limit"} and run.fast.iloc[-1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_measured_disturbance_is_fed_forward():
    loads = np.random.default_rng(3).uniform(-1, 1, 20).repeat(100)
    roles = {"measured": "y", "setpoint": "target", "disturbance": "load"}
    plant = Lags(dead_time=0)
    algo = fit(plant.log(loads=loads), roles=roles, action_rate_cost=0.05)

    def peak(shown):
        controller = algo.controller()
        act = lambda y, target, load: controller.step([y, target, shown * load])  # noqa: E731
        return plant.run(act, np.zeros(120), steps(0, 0.8, hold=60)).true.abs().max()

    assert peak(1) < 0.3 * peak(0)


def room(act, rows, load=0.0, first=15.0):
    """``T += (u + outdoor + load - T) / 10``, for rows of outdoor temperature and set-point."""
    temperature, log = first, []
    for outdoor, target in rows:
        log.append(
            (
                temperature,
                outdoor,
                target,
                u := float(np.ravel(act([temperature, outdoor, target]))[0]),
            )
        )
        temperature += (u + outdoor + load - temperature) / 10
    return pd.DataFrame(log, columns=["y", "outdoor", "target", "u"])


@pytest.fixture(scope="module")
def room_log():
    random, control = np.random.default_rng(0), pi(1.0, 15)
    rows = np.column_stack(
        [random.uniform(0, 8, 10).repeat(150), random.uniform(14, 20, 15).repeat(100)]
    )
    return room(lambda row: 11 + control(row[0], row[2], 0), rows)


@pytest.fixture(scope="module")
def undeclared(room_log):
    """A d3rlpy dataset, with nothing said of its columns."""
    rewards, ends = -((room_log.y - room_log.target) ** 2), np.arange(1500) == 1499
    blocks = room_log[["y", "outdoor", "target"]], room_log[["u"]], rewards - 1e-4 * room_log.u**2
    algo = OCTRLConfig(action_low=0, action_high=30).create()
    algo.fit(MDPDataset(*(block.to_numpy() for block in blocks), 0 * ends, ends))
    return algo


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_undeclared_roles_are_recognised_and_every_set_point_is_tracked(undeclared):
    columns = undeclared.model.columns
    assert (columns.setpoints, columns.disturbances) == ((2,), (1,))
    assert undeclared.model.plant.behaviour.episodes == 1
    for outdoor, target in [(1, 19.5), (7, 14.5), (4, 17)]:
        run = room(lambda row: undeclared.predict([row]), [(outdoor, target)] * 60)
        assert run.y.iloc[-1] == pytest.approx(target, abs=0.02)


@pytest.mark.slow
def test_a_reference_that_wanders_among_the_states_is_not_taken_for_a_load():
    def run(act, rows, seed):
        random, state, log = np.random.default_rng(seed), np.zeros(2), []
        for _ in range(rows):
            action = float(act(state)[0])
            log.append([*state, action, -((state[0] - state[1]) ** 2) - 1e-3 * action**2])
            state = np.array([0.9 * state[0] + 0.2 * action, 0.99 * state[1]])
            state[1] += 0.05 * random.normal()
        return np.array(log)

    dither = np.random.default_rng(0)
    log, ends = run(lambda _: dither.uniform(-1, 1, 1), 3000, 1), np.arange(3000) == 2999
    algo = OCTRLConfig().create()
    algo.fit(MDPDataset(log[:, :2], log[:, 2:3], log[:, 3], 0 * ends, ends))
    plain = run(lambda state: algo.predict(state[None])[0], 500, 2)[:, 3].mean()
    assert run(algo.controller().step, 500, 2)[:, 3].mean() == pytest.approx(plain, rel=0.02)


@pytest.mark.slow
def test_a_feedback_law_s_controller_removes_the_offset_that_predict_leaves(undeclared):
    rows = [(4, 17)] * 250
    assert abs(room(lambda row: undeclared.predict([row]), rows, -4).y.iloc[-1] - 17) > 0.3
    assert room(undeclared.controller().step, rows, -4).y.iloc[-1] == pytest.approx(17, abs=0.02)
    controller = undeclared.controller()
    controller.reset(action=[17.0])
    assert_allclose(room(controller.step, rows[:20], -4, first=17.0).u, 17, atol=0.1)


@pytest.mark.slow
def test_an_unmatched_load_on_a_feedback_law_leaves_the_rewarded_state_alone(spring):
    algo = OCTRLConfig().create()
    algo.fit(
        read_log(spring.table(), state="x,v", action="u", episode="run", reward="-x**2 - 0.01*u**2")
    )

    def rest(act):
        states = np.zeros((1, 2))
        for _ in range(600):
            states = spring.step(states, np.reshape(act(states), (1, 1))) + np.array([0.02, 0])
        return abs(states[0, 0])

    assert rest(algo.predict) > 0.05 and rest(algo.controller().step) < 1e-3


def test_the_first_steps_of_a_move_are_not_taken_for_a_load():
    def run(act, state, rows, gain=1.0):
        """A mass, sampled so finely that it seems still while it gathers speed."""
        log = []
        for _ in range(rows):
            log.append([*state, action := float(act(state)[0])])
            state = state + np.array([0.3 * state[1], 0.01 * gain * action])
        return np.array(log)

    random = np.random.default_rng(0)
    starts = random.uniform([-0.5, -1], [0.5, 1], (500, 2))
    log = np.vstack([run(lambda _: random.uniform(-1, 1, 1), start, 2) for start in starts])
    rewards = -(log**2) @ [1, 0.1, 0.001]
    algo, ends = OCTRLConfig().create(), np.arange(1000) % 2 == 1
    algo.fit(MDPDataset(log[:, :2], log[:, 2:], rewards, 0 * ends, ends))
    acts = algo.controller().step, lambda state: algo.predict(state[None])[0]
    assert_allclose(*(run(act, np.array([0.7, 0]), 30, gain=1.5) for act in acts), atol=1e-4)


def test_with_a_true_model_a_feedback_law_s_controller_is_predict(spring, spring_algo):
    controller, states = spring_algo.controller(), np.array([[1.0, -0.5]])
    for row in range(40):
        action = controller.step([np.nan, states[0, 1]] if row % 3 == 1 else states[0])
        assert_allclose(action, spring_algo.predict(states)[0], atol=1e-4)
        states = spring.step(states, action[None])


@pytest.mark.slow
def test_a_declared_set_point_on_a_whole_state_keeps_predict(room_log):
    data = read_log(
        room_log, state="y", setpoint="target", disturbance="outdoor", action="u", reward=TRACKING
    )
    algo = OCTRLConfig(action_low=0, action_high=30, limits={"y": (None, 18)}).create()
    algo.fit(data)
    assert data.columns.state == ("y", "target", "outdoor")
    for target, rest in [(16, 16), (20, 18)]:
        run = room(lambda row: algo.predict([[row[0], row[2], row[1]]]), [(4, target)] * 60)
        assert run.y.iloc[-1] == pytest.approx(rest, abs=0.03)
    assert_allclose(algo.predict_next([[15, 19, 4]], [[21]]), [[16, 19, 4]], atol=1e-3)


def test_a_spike_is_not_believed(lags_algo):
    controller, spikes = lags_algo.controller(), iter(np.where(np.arange(80) == 40, 30, 0))
    controller.reset(action=[0.0])
    run = Lags().run(lambda y, target, _: controller.step([y + next(spikes), target]), steps(0))
    assert run.true.abs().max() < 0.03

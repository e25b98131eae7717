"""Actuators with a few levels, from a log to a verdict."""

import json

import numpy as np
import pytest
from known_relays import (
    HEATER,
    QUICK,
    ROLES,
    TRACKING,
    Heater,
    error,
    holds,
    levels_law,
    pumps_planner,
    relay_fit,
    relay_planner,
    staged,
    stages_clone,
    stages_planner,
    thermostat,
)

from octrl_d3rlpy import DataWarning, OCTRLConfig, load, read_log, runtime
from octrl_d3rlpy.algo.recipe import make_recipe
from octrl_d3rlpy.cli import build_parser
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.quality.excitation import require_exploration
from octrl_d3rlpy.imitation.relay_controller import RelayLog
from octrl_d3rlpy.problem.switching import warn_of_other_levels
from octrl_d3rlpy.report import write_report
from octrl_d3rlpy.runtime.levels import Levels

pytestmark = pytest.mark.slow


def test_a_planner_beats_the_thermostat_with_no_more_switches():
    algo = relay_planner()
    ours, theirs = HEATER.under(algo.controller(), 300), HEATER.log(300, seed=9)
    assert algo.choices["policy"] == "solved" and set(ours.u) == {0, 1}
    assert error(ours) < 0.6 * error(theirs)
    assert holds(ours.u).min() >= 3 and len(holds(ours.u)) <= 1.1 * len(holds(theirs.u))


def test_the_report_and_the_verdict_count_switches_in_place_of_margins(tmp_path):
    verdict = write_report(relay_planner(), tmp_path / "page.html", horizon=100)
    logged = (HEATER.log(240).u[:-1].diff()[1:] != 0).mean()
    assert verdict.margins is None and verdict.logged_switches == pytest.approx([logged])
    assert verdict.estimate.switches == pytest.approx([logged], rel=0.25)
    page = (tmp_path / "page.html").read_text()
    assert "times an hour" in page and "it cycles" in page and "Least dwell" in page
    assert relay_planner().model.step_test().levels.tolist() == [[0], [1]]
    with pytest.raises(ValueError, match="no linear form"):
        relay_planner().linearise()


def test_a_given_price_is_part_of_the_return_and_a_new_dwell_is_kept():
    algo = relay_planner().with_tuning(switch_cost=0.01, min_dwell=9)
    assert holds(HEATER.under(algo.controller(), 80).u).min() >= 9
    returns = []
    for each in (relay_planner(), algo):
        env = each.as_env(10)
        env.reset(seed=0), env.step([0.0])
        returns.append(sum(env.step([u])[1] for u in (1, 0.9, 0.2, 0, 1)))
    assert returns[0] - returns[1] == pytest.approx(3 * 0.01)


def test_stages_keep_their_rate_and_a_limit_and_follow_a_new_reward():
    algo, plant = stages_planner(), Heater(load=-1.6, wander=0.02, gain=1)
    run = plant.under(algo.controller(), 80)[20:]
    assert set(run.u) == {1.2, 2.2} and run.y.max() <= 0.05 and run.y.mean() > -0.2
    lower = plant.under(algo.with_reward("-(y + 1)**2").controller(), 80)
    assert lower.y[40:].mean() == pytest.approx(-1, abs=0.1) and lower.u.diff().abs().max() <= 1.2


@pytest.mark.parametrize(("load", "pumps"), [(-0.5, 0), (-2.4, 2)])
def test_the_valve_trims_and_pumps_switch_only_for_what_it_cannot_do(load, pumps):
    run = Heater(load=load, wander=0, gain=1).under(pumps_planner().controller(), 70)[50:]
    assert set(run.u + run.v) == {pumps} and run.y.abs().max() < 0.05


@pytest.mark.parametrize("make", [pumps_planner, stages_clone, levels_law])
def test_files_and_the_runtime_act_alike(make, tmp_path):
    algo = make()
    algo.save(tmp_path / "a.d3"), algo.save_policy(tmp_path / "a.npz")
    loaded, rows = load(tmp_path / "a.d3"), np.sin(np.arange(12))[:, None] * [1, 0]
    assert loaded.config == algo.config
    runs = [
        [controller.step(row[: len(algo.model.columns.state)]) for row in rows]
        for controller in (p.controller() for p in (algo, loaded, runtime.load(tmp_path / "a.npz")))
    ]
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])
    assert np.ptp(runs[0], axis=0).all()


def test_the_clone_of_stages_repeats_them_even_at_a_set_point_that_was_never_logged():
    plant = Heater(target=0.5, load=-0.5, wander=0.6, gain=1)
    theirs = plant.run(staged([-0.305, 0.405], [-0.605, 0.105]), 600, seed=3)
    controller, ours = stages_clone().controller(), []
    controller.reset([0])
    for row, last in zip(theirs[["y", "target"]].to_numpy(), [0, *theirs.u], strict=False):
        ours.append(controller.step(row, [last]).item())
    assert set(theirs.u) == {0, 1, 2} and (ours != theirs.u).sum() <= len(holds(theirs.u)) / 3


def relays_of(log, values=(0, 1)):
    data = read_log(log, action="u", reward=TRACKING, **ROLES)
    return RelayLog(
        to_transitions(data.episodes, data.columns), data.columns, Levels((values,), (1,))
    )


def test_a_relay_is_told_from_a_test_signal_and_its_timer_is_found():
    signal = iter(np.random.default_rng(0).integers(2, size=50).repeat(8))
    assert not relays_of(HEATER.run(lambda *_: next(signal), 400)).shows_relay
    assert relays_of(HEATER.log(400)).shows_hysteresis
    timed = relays_of(HEATER.run(staged([0.405], [0.405], timer=7), 400))
    assert timed.shows_relay and timed._laws[0].dwell == 7


def test_the_thermostat_comes_back_where_no_planner_is_better():
    pinned = QUICK | {"switch_price": 1e3}
    algo = relay_fit(HEATER.log(200), None, roles={"state": "y"}, reward="-y**2", pinned=pinned)
    controller = algo.controller()
    ours = HEATER.run(lambda y, _: controller.step([y]), 200, seed=9)
    assert algo.choices["policy"] == "clone"
    assert error(ours) == pytest.approx(error(HEATER.run(thermostat(), 200, seed=9)), rel=0.1)


def test_a_feedback_law_takes_the_level_that_lands_nearest():
    algo, x = levels_law(), np.array([[-0.6], [-0.1], [0.0], [0.2], [0.7]])
    assert algo.predict(x).ravel().tolist() == [0.5, 0.5, 0, -1, -1]
    assert set(algo.sample_action(x[:1].repeat(300, 0)).ravel()) == {-1, 0, 0.5}


def test_a_standby_pump_that_never_ran_stays_off_in_the_clone():
    log = HEATER.log(240).assign(v=0.0)
    with pytest.warns(DataWarning, match="'v'"):
        controller = relay_fit(log, "clone", switch_cost=0.1).controller()
    controller.reset([0, 0])
    assert np.array_equal(
        [controller.step(row) for row in log[["y", "target"]].to_numpy()], log[["u", "v"]]
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [([0, 1], r"only two levels.*action_levels=\[0, 1\]"), ([0, 50, 100], "three levels")],
)
def test_a_log_with_few_levels_names_the_setting_unless_it_is_set(values, message):
    random = np.random.default_rng(0)
    logged = random.normal(size=(99, 1)), random.choice(values, (33, 1)).repeat(3, 0), ("u",), 1
    with pytest.warns(DataWarning, match=message) as caught:
        require_exploration(*logged)
        require_exploration(*logged, staged=[0])
    assert len(caught) == 1


@pytest.mark.parametrize(("values", "message"), [((0, 3), "at none of"), ((0, 1, 2), "a guess")])
def test_levels_that_the_log_does_not_show_are_named(values, message):
    relays = relays_of(HEATER.log(100), values)
    with pytest.warns(DataWarning, match=message):
        warn_of_other_levels(relays.levels, relays.rows, ("u",))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"action_levels": [1]}, "two or more"),
        ({"action_levels": [0, 1, 1]}, "all differ"),
        ({"action_levels": "on,off"}, "finite numbers"),
        ({"action_levels": [0, np.nan]}, "finite numbers"),
        ({"action_levels": [0, [0, 1]]}, "finite numbers"),
        ({"action_levels": range(17)}, "at most 16"),
        ({"action_levels": [[0, 1], None]}, "2 lists for 3"),
        ({"action_levels": None, "min_dwell": 3}, "Give those too"),
        ({"min_dwell": 2.5}, "counts rows"),
        ({"switch_cost": -1}, "at least 0"),
        ({"action_high": 0.5}, "beyond its bounds"),
        ({"max_action_change": 0.5}, "could never cross"),
        ({"action_levels": [[0, 1], [0, 1], None], "min_dwell": [2, 2, 2]}, "'w', which has no"),
        ({"method": "paper"}, "no memory, limits, levels"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(config, message):
    with pytest.raises(ValueError, match=message):
        config = OCTRLConfig(**{"action_levels": [0, 1]} | config)
        make_recipe(config, pumps_planner().model.columns, (None, None), "cpu")


def test_the_flags_give_a_config_that_survives_json():
    flags = "fit log.csv --action-levels=-1,0,1/none --min-dwell 6,0 --switch-cost 0.5"
    given = vars(build_parser().parse_args(flags.split()))
    config = OCTRLConfig(**{k: given[k] for k in ("action_levels", "min_dwell", "switch_cost")})
    assert (config.action_levels, config.min_dwell) == (((-1, 0, 1), None), (6, 0))
    assert OCTRLConfig.deserialize_from_dict(json.loads(config.serialize())) == config

"""A policy with memory in the rest of the interface: saving, estimates, shards, commands."""

import copy
import json

import d3rlpy
import gymnasium
import numpy as np
import pytest
from known_plants import TRACKING, Lags, fit, steps
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import OCTRLConfig, ReturnEvaluator, load, open_shards, read_log
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.report import write_report

ROLES = {"time": "t", "action": "u", "measured": "y", "setpoint": "target", "reward": TRACKING}
CONFIG = {"action_low": -4, "action_high": 4, "action_rate_cost": 0.05}


def actions_of(algo):
    return Lags().under(algo.controller(), steps(0.5, -0.5, hold=30)).u


@pytest.mark.parametrize("method", ["predict", "predict_value", "sample_action"])
def test_a_stateless_query_names_the_controller(lags_algo, method):
    with pytest.raises(ValueError, match=r"algo\.controller\(\)"):
        getattr(lags_algo, method)(np.zeros((1, 2)))


def test_what_cannot_hold_a_past_refuses_it(lags_algo, tmp_path):
    with pytest.raises(ValueError, match="remembers or plans"):
        lags_algo.save_policy(tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="fit_online takes no memory"):
        OCTRLConfig(memory="auto").create().fit_online(gymnasium.make("Pendulum-v1"))
    for method in ("paper", "kernel"):
        with pytest.raises(ValueError, match=f'^method="{method}" takes the whole state'):
            fit(Lags().log(), method=method)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_saved_or_copied_policy_acts_alike(tmp_path):
    algo = fit(Lags().log(800), limits={0: (None, 0.4)}, max_action_change=1, memory=8)
    algo.save(tmp_path / "policy.d3")
    for other in (
        load(tmp_path / "policy.d3"),
        d3rlpy.load_learnable(tmp_path / "policy.d3"),
        copy.deepcopy(algo),
    ):
        assert_allclose(actions_of(other), actions_of(algo), atol=1e-9)
        assert (other.config, other.choices) == (algo.config, algo.choices)


@pytest.mark.slow
def test_pinned_choices_come_back(lags_algo):
    again = fit(Lags().log(seed=1), pinned=lags_algo.choices, **CONFIG)
    assert again.choices == lags_algo.choices
    with pytest.warns(UserWarning, match="order is not used, since the fit has no memory"):
        fit(Lags().log(), "-y**2", {"state": "y"}, pinned={"order": 2, "value_basis": "quadratic"})


@pytest.mark.slow
def test_shards_give_the_model_of_the_whole_log(lags_algo, tmp_path):
    Lags().log().to_parquet(tmp_path / "log.parquet", row_group_size=150)
    algo = OCTRLConfig(**CONFIG).create()
    algo.fit(open_shards(tmp_path / "log.parquet", shard_rows=150, **ROLES))
    assert_allclose(actions_of(algo), actions_of(lags_algo), atol=1e-6)


@pytest.mark.slow
def test_files_gaps_and_later_data_are_separate_stretches(lags_algo):
    logs = [Lags().log(640, seed=seed) for seed in range(3)]
    algo = OCTRLConfig(**CONFIG).create()
    with pytest.warns(UserWarning, match="split at gaps"):
        algo.fit(read_log([logs[0].drop(range(300, 370)), logs[1]], **ROLES))
    algo.partial_fit(read_log(logs[2], **ROLES))
    assert len(algo.model.log) == 3 * 640 - 70 - 4
    assert_allclose(actions_of(algo), actions_of(lags_algo), atol=0.25)


def test_simulate_reads_no_sensor_after_its_warm_up(lags_algo):
    log = Lags().log(400, seed=4)
    observations, actions = log[["y", "target"]].to_numpy(), log[["u"]].to_numpy()
    blind = observations.copy()
    blind[20:, 0] = np.nan
    found = lags_algo.simulate(blind, actions, warmup=20)
    assert_array_equal(found, lags_algo.simulate(observations, actions, warmup=20))
    assert_array_equal(found[:20], observations[:20])
    assert_array_equal(found[:, 1], log.target)
    for arguments, message in [
        ((blind, actions, 30), "NaN"),
        ((blind, actions, 0), "warmup"),
        ((blind, actions[1:], 5), "399 actions"),
    ]:
        with pytest.raises(ValueError, match=message):
            lags_algo.simulate(*arguments)


def test_simulate_without_memory_is_the_true_spring(spring, spring_algo):
    logged = spring.log(episodes=1, length=60, seed=3)
    found = spring_algo.simulate(logged["observations"], logged["actions"], warmup=1)
    assert_allclose(found, logged["observations"], atol=1e-5)


def true_return(run):
    return -((run.y - run.target) ** 2).sum() - 0.05 * (np.diff(run.u, prepend=0) ** 2).sum()


def test_estimates_match_the_true_plant_for_this_controller_and_another(lags_algo):
    # One reading leaves the hidden state open, and the estimate takes the plant to be at rest.
    target, start = steps(0.8), [[0.0, 0.8]]
    ours = true_return(Lags().under(lags_algo.controller(), target))
    assert lags_algo.estimate_return(start, 80).mean == pytest.approx(ours, rel=0.2)
    theirs = true_return(Lags().run(lambda y, target, _: target - y, target))
    estimate = lags_algo.estimate_return(start, 80, lambda rows: rows[:, 1] - rows[:, 0])
    assert estimate.mean == pytest.approx(theirs, rel=0.2) and theirs < 2 * ours


@pytest.mark.slow
def test_the_verdict_tells_a_good_controller_from_one_that_the_dead_time_upsets(lags_algo):
    verdict = lags_algo.verdict(horizon=160)
    assert verdict.level == "good" and verdict.logged_return < 1.5 * verdict.estimate.mean
    assert lags_algo.verdict(horizon=160, policy=lambda x: 40 * (x[:, 1] - x[:, 0])).level == "poor"


@pytest.mark.slow
def test_the_environment_has_the_dead_time_and_the_evaluator_runs_the_controller(lags_algo):
    env = lags_algo.as_env(6)

    def readings(action):
        env.reset(seed=0, options={"observation": [0.0, 0.5]})
        return np.array([env.step(np.array([action]))[0][0] for _ in range(6)])

    response = readings(1.0) - readings(0.0)
    assert_allclose(response, [0, 0, 0, 0, 0.01, 0.0275], atol=0.003)
    assert not response[:3].any()
    data = read_log(Lags().log(160), **ROLES)
    first = data.episodes[0].observations[:1]
    assert ReturnEvaluator(40)(lags_algo, data) == lags_algo.estimate_return(first, 40).mean


@pytest.mark.slow
def test_the_report_shows_the_closed_loop_and_free_runs(lags_algo, tmp_path):
    write_report(
        lags_algo, tmp_path / "page.html", read_log(Lags().log(400, seed=2), **ROLES), horizon=50
    )
    page, late = (
        (tmp_path / "page.html").read_text(encoding="utf-8"),
        lags_algo.choices["dead_time"],
    )
    assert f"linear, of order 2, with a dead time of {late} steps ({2 * late} s)" in page
    assert "1,999 rows of the log that was fitted" in page and "399 rows of the logs given" in page
    assert page.count("<img") == 6 and "<td>0.01</td>" in page


@pytest.mark.slow
def test_the_command_takes_roles_limits_and_moves(workdir, capsys):
    Lags().log(800).rename(columns={"y": "<b>y"}).to_csv("log.csv", index=False)
    arguments = (
        "fit log.csv --time t --action u --measured <b>y --setpoint target --memory 8 --json "
        "--reward=-(`<b>y`-target)**2 --limits <b>y=-2: --action-rate-cost 0.05 "
        "--max-action-change 0.5 --horizon 30"
    )
    assert main(arguments.split()) == 0
    result, config = json.loads(capsys.readouterr().out), load("policy.d3").config
    assert (
        result["setpoint"] == ["target"]
        and result["needs_past"]
        and result["choices"]["order"] == 2
    )
    assert (config.limits, config.max_action_change) == ({"<b>y": (-2, None)}, 0.5)
    assert main(["report", "policy.d3", "--data", "log.csv", "--time", "t", "--horizon", "30"]) == 0
    assert "<b>" not in (workdir / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"memory": "long"}, "memory must be"),
        ({"memory": -1}, "memory must be"),
        ({"limits": [(0, 1)]}, "limits must map"),
        ({"limits": {"y": 3}}, "lowest and highest"),
        ({"limits": {"y": (2, 1)}}, "lowest first"),
        ({"limits": {"z": (0, 1)}}, "no column 'z'"),
        ({"limits": {5: (0, 1)}}, "are 0 to 1"),
        ({"limits": {"u": (0, 1)}}, "action_low"),
        ({"limits": {"target": (0, 1)}}, "no action moves"),
        ({"action_rate_cost": -1}, "at least 0"),
        ({"max_action_change": 0}, "above 0"),
        ({"max_action_change": [1, 2]}, "2 entries for 1 action"),
        ({"pinned": {"order": 0}}, "Cannot pin order"),
    ],
)
def test_a_wrong_setting_is_explained(config, message):
    with pytest.raises(ValueError, match=message):
        fit(Lags().log(400), **config)


@pytest.mark.slow
def test_a_reward_given_as_numbers_holds_between_the_logged_set_points():
    log = Lags().log(1280).astype("float32")
    algo = fit(log.assign(r=-(log.y - log.target).abs()), "r", action_rate_cost=0.05)
    run = Lags().under(algo.controller(), steps(-0.6, 0.3, hold=50))
    assert_allclose(run.true[[49, 99]], [-0.6, 0.3], atol=0.05)


def test_an_estimate_starts_with_the_plant_at_rest(lags_algo):
    plant, starts = lags_algo.model.solved.plant, np.array([[-0.5, 0.0], [0.3, 0.0]])
    _, held = plant.at_rest(plant.scales.normalise(starts))
    assert_allclose(held, plant.scales.normalise_actions(starts[:, :1]), atol=0.05)  # A gain of 1.
    for start in starts:
        level = lags_algo.estimate_return([start], 60, lambda rows, y=start[0]: 0 * rows[:, 0] + y)
        assert level.mean == pytest.approx(-60 * start[0] ** 2, rel=0.05)

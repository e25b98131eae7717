"""`DiscreteOCTRL` through d3rlpy's interface, the exports and the commands."""

import json
from functools import cache

import d3rlpy
import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from d3rlpy.dataset import MDPDataset
from d3rlpy.logging import NoopAdapterFactory
from known_choices import (
    DOWN,
    GEARS,
    IDLE,
    REWARD,
    STATES,
    UP,
    fitted,
    gear_algo,
    gear_data,
    gear_log,
    reward,
    step,
    true_return,
)
from numpy.testing import assert_allclose, assert_array_equal

from octrl_d3rlpy import (
    DataWarning,
    DiscreteOCTRL,
    DiscreteOCTRLConfig,
    OCTRLConfig,
    load,
    open_shards,
    runtime,
)
from octrl_d3rlpy.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:A discount of 0.9")

QUIET = {"logger_adapter": NoopAdapterFactory(), "show_progress": False}
X = STATES.astype(np.float32)


def numbered(numbers=(0, 1, 2), **options):
    log = gear_log()
    actions, ends = (
        np.array(numbers)[np.searchsorted(GEARS, log.gear)],
        log.run != log.run.shift(-1),
    )
    columns = log[["x"]].to_numpy(), actions, log.r.to_numpy(), np.zeros(len(log))
    return MDPDataset(*columns, timeouts=ends.to_numpy(), **options)


@cache
def numbered_algo():
    return fitted(numbered(), observation_scaler=d3rlpy.preprocessing.StandardObservationScaler())


def test_it_takes_and_gives_the_logs_own_numbers():
    algo, gears = gear_algo(), np.resize(GEARS, len(X))
    chosen = algo.predict(X)
    assert chosen.dtype == np.int64 and chosen.shape == (len(X),) and set(chosen) == set(GEARS)
    assert_array_equal(np.concatenate([algo.predict(row[None]) for row in X]), chosen)
    assert_array_equal(algo.sample_action(X), chosen)
    assert_allclose(algo.predict_next(X, gears)[:, 0], step(X[:, 0], gears), atol=1e-4)
    assert_allclose(algo.predict_reward(X, gears[:, None]), reward(X[:, 0], gears), atol=1e-4)
    assert_allclose(algo.simulate(np.zeros((3, 1)), [UP] * 3, 1)[:, 0], [0, 0.1, 0.195], atol=1e-4)
    env = algo.as_env(5)
    env.reset(options={"observation": [0.5]})
    assert env.step(DOWN)[0] == pytest.approx(0.375, abs=1e-4)


def test_the_verdict_and_the_estimates_are_true():
    class Idler:
        def reset(self):
            pass

        def step(self, observation):
            return IDLE

    algo, verdict = gear_algo(), gear_algo().verdict(STATES, 30)
    assert verdict.level == "good" and "changes its choice" in verdict.reasons[-1]
    assert verdict.estimate.low < true_return(algo.predict) < verdict.estimate.high
    for policy in (Idler(), lambda x: np.full(len(x), IDLE)):
        estimate = algo.estimate_return(STATES, 30, policy).mean
        assert estimate == pytest.approx(true_return(lambda _: IDLE), rel=0.01)


def test_another_reward_or_price_changes_the_choices():
    higher = gear_algo().with_reward("-(x - 0.6)**2 - (gear == 7)")
    assert isinstance(higher, DiscreteOCTRL)
    assert_array_equal(higher.predict([[0.0], [0.9]]), [UP, IDLE])
    assert set(gear_algo().with_reward(action_cost=[9, 9, 0]).predict(X)) == {IDLE}


def test_a_price_on_a_change_of_choice_is_paid_and_calms_it():
    window = {"value_basis": "local", "value_nodes": 2000}
    algo = fitted(gear_data(gear_log(), "-x**2"), switch_cost=0.3, pinned=window)
    controller, x = algo.controller(), 0.05
    controller.reset(IDLE)
    assert controller.step([x]) == IDLE and controller.step([0.8], applied=IDLE) == DOWN
    flips = iter(np.resize([UP, DOWN], 10_000))
    estimate = algo.estimate_return([[0.0]], 2, lambda x: np.full(len(x), next(flips)))
    assert -0.62 < estimate.mean < -0.3


def test_d3rlpys_evaluators_and_fqe_run_on_it():
    data, algo, metrics = numbered(), numbered_algo(), d3rlpy.metrics
    assert_array_equal(np.array(GEARS)[algo.predict(X)], gear_algo().predict(X))
    assert metrics.TDErrorEvaluator()(algo, data) < 1e-4
    assert metrics.DiscreteActionMatchEvaluator()(algo, data) == pytest.approx(1 / 3, abs=0.06)
    assert metrics.CompareDiscreteActionMatchEvaluator(algo)(algo, data) == 1
    assert metrics.EnvironmentEvaluator(algo.as_env(10), 2)(algo, data) < 0
    scaled = algo.observation_scaler.transform(torch.from_numpy(X))
    best = algo.impl.predict_best_action(scaled)
    assert_array_equal(best, algo.predict(X))
    assert_allclose(algo.impl.predict_value(scaled, best), algo.predict_value(X), atol=0.01)
    fqe = d3rlpy.ope.DiscreteFQE(
        algo, d3rlpy.ope.FQEConfig(observation_scaler=algo.observation_scaler)
    )
    [(_, losses)] = fqe.fit(data, n_steps=3, n_steps_per_epoch=3, **QUIET)
    assert losses["loss"] > 0


def test_d3rlpys_loop_takes_a_table_too():
    algo, evaluators = gear_algo().config.create(), {"td": d3rlpy.metrics.TDErrorEvaluator()}
    [(_, scores)] = algo.fit(gear_data(gear_log(runs=10)), 2, evaluators=evaluators, **QUIET)
    assert scores["td"] < 1e-3


def test_it_learns_online_from_random_choices():
    algo = DiscreteOCTRLConfig(gamma=0.9, effort=0).create()
    env = numbered_algo().as_env(10)
    algo.build_with_env(env)
    assert set(algo.sample_action(X)) == {0, 1, 2} and not algo.predict(X).any()
    algo.fit_online(env, n_steps=130, **QUIET)
    assert_array_equal(algo.predict([[-0.5], [0.5]]), [0, 1])


def test_a_choice_that_was_never_logged_is_not_made_until_it_is():
    with pytest.warns(DataWarning, match="never has 'a0' at 1, 4"):
        algo = fitted(numbered((0, 3, 2), action_size=5))
    assert set(algo.predict(X)) == {0, 2, 3} and algo.support([[0.5]], [1]) < 0.01
    algo.partial_fit(numbered((0, 1, 2), action_size=5))
    assert algo.support([[0.5]], [1]) > 0.5
    assert algo.predict_next([[0.0]], [1]) == pytest.approx(-0.1, abs=1e-3)


def test_shards_give_the_same_policy(tmp_path):
    gear_log().to_parquet(tmp_path / "log.parquet")
    shards = open_shards(tmp_path, state="x", action="gear", episode="run", reward=REWARD)
    assert_array_equal(fitted(shards).predict(X), gear_algo().predict(X))


@pytest.mark.slow
def test_every_saved_form_chooses_alike(workdir):
    algo, chosen = gear_algo(), gear_algo().predict(X)
    algo.save("gears.d3")
    for suffix in ("pt", "onnx", "npz"):
        algo.save_policy(f"gears.{suffix}")
    for opened in (load("gears.d3"), d3rlpy.load_learnable("gears.d3")):
        assert isinstance(opened, DiscreteOCTRL)
        assert_array_equal(opened.predict(X), chosen)
    traced = torch.jit.load("gears.pt")(torch.from_numpy(X)).numpy()
    for found in (traced, onnxruntime.InferenceSession("gears.onnx").run(None, {"input_0": X})[0]):
        assert_array_equal(found, chosen, strict=True)
    for controller in (algo.controller(), runtime.load("gears.npz").controller()):
        commonest = controller.step(None)
        assert commonest == gear_log().groupby("run").head(-1).gear.mode()[0]
        assert [controller.step(row) for row in X] == chosen.tolist()


@pytest.mark.slow
def test_the_commands_fit_report_and_roll_out(workdir, capsys):
    gear_log(runs=10).to_csv("log.csv", index=False)
    layout = ["--episode", "run", f"--reward={REWARD}"]
    fit = ["fit", "log.csv", "--state", "x", "--action", "gear", "--discrete", "--json", *layout]
    assert main(fit) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["action"], facts["action_choices"]) == (["gear"], list(GEARS))
    assert main(["report", "policy.d3", "--data", "log.csv", *layout]) == 0
    page = (workdir / "report.html").read_text()
    assert "-5, 7, 100" in page and "Gain margin" not in page
    numbered_algo().save("numbered.d3")
    gymnasium.register("Gears-v0", lambda: numbered_algo().as_env(10))
    assert main(["rollout", "numbered.d3", "--env", "Gears-v0", "--episodes", "1"]) == 0
    assert main(["rollout", "policy.d3", "--env", "Gears-v0"]) != 0
    assert "chooses among (-5, 7, 100)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OCTRLConfig().create().fit(numbered()), "use DiscreteOCTRLConfig"),
        (lambda: fitted(numbered((0, 0.5, 1))), "whole number, but .* has 0.5"),
        (lambda: fitted(numbered((1, 1, 1))), "is always 1"),
        (lambda: fitted(gear_data(gear_log().assign(gear=range(900)))), "takes 900 values"),
        (lambda: gear_algo().predict_value([[0.0]], [1]), "none of the model's choices: -5, 7"),
        (lambda: gear_algo().predict_value([[0.0]], [[1, 0, 0]]), "one whole number for each row"),
        (lambda: gear_algo().controller().reset(3), "none of the model's choices"),
        (lambda: gear_algo().verdict(policy=numbered_algo()), "other choices"),
        (lambda: gear_algo().step_response(), "use simulate"),
        (lambda: gear_algo().collect(gymnasium.make("Pendulum-v1")), "For a Box, use OCTRLConfig"),
        (lambda: DiscreteOCTRLConfig(action_low=0), "action_low does not apply"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Release 1's fits and solvers. Release 2 retuned them, so they are held to closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from d3rlpy.preprocessing import MultiplyRewardScaler
from known_systems import Linear, box, drifting, effort_and_distance, log, run
from numpy.testing import assert_allclose
from octrl_d3rlpy.algo.learning import extend, learn, swap_reward
from octrl_d3rlpy.core.dynamics import Dynamics
from octrl_d3rlpy.core.estimate import estimate_return
from octrl_d3rlpy.core.fit import solve
from octrl_d3rlpy.core.frame import Frame
from octrl_d3rlpy.core.local import Operator, solve_local
from octrl_d3rlpy.core.nodes import Nodes
from octrl_d3rlpy.core.quadratic import CANDIDATES, regulator_for
from octrl_d3rlpy.core.reward import RewardFit, StateReward
from octrl_d3rlpy.core.settings import Settings
from octrl_d3rlpy.core.simulate import Referee
from octrl_d3rlpy.core.smooth import evaluate, solve_smooth, visited_states
from octrl_d3rlpy.core.survey import Survey
from octrl_d3rlpy.core.trust import compare, judge
from octrl_d3rlpy.core.tuning import Pins, fit_function, tune_function
from octrl_d3rlpy.data.columns import Columns
from octrl_d3rlpy.data.pieces import RowGroups
from octrl_d3rlpy.data.tables import Layout

from octrl_d3rlpy import OCTRLConfig, QuadraticCost
from octrl_d3rlpy.algo.inputs import checked_source
from octrl_d3rlpy.algo.online import BufferCursor
from octrl_d3rlpy.commands.common import require_output

X = torch.tensor(box(20, 1, 0.5, seed=5))
ROWS = log(drifting, effort_and_distance, box(40, 1), 10)
# Not the world's own, so that a solver which ignores its argument is found out.
GAMMA = 0.9


@pytest.fixture(scope="module")
def system():
    return Linear(1, 1, GAMMA)


@pytest.fixture(scope="module")
def world(system):
    return replace(system.problem, settings=Settings(gamma=0.5))


def idle(states):
    return 0 * states


def test_the_regulator_is_riccati_s(system, world):
    regulator = regulator_for(world, GAMMA, *CANDIDATES[0])
    assert_allclose(regulator.gain, system.gain, rtol=1e-4)
    assert_allclose(solve(world, Settings(GAMMA)).value(X), system.value(X.numpy()), atol=1e-3)


def test_the_local_basis_approaches_riccati_s_value(system, world):
    operator = Operator.build(world=world, nodes=Nodes.scatter(world, 400))
    assert operator.arrivals.shape[:2] == operator.doubt.shape and operator.stride >= 1
    assert_allclose(operator.transfer.to_dense().sum(1), 1, atol=1e-6)
    assert_allclose(operator.nodes.weights(X)[0] @ operator.nodes.states, X, atol=0.01)
    found = solve_local(world, operator, Settings(GAMMA), price=0).value(4 * X)
    assert float(found.mean()) == pytest.approx(system.value(4 * X.numpy()).mean(), rel=0.15)


def test_a_policy_is_evaluated_where_it_goes(system, world):
    nodes = visited_states(world=world, policy=idle, horizon=10, count=160, draws=world.draws(4))
    critic, _ = evaluate(world, idle, nodes, Settings(GAMMA), price=0, stride=10)
    exact = -(X[:, 0] ** 2) / (1 - GAMMA * system.a.item() ** 2)
    assert_allclose(critic.value(X), exact, atol=0.05)


def test_the_referee_scores_the_discounted_return(system, world):
    referee, gain = Referee.appoint(world, GAMMA, pessimism=0).fewer(), system.gain.item()
    policies = [idle, lambda states: gain * states]
    returns = referee.trial(policies)
    assert_allclose(returns[1], system.value(referee.starts.numpy()), rtol=0.01, atol=1e-3)
    assert (len(referee.starts), referee.horizon) == (32, 30)
    assert referee.winner(referee.scores(policies)) == 1 and not referee.unbeatable(returns[1])
    assert_allclose(referee.returns(referee.run(idle, copies=2)), returns[0].repeat(2))


@pytest.mark.slow
def test_the_kernel_basis_improves_on_idling_but_not_on_the_optimum(system, world):
    referee, settings = Referee.appoint(world, GAMMA, 0).fewer(), Settings(GAMMA, max_iterations=3)
    policy = solve_smooth(world, idle, referee, settings, count=160)
    earned, _ = run(system.step, effort_and_distance, policy.act, X.numpy(), 60, GAMMA)
    assert earned.mean() == pytest.approx(system.value(X.numpy()).mean(), rel=0.2)
    best = regulator_for(world, GAMMA, *CANDIDATES[0]).act
    assert solve_smooth(world, best, referee, replace(settings, max_iterations=1), 160) is None


def test_a_world_s_policy_is_judged(system, world):
    estimate = estimate_return(world=world, policy=idle, starts=X, horizon=10)
    exact = run(system.step, effort_and_distance, idle, X.numpy(), 10)[0].mean()
    assert estimate.mean == pytest.approx(exact, rel=1e-4)
    assert compare(world=world, estimate=estimate, horizon=10).level == "good"
    assert judge(world=world, policy=lambda states: 8 + idle(states)).level == "poor"


def test_the_parts_of_a_world_are_tuned_on_the_rows_that_they_are_given():
    survey = Survey.of(ROWS, 0)
    (frame, landmarks), (train, held) = Frame.fit(survey), survey.split()
    assert len(train) + len(held.states.unique()) == len(ROWS)
    dynamics = Dynamics.tune(frame, landmarks, train, held[:9], Settings())
    assert len(dynamics.validation.runs) == 9
    dynamics = dynamics.add(dynamics.summarise(ROWS))
    assert_allclose(dynamics.step(X, X), 1.1 * X, atol=1e-5)
    fit = RewardFit.tune(dynamics, landmarks, train, held, Settings())
    reward, cost = fit.add(fit.summarise(frame, ROWS)).split(frame, survey.sample)
    assert_allclose(reward(frame.unit(X)) - cost(X), -1.1 * X[:, 0] ** 2, atol=1e-4)
    given = StateReward.of_function(lambda s: s[:, 0].sin(), frame, landmarks, ROWS.states)
    assert_allclose(given(frame.unit(X)), X[:, 0].sin(), atol=1e-3)


def test_pins_are_kept():
    pins, rows = Pins(length_scale=0.7, metric_rounds=0), (X, X[:, :0], X.sin())
    assert fit_function(X, X.sin(), X, pins=pins).choice.length_scale == 0.7
    assert tune_function(rows, rows, X, "none", pins=pins).choice.length_scale == 0.7


def test_a_model_is_learned_from_a_config_then_extended_and_given_another_cost():
    scaler = MultiplyRewardScaler(2.0)
    config = OCTRLConfig(dt=0.5, action_low=-9.0, reward_scaler=scaler)
    model = learn(ROWS[:200], Columns.default(1, 1), config, ((-3.0,), (3.0,)), "cpu")
    assert (model.columns.dt, model.world.cost.low, model.world.cost.high) == (0.5, (-9,), (3,))
    model = swap_reward(extend(model, ROWS[200:], scaler=scaler), None, QuadraticCost(1.0), scaler)
    assert model.world.count == 400
    assert_allclose(model.scaled_world.reward(X, X), -4 * X[:, 0] ** 2, atol=1e-4)


def test_a_dataset_is_checked_and_followed(spring_data):
    source = checked_source(spring_data, Columns.default(2, 1), require_exploration=True)
    assert len(source) == 600
    cursor = BufferCursor(spring_data, first_fit=100)
    assert (cursor.first_fit, cursor.unread_count()) == (100, 0)
    assert Layout(Columns(("x",), ("u",))).measured == ("x", "u")


def test_row_groups_are_read_from_their_file_alone(tmp_path):
    pd.DataFrame({"x": np.arange(6.0), "y": 0}).to_parquet(tmp_path / "a.pq", row_group_size=2)
    (frame,) = RowGroups(tmp_path / "a.pq", range(1, 2), 2).frames(["x"], 10)
    assert frame.to_numpy().tolist() == [[2], [3]]


def test_an_output_is_neither_a_folder_nor_an_input(tmp_path):
    (logged := tmp_path / "log.csv").touch()
    require_output(tmp_path / "policy.d3", [str(logged)])
    for path, message in ((tmp_path, "folder"), (logged, "one of the inputs")):
        with pytest.raises(ValueError, match=message):
            require_output(path, inputs=[str(logged)])

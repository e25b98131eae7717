"""Programs written against release 2. Each yields numbers, which the tests compare with its own.

Run this file with release 2 (212e68b) on the path to record those, and its pickles.
"""

import io
import pickle
from dataclasses import astuple, replace

import numpy as np
import torch
from d3rlpy.preprocessing import MultiplyRewardScaler
from octrl_d3rlpy.identification.plain import plain_expansion, plain_model, plain_network
from octrl_d3rlpy.identification.rival.candidates import Candidate, Structure
from octrl_d3rlpy.identification.rival.contest import Contest, Rival, find_rival
from octrl_d3rlpy.identification.rival.drift import find_drift
from octrl_d3rlpy.identification.rival.narx import Channels
from octrl_d3rlpy.identification.rival.record import Record
from octrl_d3rlpy.identification.state_space.forgetting import Forgetting
from octrl_d3rlpy.ope.examination import Examination
from octrl_d3rlpy.ope.replay import Replay, ReplayExperiment
from octrl_d3rlpy.ope.stability import closed_loop_decay_rate
from octrl_d3rlpy.pipeline.predictive_model import PredictiveModel
from octrl_d3rlpy.policies.plain import plain_law
from octrl_d3rlpy.problem.plain import plain_reward
from octrl_d3rlpy.simulation.processes import (
    Delayed,
    MarkovProcess,
    Scenario,
    StateSpaceProcess,
    close_loop,
)
from octrl_d3rlpy.simulation.standing import Standing
from octrl_d3rlpy.simulation.trial import Trial
from octrl_d3rlpy.simulation.worlds import FittedWorld, RivalWorld
from recording import RECORDED, record, saved

from octrl_d3rlpy import Controller, QuadraticCost, runtime
from octrl_d3rlpy.export import linearisation
from octrl_d3rlpy.identification.state_space.plant import reach_of
from octrl_d3rlpy.identification.state_space.subspace import MAX_DEAD_TIME, block_edges
from octrl_d3rlpy.numerics.quadratic_program import minimise_quadratic
from octrl_d3rlpy.observers.kalman import Correction
from octrl_d3rlpy.ope.assumptions import Audit
from octrl_d3rlpy.ope.loop_margins import loop_margins
from octrl_d3rlpy.ope.returns import Experiment, estimate_return
from octrl_d3rlpy.ope.verdict import compare, judge, with_audit
from octrl_d3rlpy.pipeline.model import Model
from octrl_d3rlpy.pipeline.observer_choice import choose_observer
from octrl_d3rlpy.policies.predictive import PredictivePolicy
from octrl_d3rlpy.problem.fitting import fit_problem, fit_scaled, update_problem, update_scaled
from octrl_d3rlpy.problem.scaling import RewardScaling
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.report.evidence import ClosedLoop
from octrl_d3rlpy.runtime.batch_controller import plausible_actions
from octrl_d3rlpy.runtime.planner import Program, Situation
from octrl_d3rlpy.runtime.policy_file import dump
from octrl_d3rlpy.simulation.evaluator import PolicyEvaluator
from octrl_d3rlpy.simulation.rollout import rollout
from octrl_d3rlpy.solvers.base import SolveContext
from octrl_d3rlpy.solvers.loop_shaping import Upsets

X = torch.linspace(-0.6, 0.6, 4).double()[:, None]
TWO = np.arange(2)


def model_of(name):
    return saved(f"v2_{name}").model


def run(model, steps=4):
    act = model.actor(None)
    return [act(np.full((1, len(model.columns.state)), 0.1 * t)) for t in range(steps)]


def stepped(step, states, steps=5):
    for t in range(steps):
        states = step(states, torch.linspace(-0.3, 0.1 * t, len(states)).double()[:, None])
    return states


def proportional(_):
    return lambda observations: 0.5 * (observations[:, 1:2] - observations[:, :1])


def fields_of(estimate):
    """Those that it had then. Later ones come after them, and have defaults."""
    return astuple(estimate)[:7]


def uses_a_model_s_members():
    for name in ("scaled", "delayed", "paper", "priced"):
        model = model_of(name)
        yield isinstance(model, PredictiveModel), model.law is None, model.obstacle is None
        yield model.holdout_error, model.description.bounds, model.solved.solution.iterations
        yield model.window.depth if model.window else -1, model.scaled_problem is None
        yield model.optimised.objective.scale, model.trial(None, 30).starts
    yield model_of("scaled").law(X.numpy()), model_of("scaled").decay_rate()
    yield model_of("delayed").trial(np.array([[0.2, 0.4]]), 30).starts


def uses_a_model_s_constructor():
    for name in ("scaled", "delayed", "priced"):
        m = model_of(name)
        make = PredictiveModel if name == "priced" else Model
        made = make(m.columns, m.settings, m.problem, m.solved, m.scaled_problem, m.window)
        yield run(made), made.optimised.objective.scale
    m = model_of("scaled")
    bare = fit_problem(m.plant.summary.stretches, Settings(action_low=(-0.1,)))
    yield run(Model(m.columns, m.settings, bare, m.solved)), run(replace(m, problem=bare))
    yield Model(columns=m.columns, settings=m.settings, problem=m.problem, solved=m.solved).act(X)


def uses_replace_on_a_model():
    for name in ("scaled", "delayed"):
        model = model_of(name)
        timid = replace(model.solved.policy, gain=model.solved.policy.gain / 10)
        changed = replace(model, solved=replace(model.solved, policy=timid))
        yield run(changed), changed.optimised.objective.scale
    yield replace(model_of("scaled"), scaled_problem=None).optimised.objective.scale
    yield run(replace(model, window=replace(model.window, dead_time=1)))
    planner = model_of("priced")
    yield run(replace(planner, solved=replace(planner.solved, price=100 * planner.solved.price)))
    narrow = replace(planner.problem, spec=replace(planner.problem.spec, action_high=(0.05,)))
    yield run(replace(planner, problem=narrow, solved=replace(planner.solved, problem=narrow)))


def uses_a_planner_s_parts():
    model = model_of("planner_stateless")
    plant, old = model.plant, model.solved
    rows = plant.sample[:3]
    yield rows.states, plant.summary.low, plant.behaviour.total_reward, plant.normaliser.radius
    yield plant.dynamics.step(rows.states, rows.actions).round(decimals=2)
    yield model.problem.uncertainty.support(rows.states, rows.actions) > 0.5
    yield model.problem.enforcing_limits().bounds
    parts = old.plant, old.problem, old.horizon, old.price, old.requirements, old.limits
    policy = PredictivePolicy(*parts, old.loads, tuning=old.tuning)
    yield policy.act(np.full((1, 3), 0.2)), policy.act(rows=np.eye(3)), policy.plain.bounds


def uses_judge_and_compare():
    """One figure is not release 2's: where terminals and timeouts mix, its yardstick was wrong."""
    for name in ("scaled", "local", "switching"):
        model = model_of(name)
        problem, act = model.problem, model.solved.policy.act
        estimate = estimate_return(problem, act, problem.plant.starts, 12, gamma=0.9, seed=1)
        yield fields_of(estimate), compare(problem, estimate, 12).logged_return
        verdict = judge(problem, act, horizon=8)
        yield verdict.estimate.mean, verdict.level == "good"
    audit = Audit((), frozenset(), rival=None)
    yield len(with_audit(verdict, audit, in_rival=True).reasons) - len(verdict.reasons)


def uses_worlds():
    for name in ("refuted", "setpoint"):
        model = model_of(name)
        trial = Trial.taking_over(model.plant, 40).thinned(3)
        yield trial.starts, trial.heads
        pilot = FittedWorld(model.plant, 2, stand_in=model.plant.dynamics.holdout_fit)
        yield stepped(pilot.simulator(trial, TWO, 5, False), trial.starts[TWO])
        for world in (FittedWorld(model.plant, 1), RivalWorld(model.audit.rival, 1)):
            yield world.error, stepped(world.quiet(trial, TWO), trial.starts[TWO])
            yield stepped(world.simulator(trial, TWO, 5, False), trial.starts[TWO])
            starts = trial.starts[TWO.repeat(world.variants)]
            yield stepped(world.simulator(trial, TWO, 5, varied=True), starts)


class Halving:
    """A program's own world."""

    variants, error = 2, 0.1

    def simulator(self, trial, runs, horizon, varied):
        return lambda states, actions: (0.5 + 0.1 * varied) * states + 0.1 * actions

    def quiet(self, trial, runs):
        return self.simulator(trial, runs, 1, False)


def uses_an_experiment():
    problem, world = model_of("scaled").problem, Halving()
    experiment = Experiment(problem, lambda s: -4 * s, Trial(X), 10, 0.9, most_runs=(8, 4))
    found = experiment.in_mean_model(world)
    yield found.mean, found.world is world, fields_of(experiment.interval(found, 0.1, dissent=0.2))
    yield experiment.runs, experiment.begin(TWO), experiment.act(0, X)
    runs = rollout(problem, experiment.act, 5 * X, 4)
    yield experiment.at_stake(runs, 0 * X[:, 0]), experiment.out_of_support(5 * X, X)
    yield stepped(experiment.straying(problem.plant.step, 2, 2), 5 * X)
    yield loop_margins(experiment, world).high_gain
    yield loop_margins(experiment=experiment, world=world).delay


def uses_an_examination():
    for name in ("refuted", "network"):
        model = model_of(name)
        trial = Trial.taking_over(model.plant, 40)
        experiment = Experiment(model.problem, model.solved.act, trial, 12, most_runs=(8, 2))
        examined = Examination(experiment, FittedWorld(model.plant), model.audit)
        yield fields_of(examined.estimate()), examined.in_rival, examined.believed.variants


def uses_a_delayed_controller():
    model = model_of("delayed")
    policy = Delayed(proportional, model.columns, 3, model.plant.normaliser.action_centre)
    experiment = Experiment(model.problem, policy, model.trial(None, 20), 20)
    yield experiment.in_mean_model(FittedWorld(model.plant)).mean
    process = MarkovProcess(model.problem, model.columns, 3, experiment.begin(np.zeros(1, int)))
    yield close_loop(process, proportional(None), model.problem.bounds_array, 8)


def uses_a_model_s_process():
    for name in ("local", "switching", "delayed", "priced"):
        model = model_of(name)
        for start in (None, np.full((1, len(model.columns.state)), 0.3)):
            process = model.process(start, 10, np.random.default_rng(0))
            yield [process.step(np.array([[0.2 * t]])) for t in range(6)][-1], process.observe()


def uses_a_replay():
    model = model_of("priced")
    replay = Replay(model.solved.plant, model.problem, model.settings.requirements)
    yield replay.error, model.replay.longest, len(replay.log)
    for trial in (Trial.taking_over(model.plant, 70), Trial(model.plant.sample.states[:2])):
        yield replay.logged_return(trial, 20), replay.scenario(trial, TWO, 20)
        yield replay.trajectories(proportional, trial, TWO, 8)
        yield stepped(replay.quiet(trial, TWO), trial.starts[TWO])
        starts = trial.starts[TWO.repeat(replay.variants)]
        yield stepped(replay.simulator(trial, TWO, 5, True), starts)
    policy = Delayed(proportional, model.columns, 0, model.plant.normaliser.action_centre)
    experiment = ReplayExperiment(model.problem, policy, trial, 10, plant=replay.plant)
    yield experiment.out_of_support(3 * trial.starts, 9 * X[:2])
    yield experiment.in_mean_model(replay).travel


def uses_a_state_space_process():
    model = model_of("priced")
    plant = model.solved.plant
    logged = Scenario.logged(plant, model.log, np.array([50, 120]) + np.arange(8)[:, None])
    for scenario in (logged, logged.starting_at(plant, np.eye(3) / 4)):
        process = StateSpaceProcess(plant, plant.plausible[:2], scenario, model.replay.reward)
        yield scenario, process.previous, process.observe()
        yield [process.advance(process.previous + 0.1 * t) for t in range(5)], process.observe()


def uses_the_linearisation():
    for name in ("switching", "delayed", "priced"):
        model = model_of(name)
        if name == "priced":
            plant = linearisation.HiddenPlant(model.solved.plant)
        else:
            plant = linearisation.MarkovPlant(model.description)
        row = np.array(
            [1.0, 0.0] if name == "switching" else [0.3, 0.3, 0.0][: len(plant.sizes[0])]
        )
        state, sizes, action = plant.at_rest(row, None)
        yield state, sizes, action, plant.step(state[None], action[None] + 0.5, row[None])
        if name == "delayed":
            row, action = linearisation.resting_point(model.description, plant, row)
            found = linearisation.linearise(model.description, plant, row, action)
            yield row, action, found.plant.A, found.plant.B, found.plant.C, found.controller.D


def uses_the_rival():
    plant = model_of("refuted").plant
    rival = find_rival(plant=plant)
    log = replace(Record.of(plant=plant), plant=plant)
    contest = Contest(record=log)
    yield rival.contest.dead_times, len(rival.record), rival.record.plant.count, contest.rows
    yield Rival(contest=contest, plain=rival.plain, rich=rival.rich).gain_from_past
    yield Candidate(rival.rich.family, Structure(*rival.rich.structure)).errors
    yield Channels(record=log, kind="linear").record.x, reach_of(log.signals, None)
    yield find_drift(contest.models(rival.plain, 1), contest.rows).matters


def uses_the_plain_forms():
    model = model_of("kernel")
    yield plain_model(model.plant).step(X.numpy(), X.numpy())
    yield plain_expansion(model.plant.dynamics.mean).constant
    yield plain_network(model_of("network").solved.policy.network).layers[-1]
    for name in ("kernel", "local", "formula", "network", "scaled"):
        yield plain_law(model_of(name).solved.policy)(X.numpy())
    model = model_of("formula")
    yield plain_reward(model.problem, model.columns)(X.numpy(), X.numpy())


def uses_the_scaled_problem():
    model, scaler = model_of("scaled"), RewardScaling(MultiplyRewardScaler(3.0))
    rows = model.plant.summary.stretches
    problem = fit_problem(rows, Settings())
    scaled = fit_scaled(problem.plant, rows, Settings(), None, scaler)
    updated = update_scaled(problem.plant, scaled.spec, rows, scaler)
    yield scaled.reward(X, X), updated.reward(X, X), updated.spec.regression.equations.gram[0, 0]
    yield model.problem.with_reward(None, QuadraticCost(5.0)).reward(X, X)
    yield update_problem(model.problem, rows).plant.count


def uses_choose_observer():
    model = model_of("planner")
    rows, columns = model.plant.summary.stretches, model.columns
    window = {"observer": "window", "lags": (1, 1), "dead_time": 0}
    yield choose_observer(rows, columns, Settings(memory=2, pinned=window)).lags
    kalman = {"observer": "kalman", "order": 1, "dead_time": 0, "nonlinear": False}
    yield choose_observer(rows, columns, Settings(memory=2, pinned=kalman)).model.order


def uses_the_standing():
    model = model_of("scaled")
    evaluator = PolicyEvaluator.create(model.problem, 1.0).subsample_starts()
    standing = Standing.of(evaluator, model.solved.act)
    yield SolveContext(model.settings, evaluator, standings={0: standing}).standings[0]
    yield closed_loop_decay_rate(model.plant, model.solved.act)
    loop = ClosedLoop.run(model, 10)
    yield loop.support.min() > 0.5, loop.states[-1].abs().mean() < loop.states[0].abs().mean()


def uses_the_runtime_s_keywords():
    one, description = np.ones((1, 1)), model_of("scaled").description
    yield plausible_actions(description.bounds), MAX_DEAD_TIME, block_edges(20, 5)
    yield Controller(description=description).step([0.3])
    yield runtime.Policy(description=description).controller().step([0.3])
    dump(description=description, file=(file := io.BytesIO()))
    yield np.load(io.BytesIO(file.getvalue()))["0"]
    yield minimise_quadratic(one[None], -2 * one, one[None], one, give=np.ones(1))
    now = Situation(one, kick=2 * one, load=one, offset=one, rows=one, previous=None)
    yield now.kick, now._replace(kick=3 * one)[1], Correction(0, kick=4, gain=0, slopes=0).kick
    yield Program(0, 0, 0, 0, 0, give=5).give, Upsets(one, one, rows=6).rows
    yield Forgetting(one, weight=7, length=40).weight


def uses_pickles():
    def opened(name):
        return pickle.loads((RECORDED / f"release_2_{name}.pkl").read_bytes())

    yield opened("algo").predict(X.numpy()), run(opened("model"))
    policy, *controllers = opened("parts")
    yield policy.act(np.array([[0.2]])), policy.problem.reward(X, X)
    yield [controller.step([0.4]) for controller in controllers for _ in range(3)]


def write_pickles():
    controllers = [saved(f"v2_{name}").controller() for name in ("window", "planner")]
    for controller in controllers:
        controller.step([0.5])
    planner = model_of("planner")
    objects = {
        "algo": saved("v2_scaled"),
        "model": planner,
        "parts": (planner.solved, *controllers),
    }
    for name, value in objects.items():
        (RECORDED / f"release_2_{name}.pkl").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    write_pickles()
    record(2, globals())

from dataclasses import replace

import numpy as np
import pytest
import torch
from known_systems import box, drifting, effort_and_distance, log

from octrl_d3rlpy.identification.dynamics import finite_differences
from octrl_d3rlpy.identification.validation import Validation
from octrl_d3rlpy.identification.windowing import no_window
from octrl_d3rlpy.numerics.network import Trainer
from octrl_d3rlpy.ope.assumptions import Audit
from octrl_d3rlpy.ope.evaluation import OffPolicyEvaluation
from octrl_d3rlpy.plants.one_step import OneStepPlant
from octrl_d3rlpy.policies.base import Budget
from octrl_d3rlpy.problem.fitting import fit_problem, update_problem
from octrl_d3rlpy.problem.settings import Settings
from octrl_d3rlpy.signals.columns import Columns

pytestmark = pytest.mark.slow


def against_a_stop(states, actions):
    """A mass that meets a stiff, damped stop at ``x = 0.3``, beside four slow states."""
    x, v, rest = states[:, 0], states[:, 1], states[:, 2:]
    for _ in range(5):
        v = v + 0.02 * (3 * actions[:, 0] - x - v - np.maximum(x - 0.3, 0) * (200 + 20 * v))
        x = x + 0.02 * v
    return np.column_stack([x, v, 0.95 * rest + 0.1 * np.sin(3 * np.roll(states, 1, 1)[:, 2:])])


def logged(seed):
    starts = box(150, 6, seed=seed) * [0.3, 1, 1, 1, 1, 1]
    return log(against_a_stop, effort_and_distance, starts, 30, seed=seed)


@pytest.fixture(scope="module")
def problem():
    return fit_problem(logged(3), Settings(effort=0.3))


def error(problem, rows):
    predicted = problem.plant.step(rows.states, rows.actions)
    return float((predicted - rows.next_states).square().mean().sqrt())


def test_a_network_is_chosen_where_the_kernel_falls_short(problem):
    kernel, unseen = fit_problem(logged(3), Settings(pinned={"network": False})), logged(1)
    assert problem.plant.dynamics.choices["network"]
    assert not kernel.plant.dynamics.choices["network"]
    assert error(problem, unseen) < 0.3 * error(kernel, unseen)


def test_it_is_not_where_the_kernel_suffices():
    rows = log(drifting, effort_and_distance, box(150, 3), 30)
    assert not fit_problem(rows, Settings()).plant.dynamics.choices["network"]


def test_new_rows_add_to_its_sums_in_any_batches_and_narrow_its_posterior(problem):
    new = logged(0)
    at_once = update_problem(problem, new)
    in_turn = update_problem(update_problem(problem, new[:1500]), new[1500:])
    torch.testing.assert_close(*(p.plant.dynamics.equations.gram for p in (at_once, in_turn)))
    x, u = (torch.tensor(box(50, size, 0.5)) for size in (6, 1))
    before, after = (p.plant.dynamics.leverage(x, u) for p in (problem, at_once))
    assert (after < before).all() and error(at_once, logged(1)) < 1.05 * error(problem, logged(1))


def test_another_stage_is_kept_and_the_interval_reaches_its_prediction(problem):
    dynamics, rows = problem.plant.dynamics, logged(1)
    x, u, changes = finite_differences(dynamics.normaliser, rows)
    own, other = (float((fit(x, u) - changes).norm()) for fit in (dynamics.mean, dynamics.snapshot))
    assert own != other and other < 0.2 * changes.norm()

    def estimate(snapshot):
        plant = replace(problem.plant, dynamics=replace(dynamics, snapshot=snapshot))
        columns, untested = Columns.default(6, 1), Audit((), frozenset(), None)
        posed = replace(problem, plant=OneStepPlant.of(plant, columns, no_window(columns)))
        evaluation, starts = OffPolicyEvaluation(posed, Budget(), 1, 0), plant.starts[:16].numpy()
        return evaluation.estimate(lambda _: lambda s: -s[:, :1], starts, 20, 1, untested)

    alone = estimate(None)
    doubted = estimate(replace(dynamics.snapshot, weights=-dynamics.snapshot.weights))
    assert doubted.mean == alone.mean and doubted.mean - doubted.low > 2 * (alone.mean - alone.low)


def test_the_stage_that_is_kept_forecasts_better_than_its_snapshot(problem):
    dynamics = problem.plant.dynamics
    normaliser, runs = dynamics.normaliser, dynamics.validation.runs
    kept, snapshot = (
        Validation.of(normaliser, fit, runs).errors.log().mean()
        for fit in (dynamics.holdout_fit, dynamics.snapshot)
    )
    assert kept < snapshot


def test_noise_that_no_network_can_predict_costs_only_a_pilot(monkeypatch):
    random, steps, step = np.random.default_rng(0), [], Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda *given: steps.append(step(*given)))

    def noisy(states, actions):
        return drifting(states, actions) + random.normal(0, 0.05, states.shape)

    problem = fit_problem(log(noisy, effort_and_distance, box(100, 2), 30), Settings())
    assert not problem.plant.dynamics.choices["network"] and len(steps) == 1000


def test_training_stops_at_the_stage_that_gains_little(monkeypatch):
    random, steps, step = np.random.default_rng(0), [], Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda *given: steps.append(step(*given)))

    def noisy(states, actions):
        return drifting(states, actions) + random.normal(0, 0.05, states.shape)

    settings = Settings(pinned={"network": True}, effort=0.1)
    fit_problem(log(noisy, effort_and_distance, box(100, 2), 30), settings)
    assert len(steps) == 1000 + 300

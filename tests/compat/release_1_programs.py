"""Programs written against release 1, on its saved models. Each yields numbers to compare.

Run this file with release 1 (83ae55d) on the path to record those, and its pickle.
"""

import io
import pickle
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from octrl_d3rlpy.algo.export import export_policy
from octrl_d3rlpy.algo.learning import action_bounds
from octrl_d3rlpy.algo.model import Model
from octrl_d3rlpy.core import records
from octrl_d3rlpy.core.controller import Handover, Lookahead
from octrl_d3rlpy.core.coverage import Coverage
from octrl_d3rlpy.core.dynamics import Screen, Validation, difference_rows
from octrl_d3rlpy.core.frame import Frame, products, spread, symmetric, whitening
from octrl_d3rlpy.core.imex import imex
from octrl_d3rlpy.core.quadratic import CANDIDATES
from octrl_d3rlpy.core.reward import RewardFit, StateReward
from octrl_d3rlpy.core.sampling import pivoted_cholesky, thin
from octrl_d3rlpy.core.settings import Settings
from octrl_d3rlpy.core.simulate import Ensemble, simulate
from octrl_d3rlpy.core.survey import Survey
from octrl_d3rlpy.core.trust import logged_return, usual_horizon
from octrl_d3rlpy.core.world import World
from recording import RECORDED, record, saved

from octrl_d3rlpy import OCTRLConfig, QuadraticCost, load
from octrl_d3rlpy.algo.saving import read_model, save_algo, write_model

X = torch.linspace(-0.6, 0.6, 4).double()[:, None]
U = X.flip(0) + 0.2
WORLD = "settings survey logbook dynamics coverage termination reward_fit own_reward"


def model_of(name):
    return saved(f"v1_{name}").model


def uses_a_world_s_members():
    for name in ("local", "smooth", "scaled"):
        model = model_of(name)
        world, unit = model.world, model.world.frame.unit(X)
        yield model.objective.reward_span, model.scaled_world is None, world.own_reward is None
        yield world.count, world.logbook.episodes, world.settings.gamma, world.survey.low
        yield world.step(X, U), world.hazard(X), world.cost(U), world.ending_bonus
        yield world.state_reward(X), world.reward_model(unit), world.outcome(X, U, arrivals=X)
        yield world.support(X, U), world.uncertainty(X, U), world.strangeness(3 * X)
        yield world.doubt(3 * X, U), world.draws(stream=3).roughness(3)
        yield usual_horizon(world=world), logged_return(world=world, horizon=5)
        yield world.with_reward(function=None, cost=QuadraticCost(2.0)).reward(X, U)
        yield world.update(world.sample).count


def uses_a_world_s_constructor():
    for name in ("local", "smooth"):
        world = model_of(name).world
        parts = {field: getattr(world, field) for field in WORLD.split()}
        yield World(*parts.values()).reward(X, U), World(**parts).hazard(X)
    asked = Settings(0.5, QuadraticCost(3.0), action_high=(0.7,), diffusion=0.02, seed=4)
    changed = replace(world, settings=asked)
    yield changed.reward(X, U), changed.bounds, changed.process_noise, changed.draws().normal(2)
    yield replace(world, own_reward=None).reward(X, U)
    yield replace(world, logbook=replace(world.logbook, count=7)).logbook.count


def uses_a_model_s_constructor():
    model = model_of("scaled")
    made = Model(model.columns, model.settings, model.world, model.controller, model.scaled_world)
    yield made.act(X), made.action_value(X, U)
    other = model_of("handover").controller
    yield replace(model, controller=other, scaled_world=None).action_value(X, U)


def uses_the_frame_and_the_features():
    world = model_of("local").world
    frame, dynamics = world.frame, world.dynamics
    yield frame.states(unit=X), frame.confine(unit=9 * X), frame.stopped(unit=X)
    yield frame.unit_actions(U), replace(frame, surface=frame.surface.flat()).surface.codimension
    yield Frame.fit(survey=world.survey)[0].radius, spread(unit=X), thin(X, 9, 1)
    yield world.coverage.remoteness(unit=3 * X), world.coverage.cell(unit=X)
    yield replace(world.coverage, reach=2.0).remoteness(3 * X), world.termination(unit=X)
    yield Coverage.fit(dynamics, X, world.sample).reach
    yield Coverage.fit(dynamics, X, sample=world.sample).usual_leverage
    features, mean = dynamics.design.features, dynamics.mean
    yield features.unmixed(X), features.mixing, features.expand(X, folded=mean.folded)
    yield features.fold(mean.weights[: len(features)])
    rows = difference_rows(frame=frame, rows=world.sample)
    yield rows, Screen.around(guide=dynamics.pilot, rows=rows)(*rows[:2], changes=rows[2] + 1e-4)
    yield Validation.of(frame=frame, model=mean, runs=dynamics.validation.runs).predicted
    yield dynamics.add(sums=dynamics.sums).sums.gram, dynamics.choice.metric_rounds
    train, held = Survey.of(world.sample, 0).split()
    yield len(train) + len(held) > 60, len(held) > 0


def uses_the_algebra():
    points = torch.cat([X, X**2, 1e-3 * X**3], 1)
    yield products(points), symmetric(X[:3, 0], 2), CANDIDATES
    yield whitening(points).shape, whitening(points, floor=1e-3).abs()
    gram = points @ points.T
    yield pivoted_cholesky(lambda i: gram[:, i], gram.diagonal(), 2)
    stop = {"size": lambda v: float(v.abs().max()), "tolerance": 1e-3, "max_iterations": 50}
    value, solution = imex(lambda v: v / 1.5, lambda v: 1 + 0 * v, X, 0.5, **stop)
    yield value, solution.iterations


def uses_the_reward_s_parts():
    world = model_of("handover").world
    old = world.reward_fit
    fit = RewardFit(old.design, old.choice, motion=old.motion, error=old.error, sums=old.sums)
    fit = fit.add(fit.summarise(frame=world.frame, rows=world.sample))
    reward, cost = fit.split(world.frame, world.sample)
    yield fit.sums.gram, reward(X), reward.low, cost(U)
    raised = StateReward(reward.model, 0.1, reward.low, 9.0, False, reward.error)
    yield raised(unit=X), replace(world, own_reward=raised).reward(X, U)


def uses_the_policies():
    handover, local = model_of("handover").controller.policy, model_of("local")
    yield Handover(outer=handover.outer, regulator=handover.regulator, reach=0.0).act(X)
    yield replace(handover.regulator, chart=2 * handover.regulator.chart).value(X)
    table, controller = handover.outer, local.controller
    yield table.nodes.read(X, table.values), model_of("smooth").controller.policy.frame.radius
    ahead = Lookahead(local.world, 3, 0.5, price=controller.lookahead.price)
    yield ahead.act(controller, X), ahead.gamma, replace(ahead, gamma=0.6).gamma
    yield model_of("auto").controller.spectral_gap(world=model_of("auto").world)


def uses_rollouts():
    world = model_of("local").world
    ensemble = Ensemble.draw(world, 2, world.draws(1), inflation=1e3)
    yield ensemble.constants, ensemble.step(X, U), ensemble.step(X, U, noise=0.1)
    runs = simulate(world, lambda s: 8 * s, X, 5, ensemble.step)
    yield runs.states, runs.tamed(world=world)


def uses_the_files():
    algo, file = saved("v1_handover"), io.BytesIO()
    write_model(algo.model, file)
    yield read_model(io.BytesIO(file.getvalue()), "cpu").act(X)
    with tempfile.TemporaryDirectory() as folder:
        save_algo(algo.impl, replace(algo.config, seed=7), path := Path(folder, "saved.d3"))
        yield load(path).predict(X.numpy()), load(path).config.seed
        export_policy(algo.impl, path := Path(folder, "policy.pt"))
        yield torch.jit.load(path)(X.float())
    yield action_bounds(OCTRLConfig(action_low=-5.0), 2, fallback=((-1.0, -1.0), (1.0, 2.0)))


@records.record
@dataclass
class Gains:
    values: torch.Tensor


def uses_its_own_record():
    packed = records.pack(value=Gains(X))
    yield packed["__record__"] == "Gains", records.unpack(value=packed, device="cpu").values


def uses_pickles():
    world, controller = pickle.loads((RECORDED / "release_1_parts.pkl").read_bytes())
    yield world.reward(X, U), world.support(X, U), controller.act(X), controller.value(X)


def write_pickles():
    model = model_of("local")
    model.act(X)  # Release 1 pickled its caches too.
    (RECORDED / "release_1_parts.pkl").write_bytes(pickle.dumps((model.world, model.controller)))


if __name__ == "__main__":
    write_pickles()
    record(1, globals())

"""Writes small models in the current file format, what they do, and the format's schema.

Run it for each new format version or record. It keeps every model and answer that it finds, and
adds a model only if that holds a record which none of the version's others do.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
from d3rlpy.dataset import MDPDataset
from d3rlpy.preprocessing import StandardRewardScaler
from known_choices import gear_data, gear_log, relay
from known_plants import TRACKING, Lags, Sticky, fit
from known_relays import HEATER, relay_fit, staged
from recorded_runs import record

from octrl_d3rlpy import (
    CoupledQuadraticCost,
    DiscreteOCTRLConfig,
    MoreauCost,
    OCTRLConfig,
    PNormCost,
    StateWeightedCost,
    load,
    read_log,
)
from octrl_d3rlpy.records import TAG, pack, schema
from octrl_d3rlpy.storage.model_file import FORMAT

FIXTURES = Path(__file__).with_name("fixtures")


def integrator_log(gains=(1.0,), terminate=False, shape=(10, 8)):
    rng = np.random.default_rng(0)
    actions = rng.uniform(-2, 2, (*shape, len(gains)))
    push = actions @ gains
    x = (rng.uniform(-1, 1, (shape[0], 1)) + 0.1 * (push.cumsum(1) - push)).reshape(-1, 1)
    u, ends = actions.reshape(len(x), -1), np.arange(len(x)) % shape[1] == shape[1] - 1
    terminals = ends & (x[:, 0] > 0.7) & terminate
    return MDPDataset(x, u, -(x[:, 0] ** 2) - (u**2).sum(1), terminals, timeouts=ends & ~terminals)


def fitted(log=None, **config):
    algo = OCTRLConfig(dt=0.1, **config).create()
    algo.fit(log or integrator_log())
    return algo


def chooser():
    algo = DiscreteOCTRLConfig(gamma=0.9, effort=0, pinned={"policy": "clone"}).create()
    algo.fit(gear_data(gear_log(relay(0.4, epsilon=0.3), runs=10)))
    return algo


def models():
    """Between them they hold every record."""
    sticky = Lags(valve=Sticky(0.15, 0.05), noise=0.002).log(480)
    yield "sticky", fit(sticky, pinned={"policy": "clone", "nonlinear": False})
    yield "choices", chooser()
    cycling = HEATER.run(staged([0.155], [-0.095]), 300)
    yield "relay", relay_fit(cycling, "clone", switch_cost=0.01, min_dwell=2)
    yield "clone", fitted(gamma=0.9, effort=0, pinned={"policy": "clone"})
    nodes = {"value_basis": "local", "value_nodes": 100}
    parts = nodes | {"robust": True, "actuator_curve": True, "reward_on_arrival": True}
    yield "local", fitted(integrator_log(terminate=True), gamma=0.9, lookahead=2, pinned=parts)
    yield "pnorm", fitted(gamma=0.9, action_cost=PNormCost(0.2, 3, quadratic=0.01), pinned=nodes)
    scheduled = StateWeightedCost(MoreauCost(0.1, quadratic=0.05), 0, [-1, 1], [1, 3])
    yield "moreau", fitted(gamma=0.9, action_cost=scheduled, pinned=nodes)
    coupled = CoupledQuadraticCost([[1, 0.4], [0.4, 0.5]], slope=[0.05, 0])
    yield "coupled", fitted(integrator_log((1.0, 0.5)), action_cost=coupled)
    yield "scaled", fitted(reward_scaler=StandardRewardScaler())
    smooth = fitted(gamma=0.9, pinned={"value_basis": "smooth", "value_nodes": 100})
    yield "kernel", smooth.with_reward(lambda s: -(np.abs(s[:, 0] - 0.2) ** 0.5), action_cost=0.1)
    yield (
        "formula",
        fitted(gamma=0.9, pinned=nodes).with_reward("-abs(s0) - 5 * (s0 > 0.5) - a0**2"),
    )
    yield "curves", fitted(gamma=0.9, pinned=nodes | {"reward_curves": 1})
    yield (
        "window",
        fitted(gamma=0.9, memory=2, action_rate_cost=0.1, pinned=nodes | {"dead_time": 1}),
    )
    planner = {"order": 1, "dead_time": 0, "nonlinear": True}
    yield (
        "planner",
        fitted(
            integrator_log(shape=(1, 90)),
            memory=2,
            limits={0: (None, 0.9)},
            max_action_change=1.5,
            pinned=planner,
        ),
    )
    networks = {"network": True, "reward_network": True, "value_basis": "network"}
    yield "network", fitted(gamma=0.9, effort=0.05, pinned=networks)
    yield "paper", fitted(method="paper")
    low_rank = {"kernel": "matern52", "estimator": "principal_components", "rank": 30}
    yield "principal", fitted(method="paper", **low_rank)
    yield "reduced", fitted(method="paper", estimator="reduced_rank", rank=10)
    yield "nystrom", fitted(method="paper", estimator="nystrom", rank=20)
    yield "stencil", fitted(method="kernel", gamma=0.9, rank=8, action_cost=0.01)
    yield "migrated", load(FIXTURES / "v2_local.d3")  # Its lookahead keeps an older record.
    yield from laws_on_wider_plants()
    yield from planners()


def laws_on_wider_plants():
    torques, angle, speed, rows = np.random.default_rng(0).uniform(-2, 2, 60).repeat(5), 0, 0, []
    for torque in torques:
        rows.append((angle, speed, torque))
        speed += 0.1 * (2 * torque - np.sin(angle) - 0.5 * speed)
        angle += 0.1 * speed
    rotor = read_log(
        pd.DataFrame(rows, columns=["angle", "speed", "u"]),
        state="angle,speed",
        angle="angle",
        action="u",
        reward="cos(angle - 1) - 0.1 * speed**2 - 0.01 * u**2",
    )
    linear = {"length_scale": np.inf}
    table = {"value_basis": "local", "value_nodes": 300, "hold": 2}
    yield "switching", fitted(rotor, gamma=0.9, effort=0, pinned=linear | table)
    log, quick = Lags(noise=0.002).log(320), linear | {"value_basis": "quadratic"}
    window = quick | {"observer": "window", "lags": (1, 1), "dead_time": 3}
    yield "delayed", fit(log, pinned=window, limits={"y": (None, 0.8)}, action_rate_cost=0.5)
    yield "refuted", fit(log, "-y**2 - u**2", {"state": "y"}, pinned=quick, effort=0)
    whole = Lags(dead_time=0).log(480).assign(r=lambda r: -((r.y - r.target) ** 2) - 0.1 * r.u**2)
    yield "setpoint", fit(whole, "r", {"state": "y,fast,target"}, pinned=quick, effort=0)


def planners():
    loads = np.random.default_rng(1).uniform(-0.3, 0.3, 8).repeat(40)
    log, linear = Lags().log(320, loads), {"order": 2, "dead_time": 3, "nonlinear": False}
    roles = {"measured": "y", "setpoint": "target", "disturbance": "load"}
    tracking = fit(log, roles=roles, pinned=linear, limits={"y": (-0.9, 0.9)})
    yield "tracking", tracking
    yield "priced", fit(log, roles=roles, pinned=linear, action_rate_cost=0.05)
    yield "planner_formula", tracking.with_reward("-abs(y - target) - 0.01 * u**4")
    yield "planner_function", tracking.with_reward(lambda s: -np.abs(s[:, 0] - s[:, 1]))
    yield "planner_pnorm", tracking.with_reward(action_cost=PNormCost(0.02, 3, quadratic=0.01))
    peaked = log.assign(r=np.exp(-4 * (log.y - 0.3) ** 2))
    curves = linear | {"observer": "kalman", "reward_curves": 1}
    yield "planner_curves", fit(peaked, "r", {"measured": "y"}, pinned=curves)
    valve = Lags(dead_time=1, noise=0.002, valve=lambda u: u + 0.6 * u * abs(u))
    yield "valve", fit(valve.log(320), pinned={"order": 2, "dead_time": 1, "nonlinear": True})
    whole = {"state": "y,fast", "setpoint": "target"}
    yield "planner_stateless", fit(Lags(dead_time=0).log(320), TRACKING + " - 0.1 * u**2", whole)


def answers(algo):
    x = np.linspace(-0.8, 0.8, 5)[:, None] / np.arange(1, 1 + len(algo.model.columns.state))
    choices = algo.model.columns.choices
    u = np.resize(choices, 5) if choices else np.full((5, algo.action_size), 0.5)
    if not algo.model.is_feedback_law:
        firsts = [algo.controller().step(row) for row in x]
        loop = list(map(algo.controller().step, x / 4))
        return rounded({"action": firsts, "loop": loop, "run": algo.simulate(x, u, 2)})
    asked = {
        "action": algo.predict(x),
        "value": algo.predict_value(x),
        "action_value": algo.predict_value(x, u),
        "next": algo.predict_next(x, u),
        "reward": algo.predict_reward(x, u),
        "support": algo.support(2 * x, u),
    }
    return rounded(asked)


def rounded(asked):
    return {name: [float(f"{v:.7g}") for v in np.ravel(found)] for name, found in asked.items()}


def tags_in(tree):
    if isinstance(tree, dict):
        return {tree.get(TAG)} - {None} | tags_in(list(tree.values()))
    return set().union(*map(tags_in, tree)) if isinstance(tree, list | tuple) else set()


def stored(version, name):
    path = FIXTURES / f"v{version}_{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write_json(version, name, rows):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
    (FIXTURES / f"v{version}_{name}.json").write_text("{\n" + lines + "\n}\n")


def main():
    found = stored(FORMAT, "answers")
    held = tags_in([pack(load(FIXTURES / f"v{FORMAT}_{name}.d3").model) for name in found])
    for name, algo in models():
        if (tags := tags_in(pack(algo.model))) - held:
            held |= tags
            algo.save(FIXTURES / f"v{FORMAT}_{name}.d3")
            found[name] = answers(load(FIXTURES / f"v{FORMAT}_{name}.d3"))
    write_json(FORMAT, "answers", found)
    write_json(FORMAT, "schema", schema())
    for version in range(1, FORMAT + 1):
        runs = stored(version, "runs")
        for name in stored(version, "answers"):
            runs[name] = runs.get(name) or record(load(FIXTURES / f"v{version}_{name}.d3"))
        write_json(version, "runs", runs)


if __name__ == "__main__":
    main()

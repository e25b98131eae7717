"""Writes small models in the current file format, what they answer, and the format's schema.

Run it for each new format version or record. It keeps the models that this version has already.
"""

import json
from pathlib import Path

import numpy as np
from d3rlpy.dataset import MDPDataset
from d3rlpy.preprocessing import StandardRewardScaler

from octrl_d3rlpy import (
    CoupledQuadraticCost,
    MoreauCost,
    OCTRLConfig,
    PNormCost,
    StateWeightedCost,
    load,
)
from octrl_d3rlpy.records import schema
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


def models():
    """Between them they hold every record."""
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


def answers(algo):
    x = np.linspace(-0.8, 0.8, 5)[:, None]
    u = np.full((5, algo.action_size), 0.5)
    if algo.model.needs_past:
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


def write_json(name, rows):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
    (FIXTURES / f"v{FORMAT}_{name}.json").write_text("{\n" + lines + "\n}\n")


def main():
    recorded = FIXTURES / f"v{FORMAT}_answers.json"
    found = json.loads(recorded.read_text()) if recorded.exists() else {}
    for name, algo in models():
        if name not in found:
            algo.save(FIXTURES / f"v{FORMAT}_{name}.d3")
            found[name] = answers(load(FIXTURES / f"v{FORMAT}_{name}.d3"))
    write_json("answers", found)
    write_json("schema", schema())


if __name__ == "__main__":
    main()

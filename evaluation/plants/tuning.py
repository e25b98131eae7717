"""The best PID with OCTRL's default margins: one for each plant, tuned on its true equations."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from baselines.pid import Gains, search, spectral_radius

from ..harness.store import RUNS, Json, Store
from . import scenarios
from .catalogue import PLANTS, Plant
from .loop import close_loop, pid
from .margins import linearised, perturbed

# The factor on the gain, and the further rows of dead time, under each of which it stays stable.
GAIN_MARGIN, DELAY_MARGIN = 2, 1
# How many draws of the test's scenario it is tuned on. None is a test.
DRAWS = 4
# How far it may pass a limit in those draws, as a share of the set-points' width.
_LEEWAY = 0.04
# What passing a limit by that width adds to the logarithm of the cost.
_LIMIT_PENALTY = 100


def tune(plant: Plant, given: list[scenarios.Scenario] | None = None) -> Gains | None:
    """Minimises the study's cost, in `DRAWS` scenarios; None if no PID tried has the margins."""
    draws = given or [scenarios.stepped(plant, seed, tuning=True) for seed in range(DRAWS)]
    signals = ("setpoint", "disturbance", "load", "noise")
    stacked: Json = {key: np.stack([getattr(draw, key) for draw in draws], 1) for key in signals}
    scenario = replace(draws[0], **stacked)
    harder = perturbed(plant, gain=GAIN_MARGIN) + perturbed(plant, delay=DELAY_MARGIN)
    models = [linearised(each) for each in harder]

    def radius(gains: Gains) -> NDArray:
        return np.max([spectral_radius(gains, model) for model in models], axis=0)

    def cost(gains: Gains) -> NDArray:
        copies = Gains(*(np.repeat(values, DRAWS, axis=0) for values in gains))
        run = close_loop(plant, scenario, pid(plant, copies), len(np.asarray(copies.gain)))
        mean = run.cost.reshape(-1, DRAWS).mean(1)
        for signal, (_, high) in plant.limits.items():
            peaks = run.outputs[..., plant.measured.index(signal)].max(0).reshape(-1, DRAWS).max(1)
            mean *= np.exp(_LIMIT_PENALTY * np.maximum((peaks - high) / plant.width - _LEEWAY, 0))
        return mean

    return search(cost, radius, plant.logger, len(plant.action))


def best_pid(name: str) -> Gains | None:
    """`tune`, kept on disk. Plants that differ only in their logs share a tuning."""
    plant, store = PLANTS[name], Store(RUNS / "plants" / "baselines")

    def compute() -> Json:
        gains = tune(plant)
        return {key: np.ravel(v).tolist() for key, v in gains._asdict().items()} if gains else {}

    with store.claim(run := tuning_run(name), wait=True):
        found = store.run(run, compute)
    return Gains(**{key: np.array(values) for key, values in found.items()}) if found else None


def tuning_run(name: str) -> Json:
    """The settings under which a plant's tuning is stored."""
    return {"tuning": PLANTS[name].measured}

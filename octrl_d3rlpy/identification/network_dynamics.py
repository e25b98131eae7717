"""Dynamics in learned features, for a plant that the kernel cannot follow.

An action-affine network is trained under a Huber loss, which fits impacts without bending the rest
to them. Its last hidden layer then takes the kernel's place in the ridge regression.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.learned_features import SLIGHT, Inputs, LearnedFeatures, is_better, train
from ..numerics.model_selection import FixedHyperparameters, Samples, TunedFit, Tuner
from ..numerics.network import Network
from ..numerics.ridge import Regression
from ..numerics.sampling import Rng
from .robust import RobustWeights

# Units in each hidden layer. Those of the last become the regression's features.
_HIDDEN = (64, 64, 64)
# Training steps of the pilot, which shows whether the stages are worth their time: a budget.
_PILOT_STEPS = 1000
# Training steps of each stage at an effort of 1: a budget. A stage after the first is run only if
# the one before it still gained.
_STAGES = (3000, 9000)
# Error, as a share of a column's RMS change, beyond which the loss is linear, as for an impact.
_HUBER = 0.02


class NetworkFit(NamedTuple):
    """The weights of the rows, the regression, and that of the second best stage."""

    weights: RobustWeights
    trial: TunedFit
    snapshot: Regression | None


def fit_network(
    tuner: Tuner, rival: TunedFit, rows: Samples, effort: float, rng: Rng, forced: bool
) -> NetworkFit | None:
    """The best stage, or None if it is not clearly better than the kernel model.

    Args:
        tuner: Of the kernel model. Its held-out runs judge these fits too.
        rival: Its best, whose actuator curve is kept.
        rows: To train on.
        effort: Multiplies the training steps.
        rng: Seeds the training.
        forced: Keep the network, however it compares.
    """
    stages = _stages(tuner, rival, rows, effort, rng)
    fits = [next(stages)]
    if not (is_better(fits[0].trial.score, rival.score, SLIGHT) or forced):
        return None
    for fit in stages:
        fits.append(fit)
        if not is_better(fit.trial.score, fits[-2].trial.score, SLIGHT):
            break
    best, second, *_ = sorted(fits, key=lambda fit: fit.trial.score)
    if not (is_better(best.trial.score, rival.score) or forced):
        return None
    return best._replace(snapshot=second.trial.model)


def _stages(
    tuner: Tuner, rival: TunedFit, rows: Samples, effort: float, rng: Rng
) -> Iterator[NetworkFit]:
    (x, u, changes), base = rows, tuner.base
    changes_left = changes - base.curve_terms(u) @ rival.model.curve_weights
    inputs, pace = Inputs.of(x), changes.square().mean(0).sqrt()
    pace = pace.clamp(min=1e-6 * float(pace.max()) + 1e-300)
    factors = torch.cat([torch.ones_like(u[:, :1]), u], 1).float()[:, :, None]
    targets = (changes_left / pace).float()[:, None]

    def slope(drawn: Tensor, outputs: Tensor) -> Tensor:
        own = factors.index_select(0, drawn)
        errors = (outputs.unflatten(1, (base.blocks, -1)) * own).sum(1, keepdim=True)
        errors = errors.sub_(targets.index_select(0, drawn)).div_(_HUBER).clamp_(-1, 1)
        return (own * errors).flatten(1)

    start = Network.random([x.shape[1], *_HIDDEN, base.blocks * x.shape[1]], rng)
    stages = _PILOT_STEPS, *(math.ceil(effort * steps) for steps in _STAGES)
    for network in train(start, inputs(x), slope, torch.ones_like(x[:, 0]), stages, rng):
        body, head = Network(network.layers[:-1]), network.layers[-1].to(x)
        design = replace(base, features=LearnedFeatures.of(base.features, inputs, body, False))
        head = head.unflatten(1, (base.blocks, -1)).transpose(0, 1) * pace
        linear = head.new_zeros(base.blocks, len(base.features) - 1, x.shape[1])
        blocks = torch.cat([head[:, -1:], linear, head[:, :-1]], 1).flatten(0, 1)
        trained = Regression(design, torch.cat([blocks, rival.model.curve_weights]))
        weights = RobustWeights.huber(trained, rows)
        fixed = FixedHyperparameters(math.inf, 0, tuner.fixed.ridge, 1.0)
        trial = replace(tuner, base=design, train=rows, weights=weights(*rows), fixed=fixed).run()
        yield NetworkFit(weights, trial, None)

"""Chooses the structure of the dynamics model, one decision at a time, by held-out error."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.effort import budget
from ..numerics.features import Design, Features
from ..numerics.model_selection import (
    MAX_CENTRES,
    FixedHyperparameters,
    Samples,
    TunedFit,
    Tuner,
    log_error,
)
from ..numerics.ridge import NormalEquations, Regression
from ..numerics.sampling import Stream
from ..signals.transitions import Transitions
from .dynamics import Dynamics, finite_differences
from .network_dynamics import fit_network
from .normaliser import Normaliser
from .robust import RobustWeights, has_outliers
from .summary import DatasetSummary
from .validation import Validation

#: The most kernel features, at 1 + m for each centre: a budget, as their Gram matrix sets the cost.
MAX_FEATURES = 900
# Held-out log error (about 10%) that a richer structure must gain. It is also the share of the
# squared residuals that an actuator curve must explain to be tried.
_MARGIN = 0.1
# Rows on which to screen for an actuator curve: a budget.
_SCREENING_ROWS = 3000
# Residual, as a share of the targets' size, under which no actuator curve is sought.
_LEAST_ERROR = 1e-3
# The fewest pairs of consecutive steps that tell sensor noise from process noise. Their correlation
# then has a standard error of about 0.2.
_MIN_PAIRS = 30
# The kernel's held-out error, as a share of that of no change, above which a network is tried.
_SHORTFALL = 0.02
# The fewest rows on which a network is tried; it would learn fewer by heart.
_NETWORK_ROWS = 2000
_KERNEL_PINS = ("length_scale", "metric_rounds", "ridge", "gain_variation")

#: The pins of a linear model.
LINEAR = {"length_scale": math.inf, "gain_variation": 1e-9, "actuator_curve": False}


def choose_dynamics(
    summary: DatasetSummary,
    normaliser: Normaliser,
    landmarks: Tensor,
    pinned: Mapping[str, Any],
    effort: float = 1.0,
) -> Dynamics:
    """Chooses whatever is not ``pinned``. The result has seen no data yet: `Dynamics.add` them."""
    if pinned.get("surface") and not normaliser.manifold.codimension:
        raise ValueError(
            "surface is pinned to True, but these states lie on no curved surface. Leave it out."
        )
    unconstrained = replace(normaliser, manifold=normaliser.manifold.flat())
    normaliser = normaliser if pinned.get("surface", True) else unconstrained
    runs = summary.holdout()
    train, held = (finite_differences(normaliser, rows) for rows in (summary.without(runs), runs))
    actions = runs.actions.shape[1]
    tuner = Tuner(
        base=Design(Features.polynomial(train[0], quadratic=False), actions, True, "none"),
        train=train,
        held=held if len(held[0]) else train,
        candidates=landmarks,
        score=partial(_score, normaliser, runs),
        rank=min(MAX_CENTRES, budget(MAX_FEATURES, effort) // (1 + actions)),
        fixed=FixedHyperparameters(*map(pinned.get, _KERNEL_PINS)),
    )
    tuner, best = _choose_actuator_curve(tuner, tuner.run(), pinned.get("actuator_curve"))
    weights, best = _choose_robust_weights(tuner, best, pinned.get("robust"))
    snapshot = None
    if _needs_network(best, len(train[0]), pinned, effort):
        rows = finite_differences(normaliser, summary.without(runs, summary.kept))
        rng = summary.rng(Stream.DYNAMICS_NETWORK)
        if fit := fit_network(tuner, best, rows, effort, rng, forced="network" in pinned):
            weights, best, snapshot = fit
    if normaliser.manifold.codimension and "surface" not in pinned:
        scores = [_score(option, runs, best.model) for option in (normaliser, unconstrained)]
        normaliser = unconstrained if scores[1] < scores[0] - _MARGIN else normaliser
    residuals = _one_step_residuals(normaliser, best.model, weights, runs)
    return Dynamics(
        normaliser=normaliser,
        holdout_fit=best.model,
        hyperparameters=best.hyperparameters,
        robust_weights=weights,
        equations=NormalEquations.of(best.model.design, *(block[:0] for block in train)),
        validation=Validation.of(normaliser, best.model, runs),
        noise=residuals.T @ residuals / len(residuals),
        process_noise_fraction=_process_noise_fraction(residuals, runs),
        snapshot=snapshot,
    )


def _needs_network(kernel: TunedFit, rows: int, pinned: Mapping[str, Any], effort: float) -> bool:
    if "network" in pinned:
        return pinned["network"]
    is_free = pinned.keys().isdisjoint((*_KERNEL_PINS, "robust"))
    return is_free and effort > 0 and rows >= _NETWORK_ROWS and kernel.score > math.log(_SHORTFALL)


def _score(normaliser: Normaliser, runs: Transitions, model: Regression) -> float:
    return log_error(Validation.of(normaliser, model, runs).errors[normaliser.driven])


def _choose_actuator_curve(
    tuner: Tuner, best: TunedFit, pinned: bool | None
) -> tuple[Tuner, TunedFit]:
    if pinned or (pinned is None and _has_input_nonlinearity(best.model, tuner.train)):
        hinged = replace(tuner, base=replace(tuner.base, curve="hinges"))
        if (trial := hinged.run()).score < best.score - _MARGIN or pinned:
            return hinged, trial
    return tuner, best


def _choose_robust_weights(
    tuner: Tuner, best: TunedFit, pinned: bool | None
) -> tuple[RobustWeights | None, TunedFit]:
    if pinned or (pinned is None and has_outliers(best.model, tuner.train)):
        weights = RobustWeights.fit(best, tuner.train)
        trial = replace(tuner, weights=weights(*tuner.train)).run()
        if pinned or trial.score < best.score - _MARGIN:
            return weights, trial
    return None, best


def _has_input_nonlinearity(model: Regression, rows: Samples) -> bool:
    """Whether a curve in the action alone explains enough of what the affine model misses."""
    x, u, targets = (block[:_SCREENING_ROWS] for block in rows)
    residuals, hinges = targets - model(x, u), replace(model.design, curve="hinges").curve_terms(u)
    terms = torch.cat([torch.ones_like(u[:, :1]), u, hinges], 1)
    explained = (terms @ (torch.linalg.pinv(terms, rtol=1e-8) @ residuals)).square().sum(0)
    matters = residuals.norm(dim=0) > _LEAST_ERROR * targets.norm(dim=0)
    chance = 3 * terms.shape[1] / len(x)  # Three times the share that they would explain of noise.
    return bool((matters & (explained > (_MARGIN + chance) * residuals.square().sum(0))).any())


def _one_step_residuals(
    normaliser: Normaliser, model: Regression, weights: RobustWeights | None, runs: Transitions
) -> Tensor:
    x, successors = normaliser.normalise(runs.states), normaliser.normalise(runs.next_states)
    u = normaliser.normalise_actions(runs.actions)
    successors[:, normaliser.exogenous] = x[:, normaliser.exogenous]
    residuals = successors - normaliser.project(x + model(x, u))
    return residuals * weights(x, u, successors - x).sqrt()[:, None] if weights else residuals


def _process_noise_fraction(residuals: Tensor, runs: Transitions) -> Tensor:
    """How much of each column's one-step error is real motion rather than sensor noise.

    A sensor's error is undone on the next step, which makes successive errors anticorrelated.
    """
    pairs = ~runs.starts[1:]
    if pairs.sum() < _MIN_PAIRS:
        return torch.full_like(residuals[0], math.nan)
    earlier, later = residuals[:-1][pairs], residuals[1:][pairs]
    power = (earlier.square() + later.square()).mean(0).clamp(min=1e-300) / 2
    return (1 + 2 * (earlier * later).mean(0) / power).clamp(0, 1)

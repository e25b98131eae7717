"""Designs a predictive controller for a state-space model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array
from ..policies.predictive import PredictivePolicy
from ..problem.control_problem import Problem
from ..problem.requirements import warn_of_limit
from ..problem.settings import Settings, warn_of_discount
from ..runtime.planner import Loads
from .planner_design import HORIZON_DISCOUNT, HORIZONS
from .planner_tuning import Tuner
from .staged_tuning import StagedTuner


def design_predictive(
    plant: StateSpacePlant, problem: Problem[Any], settings: Settings
) -> PredictivePolicy:
    """Chooses whichever of the horizon and the entries of a `Tuning` are not pinned."""
    with np.errstate(all="ignore"):
        design = (StagedTuner if settings.requirements.levels else Tuner)(plant, problem, settings)
        tuning, share = design.tuning
        on_drive, on_output, unit = design.load_directions
        observed = design.assumed(0, tuning.gain_bias, tuning.sensor_doubt)
        drift = tuning.load_drift * unit
        covariance = observed.steady_covariance(on_drive, on_output, drift)
    model = replace(
        plant.model.amplified(tuning.gain_bias, design.usual), innovation_gain=observed.k
    )
    policy = PredictivePolicy(
        plant=replace(plant, model=model),
        problem=problem,
        horizon=design.horizon(design.rows),
        price=design.price(tuning.move_price),
        requirements=settings.requirements,
        limits=design.limits,
        loads=Loads(on_drive, on_output, drift, covariance),
        tuning={"horizon": design.rows} | tuning._asdict(),
        cost=design.cost,
        margin_share=share,
        is_priced=design.is_priced,
        restarts=not (model.is_linear or settings.requirements.levels),
    )
    if isinstance(design, StagedTuner):
        with np.errstate(all="ignore"):
            policy = design.finished(policy)
    if not settings.may_lengthen and (1 - settings.gamma) * design.slew > 1:
        warn_of_discount(settings.gamma, 1 - float(f"{HORIZON_DISCOUNT / design.slew:.1g}"))
    _warn_of_unreachable_limits(policy)
    return policy


def _warn_of_unreachable_limits(policy: PredictivePolicy) -> None:
    """Looks for a steady state within the limits, under the mildest and the worst disturbances."""
    model, anchors, scales = policy.plant.model, policy.plant.anchors, policy.plant.scales
    if not np.isfinite(policy.limits).any():
        return
    n, p, m = model.order, len(policy.plant.noise), len(policy.price)
    logged = anchors.rows[:, p + m :]

    def residuals(point: Array, disturbances: Array) -> Array:
        outputs, drift = policy.plant.unrest(point[:n], point[n:], disturbances)
        return np.append(outputs - outputs.clip(*policy.limits), drift * HORIZONS[-1] * 10)

    bounds = np.hstack([np.array([[-np.inf], [np.inf]]).repeat(n, 1), policy.bounds])
    nearest = np.abs(anchors.rows[:, :p] - anchors.rows[:, :p].clip(*policy.limits)).sum(1).argmin()
    start = np.append(anchors.states[nearest], policy.bounds.mean(0))
    cases = (
        np.vstack([logged[logged.argmin(0)], logged[logged.argmax(0)]])
        if logged.size
        else np.zeros((1, 0))
    )
    beyond = np.max(
        [np.abs(least_squares(residuals, start, bounds=bounds, args=(d,)).fun[:p]) for d in cases],
        0,
    )
    for sensor, excess in zip(scales.columns.sensors, beyond, strict=True):
        if excess > 0.01:
            gap = excess * scales.spread[sensor]
            warn_of_limit(
                scales.columns.state[sensor],
                f"every steady action ends at least {gap:.3g} beyond it and its margin",
            )

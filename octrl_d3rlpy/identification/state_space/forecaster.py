"""The steady predictor of a state-space model, as a running controller's monitor takes it."""

from dataclasses import replace

import numpy as np

from ...numerics.batches import Array, times, with_one
from ...runtime.forecasters import LOAD_RATE, StateSpaceForecaster
from ...runtime.state_space import StateSpace
from .loads import loaded
from .plant import StateSpacePlant

# Newton steps from a logged state to the predictor's state of rest: a budget.
_STEPS = 3
# A further load's step in a row, over a sensor's error. Even if the log showed none, a load is then
# learned about as soon as a one-step model's is, and so is a wrong first state.
_DRIFT = 4 * LOAD_RATE


def forecaster_of(fit: StateSpacePlant, rows: int) -> StateSpaceForecaster:
    """Any steady load leaves it with no error. ``rows`` is the length of the fitted log."""
    model, x, p = fit.model, fit.anchors.states, len(fit.noise)
    y, u, disturbances = np.split(fit.anchors.rows, [p, p + len(model.gain)], 1)
    if fit.loads:  # The fit's own leak away over the length of the log.
        drift = model.drift.copy()
        drift[:, 1 : 1 + model.order] /= 1 - 1 / rows
        model = replace(model, drift=drift)
    model = loaded(model, model.mean_tangent(x, u, disturbances), fit.noise, _DRIFT, 1.0)
    x = np.pad(x, ((0, 0), (0, p)))
    drive, known = model.drive(u), with_one(np.hstack([y, disturbances]))
    for _ in range(1 if model.is_linear else _STEPS):
        x = x + _towards_rest(model, model.features(x, disturbances), drive, y)
    resting = np.linalg.lstsq(np.hstack([known, drive]), x, rcond=1e-9)[0]
    holding = np.linalg.lstsq(known, u, rcond=1e-9)[0]
    return StateSpaceForecaster(fit.scales, model, resting, holding)


def _towards_rest(model: StateSpace, features: Array, drive: Array, outputs: Array) -> Array:
    tangent, k = model.tangent(features, drive), model.innovation_gain
    slopes = np.eye(model.order) - tangent.state + k @ model.output_slopes(features)[0]
    slopes = slopes[:1] if model.is_linear else slopes
    arrival = tangent.arrival + (outputs - model.output(features)) @ k.T
    # No sensor tells the further loads from the fit's own.
    return times(np.linalg.pinv(slopes, 1e-7), arrival - features[:, 1 : 1 + model.order])

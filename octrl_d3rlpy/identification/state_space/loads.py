"""Unmeasured loads as states of a model: integrators that only the innovations move."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...numerics.batches import Array
from ...runtime.state_space import StateSpace
from .prediction_error import Criterion, Estimate, minimise
from .subspace import kalman_gain

# First guesses of a load's step in a row, as a share of a sensor's one-step error.
_DRIFTS = (0.01, 0.1, 1.0, 10.0)
# Rows after which a load's effect on the sensors is counted, for those guesses.
_ROWS = 20


def load_directions(gain: Array) -> tuple[Array, Array]:
    """A load for each sensor: on the drive as far as they tell those apart, and then on them."""
    p, (seen, strengths, driven) = len(gain), np.linalg.svd(gain)
    rank = int((strengths > 1e-3 * strengths[0]).sum())
    on_drive = np.pad(driven[:rank].T / strengths[:rank], ((0, 0), (0, p - rank)))
    return on_drive, seen * (np.arange(p) >= rank)


def loaded(
    model: StateSpace, tangent: tuple[Array, Array, Array], noise: Array, step: float, pole: float
) -> StateSpace:
    """With a load for each sensor as its last states, and the K for those.

    Args:
        model: Without loads.
        tangent: Its A, B and C.
        noise: The variance of each sensor's error.
        step: Of a load in a row, as a share of that error.
        pole: The share of a load that is left after a row.
    """
    (a, b, c), n, p = tangent, model.order, len(noise)
    on_drive, on_output = load_directions(c @ np.linalg.solve((1 + 1 / _ROWS) * np.eye(n) - a, b))
    a = np.block([[a, b @ on_drive], [np.zeros((p, n)), pole * np.eye(p)]])
    shocks = np.vstack([model.innovation_gain, np.zeros((p, p)), np.eye(p)])
    loads = block_diag(np.zeros((n, n)), step**2 * noise.mean() * np.eye(p), np.zeros((p, p)))
    drift = np.insert(np.pad(model.drift, ((0, p), (0, 0))), [1 + n], a[:, n:], 1)
    return replace(
        model,
        drift=drift,
        gain=np.insert(np.pad(model.gain, ((0, 0), (0, p), (0, 0))), [1 + n] * p, 0, 2),
        sensor=np.insert(model.sensor, [1 + n], on_output, 1),
        units=np.insert(model.units, [1 + n] * p, 0, 1),
        innovation_gain=kalman_gain(
            a, np.hstack([c, on_output]), shocks * noise @ shocks.T + loads
        ),
    )


def with_loads(criterion: Criterion, linear: Estimate) -> Estimate:
    """A start for a fit with a load for each sensor.

    The loads leak away over the length of the log, so that the model has a steady state.
    """
    model, noise, pole = linear.model, criterion.noise(linear), 1 - 1 / len(criterion.signals)
    states = slice(1, 1 + model.order)
    tangent = model.drift[:, states], model.gain[:, :, 0].T, model.sensor[:, states]
    guesses = (criterion.started(loaded(model, tangent, noise, step, pole)) for step in _DRIFTS)
    fits = (minimise(criterion, replace(guess, loads=len(noise)), 0) for guess in guesses)
    return min(fits, key=lambda fit: fit.deviance)

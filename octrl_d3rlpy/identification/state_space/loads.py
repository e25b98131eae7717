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


def with_loads(criterion: Criterion, linear: Estimate) -> Estimate:
    """A start for a fit with a load for each sensor.

    The loads leak away over the length of the log, so that the model has a steady state.
    """
    model, noise = linear.model, criterion.noise(linear)
    n, p, b = model.order, len(noise), model.gain[:, :, 0].T
    a, c = model.drift[:, 1 : 1 + n], model.sensor[:, 1 : 1 + n]
    on_drive, on_output = load_directions(c @ np.linalg.solve((1 + 1 / _ROWS) * np.eye(n) - a, b))
    leak = np.zeros((p, model.drift.shape[1] + p))
    leak[:, 1 + n : 1 + n + p] = (1 - 1 / len(criterion.signals)) * np.eye(p)
    drift = np.vstack([np.insert(model.drift, [1 + n], b @ on_drive, 1), leak])
    sensor, states = np.insert(model.sensor, [1 + n], on_output, 1), slice(1, 1 + n + p)
    shocks = np.vstack([model.innovation_gain, np.zeros((p, p)), np.eye(p)])

    def guess(step: float) -> Estimate:
        loads = block_diag(np.zeros((n, n)), step**2 * noise.mean() * np.eye(p), np.zeros((p, p)))
        k = kalman_gain(drift[:, states], sensor[:, states], shocks * noise @ shocks.T + loads)
        loaded = StateSpace.linear(drift, np.pad(b, ((0, p), (0, 0))), sensor, k, model.dead_time)
        return replace(criterion.started(loaded), loads=p)

    return min((minimise(criterion, guess(step), 0) for step in _DRIFTS), key=lambda e: e.deviance)

"""The derivatives of a predictor's outputs by its weights, carried forward along a run."""

import numpy as np

from ...numerics.batches import Array
from ...runtime.state_space import StateSpace, hinges
from .parameters import Parameters

# Pieces in all into which a few long runs are cut. They are differentiated side by side, which
# shortens the loop over time.
_PIECES = 160


def sensitivities(
    parameters: Parameters,
    model: StateSpace,
    features: Array,
    actions: Array,
    innovations: Array | None,
) -> Array:
    """By the free weights and then the first state, shape (runs, steps, p, weights + n).

    Args:
        parameters: The free weights.
        model: That made the runs.
        features: Along them, shape (steps, runs, features).
        actions: After the dead time.
        innovations: That corrected the predictor; None if it ran free.
    """
    (steps, runs, _), n = features.shape, model.order
    cuts = min(max(_PIECES // runs, 1), steps)
    length = -(-steps // cuts)

    def cut(values: Array) -> Array:
        rows = np.arange(cuts * length).clip(max=steps - 1).reshape(cuts, length).T
        return values[rows].swapaxes(1, 2).reshape(length, runs * cuts, -1)

    corrections = None if innovations is None else cut(innovations)
    result, ends = _recursion(parameters, model, cut(features), cut(actions), corrections)
    result, ends = result.reshape(runs, cuts, -1, ends.shape[2]), ends.reshape(runs, cuts, n, -1)
    for piece in range(1, cuts):  # The chain rule, through the state at each cut.
        for block in (result[:, piece], ends[:, piece]):
            inherited = block[..., -n:] @ ends[:, piece - 1]
            block[..., -n:] = 0
            block += inherited
    return result.reshape(runs, cuts * length, len(model.sensor), -1)[:, :steps]


def _recursion(
    parameters: Parameters,
    model: StateSpace,
    features: Array,
    actions: Array,
    innovations: Array | None,
) -> tuple[Array, Array]:
    """The derivatives of the outputs, and those of the last state."""
    (steps, count, _), n, p = features.shape, model.order, len(model.sensor)
    (on_drift, on_gain, on_sensor), (step, sensed, units, curve) = (
        parameters.columns,
        parameters.slices,
    )
    drives, bends = model.drive(actions), hinges(actions[..., : curve.stop - curve.start])
    tangent, (c, c_units) = model.tangent(features, drives), model.output_slopes(features)
    scaled = (drives[..., None] * features[..., None, on_gain]).reshape(steps, count, -1)
    corrections = np.zeros((steps, count, p)) if innovations is None else innovations
    regressors = np.concatenate([features[..., on_drift], scaled, corrections], 2)
    inputs, readings = features[..., None, None, : model.linear_size], features[..., on_sensor]
    structure, size = parameters.structure, curve.stop + n
    result, state = np.empty((count, steps, p, size)), np.zeros((count, n, size))
    rows, state[:, :, -n:] = np.empty((count, p, size)), np.eye(n)
    by_sensor, by_step = _diagonal(rows[:, :, sensed]), _diagonal(state[:, :, step])
    # K acts through the outputs' derivatives, which are stacked under the state's for one product.
    feedback = 0 if innovations is None else -1
    gain = np.broadcast_to(feedback * model.innovation_gain, (steps, count, n, p))
    closed = np.concatenate([tangent.state, gain], 3)
    for t in range(steps):
        np.matmul(c[t], state, out=rows)
        by_sensor += readings[t, :, None]
        if structure.sensor:
            rows[:, :, units] += (c_units[t, ..., None] * inputs[t]).reshape(count, p, -1)
        result[:, t] = rows
        np.matmul(closed[t], np.concatenate([state, rows], 1), out=state)
        by_step += regressors[t, :, None]
        if structure.drift or structure.gain:
            state[:, :, units] += (tangent.units[t, ..., None] * inputs[t]).reshape(count, n, -1)
        if structure.actuator:
            bent = tangent.drive[t, ..., None] * bends[t, :, None]
            state[:, :, curve] += bent.reshape(count, n, -1)
    return result, state


def _diagonal(block: Array) -> Array:
    """A view of the part of each row i of (batch, n, n * k) that belongs to output i."""
    count, n, _ = block.shape
    return np.einsum("biik->bik", block.reshape(count, n, n, -1))

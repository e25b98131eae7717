"""From logged transitions to the normalised signals of a state-space model."""

import numpy as np

from ...numerics.batches import Array, Mask
from ...runtime.scales import Scales
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ..stretches import ages
from .signals import Signals


def scales_of(columns: Columns, rows: Transitions) -> Scales:
    observations, actions = _observations(columns, rows), rows.actions.cpu().numpy()
    centre, middle = observations.mean(0), (actions.max(0) + actions.min(0)) / 2
    spread, radius = (
        np.where(size > 1e-12 * np.abs(level), size, 1.0)
        for size, level in (
            (observations.std(0), centre),
            (np.ptp(actions, axis=0) / 2, middle),
        )
    )
    return Scales(columns, centre, spread, middle, radius)


def normalised_rows(scales: Scales, logged: Transitions) -> Array:
    return scales.normalise(_observations(scales.columns, logged))


def signals_of(scales: Scales, logged: Transitions) -> Signals:
    rows = normalised_rows(scales, logged)
    actions = scales.normalise_actions(logged.actions.cpu().numpy())
    return Signals(scales.outputs(rows), actions, scales.disturbances(rows), _starts(logged))


def rows_per_step(scales: Scales, logged: Transitions) -> float | None:
    """The rows in which the squares of a set-point's changes sum to its variance."""
    setpoints = normalised_rows(scales, logged)[:, scales.columns.setpoints]
    changes = np.diff(setpoints, axis=0)[~_starts(logged)[1:]]
    return float(1 / (changes**2).mean()) if changes.any() else None


def _starts(rows: Transitions) -> Mask:
    return ages(rows).cpu().numpy() == 0


def _observations(columns: Columns, rows: Transitions) -> Array:
    observations = columns.restore(rows.states).cpu().numpy().copy()
    if angles := list(columns.angles):
        stretches = np.split(observations[:, angles], np.flatnonzero(_starts(rows))[1:])
        observations[:, angles] = np.vstack([np.unwrap(part, axis=0) for part in stretches])
    return observations

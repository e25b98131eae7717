"""How far a simulated closed loop goes past its limits."""

import numpy as np

from ..identification.logged_data import LoggedData
from ..numerics.batches import Array
from ..problem.requirements import Requirements
from ..signals.columns import Columns

# The quantile of the rows at which a breach is taken: the worst are sensor noise and rare models.
_QUANTILE = 0.995


def breaches(
    requirements: Requirements, columns: Columns, plant: LoggedData, observations: Array
) -> dict[str, float]:
    """For each limited column, the excess as a share of its logged range.

    A run that starts beyond a limit counts from when it first keeps it, or else by its last row.

    Args:
        requirements: Hold the limits.
        columns: Name them.
        plant: Gives the ranges.
        observations: Of the runs, shape (steps, runs, columns).
    """
    found = {}
    for column, low, high in requirements.limits:
        beyond = np.maximum(observations[..., column] - high, low - observations[..., column])
        counted = np.maximum.accumulate(beyond <= 0)
        excess = np.quantile(np.where(counted, beyond, beyond[-1]), _QUANTILE)
        (place,) = columns.embedded_indices([column])
        found[columns.state[column]] = max(float(excess), 0) / float(
            2 * plant.normaliser.radius[place]
        )
    return found


def logged_breaches(
    requirements: Requirements, columns: Columns, data: LoggedData
) -> dict[str, float]:
    """`breaches` of the log itself."""
    logged = columns.restore(data.sample.states).cpu().numpy()[None]
    return breaches(requirements, columns, data, logged)

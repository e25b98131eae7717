"""The steady state of a Kalman filter."""

import numpy as np
from scipy.linalg import solve_discrete_are

from .batches import Array

# Doublings of the horizon where there is no steady state: 131,072 rows, longer than a run.
_DOUBLINGS = 17


def steady_covariance(a: Array, c: Array, process: Array, sensor: Array) -> Array:
    """Of the error in predicting ``x' = a x + w`` from ``y = c x + e``, for independent w and e.

    SciPy solves the Riccati equation. That fails if a mode that does not decay is not seen, and the
    recursion is then run by the doubling algorithm of Anderson (1978).

    Args:
        a: Shape (n, n).
        c: Shape (p, n).
        process: The covariance of w.
        sensor: That of e, which must be positive definite.
    """
    try:
        return solve_discrete_are(a.T, c.T, process, sensor)
    except (np.linalg.LinAlgError, ValueError):
        pass
    a, g, covariance = a.T, c.T @ np.linalg.solve(sensor, c), process
    for _ in range(_DOUBLINGS):
        with np.errstate(all="ignore"):
            inverse = np.linalg.pinv(np.eye(len(a)) + g @ covariance, rcond=1e-300)
            doubled = (
                a @ inverse @ a,
                g + a @ inverse @ g @ a.T,
                covariance + a.T @ covariance @ inverse @ a,
            )
            if not np.isfinite(doubled[1] @ doubled[2]).all():
                break
        a, g, covariance = doubled
    return (covariance + covariance.T) / 2

"""Whether the plant's gain differs between parts of a log, beyond what its loads explain."""

from dataclasses import replace

import numpy as np

from .prediction_error import Criterion, Estimate

# The parts of the log that are compared.
_PARTS = 6
# The change of the gain by which the errors' slope is taken.
_NUDGE = 0.01
# Standard errors of a part's gain that chance may give.
_CHANCE = 2.0
# The least drift that is worth naming, as a share of the gain.
_LEAST = 0.15


def gain_drift(criterion: Criterion, fit: Estimate) -> float:
    """The standard deviation over the parts of a factor on all the actions; 0 if that is little."""
    (index, _), model = criterion.segments, fit.model
    run, nudged = (
        criterion.run(replace(model, gain=factor * model.gain), fit.states[index[0]])
        for factor in (1, 1 + _NUDGE)
    )
    slopes, weights = (run.errors - nudged.errors) / _NUDGE, 1 / criterion.variances(run)
    parts = index.ravel() * _PARTS // len(criterion.signals)
    pulls, sizes = (((slopes * each) @ weights).ravel() for each in (run.errors, slopes))
    pull, scatter, size = (np.bincount(parts, each) for each in (pulls, pulls**2, sizes))
    seen = size > 0
    factors, variances = pull[seen] / size[seen], scatter[seen] / size[seen] ** 2
    drift = np.sqrt(max(factors.var() - _CHANCE**2 * variances.mean(), 0)) if seen.any() else 0.0
    return float(drift) if drift > _LEAST else 0.0

"""Whether a controller made a log, or an experiment that paid no heed to the plant."""

import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..identification.stretches import ages
from ..numerics.linalg import in_chunks
from ..numerics.ridge import NormalEquations
from ..numerics.sampling import Stream

# Earlier actions that explain a smooth or held test signal.
_LAGS = 2
# The most rows of the test: a budget.
_ROWS = 4000
# Sinusoids of the state in the regression, beside the model's own features.
_WAVES = 24
# Their usual frequency, in radians a half-range.
_FREQUENCY = 3.0
# Rows for each term of the regression, with fewer than which only linear terms are used.
_ROWS_PER_TERM = 5
# The share of an action's innovation that the state must explain, beyond chance, for feedback.
_FEEDBACK = 0.05
# Standard deviations of that share under chance alone, which it must also exceed.
_CHANCE = 4.0
# The share of an action's variance under which earlier actions leave nothing to explain.
_EXACT = 1e-4


def _unexplained(terms: Tensor, targets: Tensor) -> Tensor:
    """The variance that a regression leaves, without bias."""
    equations = NormalEquations(terms.T @ terms, terms.T @ targets)
    errors = targets - terms @ equations.solve(terms.new_full(terms.shape[1:], 1e-6))
    return errors.square().sum(0) / max(len(terms) - terms.shape[1], 1)


def _waves(plant: PlantModel, x: Tensor) -> Tensor:
    """Random Fourier features, since a linear plant may have a controller that is not."""
    rng, size = plant.rng(Stream.FEEDBACK), x.shape[1]
    frequencies = rng.normal(size, _WAVES) * _FREQUENCY / size**0.5
    return (x @ frequencies + 2 * torch.pi * rng.uniform(_WAVES)).cos()


def shows_feedback(plant: PlantModel) -> bool:
    """Whether the state predicts some action better than the earlier actions alone do.

    That is Granger's (1969) test. On rows that are not consecutive, no earlier action is known.
    """
    rows, normaliser = plant.summary.stretches or plant.sample, plant.normaliser
    u, index = normaliser.normalise_actions(rows.actions), (ages(rows) >= _LAGS).nonzero()[:, 0]
    lags = range(1, _LAGS + 1) if 2 * len(index) > len(rows) else ()
    index = index if lags else torch.arange(len(rows), device=u.device)
    index = index[:: len(index) // _ROWS + 1]
    past = torch.cat([torch.ones_like(u[index, :1]), *(u[index - lag] for lag in lags)], 1)
    x = normaliser.normalise(rows.states[index])
    features = torch.cat([in_chunks(plant.dynamics.design.features, x), _waves(plant, x)], 1)
    features = features if _ROWS_PER_TERM * features.shape[1] < len(x) else x
    alone, informed = (_unexplained(t, u[index]) for t in (past, torch.cat([past, features], 1)))
    # Without noise, earlier actions foretell a linear controller's next one as well as the state.
    spread = u[index].var(0)
    if (is_law := alone < _EXACT * spread).any():
        by_state = _unexplained(torch.cat([past[:, :1], features], 1), u[index])
        is_law &= by_state < _FEEDBACK * spread
    by_chance = _CHANCE * (2 * features.shape[1]) ** 0.5 / len(x)
    return bool((is_law | (informed < (1 - _FEEDBACK - by_chance) * alone)).any())

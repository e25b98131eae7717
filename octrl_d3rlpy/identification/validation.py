"""Open-loop predictions of logged runs: the multi-step error by which models are chosen."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..numerics.iteration import unroll
from ..numerics.ridge import Regression
from ..records import record
from ..signals.transitions import Transitions
from .normaliser import Normaliser

# Floor on the motion that a column's error is divided by, as a share of the liveliest column's, so
# that one which barely moves does not decide the score.
_LEAST_MOTION = 1e-3


@record("Validation")
@dataclass(frozen=True)
class Validation:
    """How a model that never saw ``runs`` predicted them, open loop, from their first states.

    Attributes:
        runs: Stretches of trajectory, each opening with a ``starts`` flag.
        predicted: The prediction of each ``runs.next_states``.
        errors: For each column, the mean absolute error over that of predicting no change.
            Exogenous columns are given, and have none.
    """

    runs: Transitions
    predicted: Tensor
    errors: Tensor

    @classmethod
    def of(cls, normaliser: Normaliser, model: Regression, runs: Transitions) -> Self:
        x, truth = normaliser.normalise(runs.states), normaliser.normalise(runs.next_states)
        u, predicted = normaliser.normalise_actions(runs.actions), torch.empty_like(x)
        heads = runs.starts.nonzero()[:, 0]
        first = x[heads][runs.starts.cumsum(0) - 1]
        # With the longest runs first, those that still go on are always the top of the batch.
        lengths, order = heads.diff(append=heads.new_tensor([len(runs)])).sort(descending=True)
        rows = [heads[order[lengths > t]] + t for t in range(int(lengths[0]))]

        given, batches = list(normaliser.exogenous), iter(rows)

        def step(x: Tensor, u: Tensor) -> Tensor:
            arrivals = normaliser.project(x[: len(u)] + model(x[: len(u)], u))
            if given:
                arrivals[:, given] = truth[next(batches)][:, given]
            return arrivals

        steps = unroll(step, lambda t, _: u[rows[t]], x[rows[0]], len(rows))
        predicted[torch.cat(rows)] = torch.cat([arrivals for _, arrivals in steps])
        moved = (first - truth).abs().mean(0)
        moved[given] = 0
        moved = moved.clamp(min=_LEAST_MOTION * moved.max() + 1e-9)
        errors = (predicted - truth).abs().mean(0) / moved
        return cls(runs, normaliser.denormalise(predicted), errors)

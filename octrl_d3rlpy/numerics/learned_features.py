"""A trained network as the features of a ridge regression, which keeps its sums and posterior.

Snoek et al., "Scalable Bayesian optimization using deep neural networks" (2015).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import silu

from ..records import record
from .features import Features
from .network import Network, Trainer
from .progress import progress
from .sampling import Rng
from .threads import single_threaded_torch

# Rows in a minibatch. More give a steadier gradient and a slower step.
_BATCH = 256
# The peak learning rate: about how far a weight then moves in a step.
_LEARNING_RATE = 0.025
# Steps over which the learning rate rises to its peak, at the start of each stage.
_WARM_UP = 50
# Minibatches drawn in one call, so that the rows' chances are not summed at every step.
_BATCHES_PER_DRAW = 100
#: The least difference of log error (about 10%) that tells a pilot network from a simpler fit.
SLIGHT = 0.1
#: Log error (about 30%) that a network must gain to displace a simpler fit.
CLEAR = 0.35


@record("LearnedFeatures")
@dataclass(frozen=True)
class LearnedFeatures(Features):
    """`Features` with a network's activations at ``x @ metric - centres`` in place of the kernel.

    Attributes:
        network: Its outputs pass through one more activation.
        bounded: Whether that is the logistic function, and not SiLU.
    """

    network: Network
    bounded: bool

    @classmethod
    def of(cls, base: Features, inputs: "Inputs", network: Network, bounded: bool) -> Self:
        return cls(
            quadratic=base.quadratic,
            polynomial_whitening=base.polynomial_whitening,
            metric=inputs.metric,
            centres=inputs.mean @ inputs.metric,
            kernel_whitening=torch.eye(network.layers[-1].shape[1]).to(base.metric),
            network=network.copy(),
            bounded=bounded,
        )

    def _kernel(self, x: Tensor) -> Tensor:
        sums = self.network(x @ self.metric - self.centres)
        return (sums.sigmoid() if self.bounded else silu(sums)).to(x.dtype)


@dataclass(frozen=True)
class Inputs:
    """Standardises some of the columns: ``(x - mean) @ metric``."""

    mean: Tensor
    metric: Tensor

    @classmethod
    def of(cls, x: Tensor, columns: list[int] | None = None) -> Self:
        spread = x.std(0, correction=0)
        metric = torch.diag(torch.where(spread > 1e-9, 1 / spread, 0.0))
        return cls(x.mean(0, keepdim=True), metric if columns is None else metric[:, columns])

    def __call__(self, x: Tensor) -> Tensor:
        return ((x - self.mean) @ self.metric).float()


def train(
    network: Network,
    z: Tensor,
    slope: Callable[[Tensor, Tensor], Tensor],
    chances: Tensor,
    stages: tuple[int, ...],
    rng: Rng,
) -> Iterator[Network]:
    """Yields the network after each stage, in which the learning rate rises and falls to zero.

    Args:
        network: Changed in place.
        z: The inputs, shape (n, d); or (n, k, d), for rows of k inputs each.
        slope: Of the loss by the outputs, given the indices of their rows and them.
        chances: With which each row is drawn, up to a factor.
        stages: The steps of each.
        rng: Draws the minibatches.
    """
    trainer = Trainer(network)
    for steps in stages:
        with single_threaded_torch():
            for step in progress(steps, "Learning features"):
                if step % _BATCHES_PER_DRAW == 0:
                    batches = rng.choice(chances, _BATCHES_PER_DRAW * _BATCH).split(_BATCH)
                rows = batches[step % _BATCHES_PER_DRAW]
                rate = _LEARNING_RATE * min((step + 1) / _WARM_UP, 1 - step / steps)
                trainer.step(z.index_select(0, rows).flatten(0, -2), partial(slope, rows), rate)
        yield network


def is_better(score: float, other: float, margin: float = CLEAR) -> bool:
    """Whether one log error is under another by a margin."""
    return score < other - margin

"""Deep ensembles: small networks that each predict a mean and a variance.

Lakshminarayanan et al., "Simple and scalable predictive uncertainty estimation using deep
ensembles" (2017). The loss is the beta-NLL of Seitzer et al. (2022) at a beta of one half: a row
counts by its precision's root, so that quiet regions are fitted finely and noisy ones still fitted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..records import record
from .network import Network, Trainer
from .progress import progress
from .sampling import Rng

# Units in each hidden layer. More fit finer detail, and slow every step.
_HIDDEN = (64, 64, 64)
# Rows in each member's minibatch. More give a steadier gradient and a slower step.
_BATCH = 256
# The peak learning rate: about how far a weight then moves in a step.
_LEARNING_RATE = 0.01
# Steps over which the learning rate rises to its peak.
_WARM_UP = 50
# The weight decay, per unit of learning rate. Ten times as much blurs a gait's sharp turns.
_DECAY = 0.03
# The span of a predicted log deviation, in the targets' units: from e^-6 to e.
_LOG_DEVIATIONS = (-6.0, 1.0)
# Training steps for a log of 10,000 rows at an effort of 1: a budget.
_STEPS = 2000
# The rows that those steps suit. The steps grow as the root of the rows.
_ROWS = 10_000
# The least and the most of the factor on the steps, which the rows and the effort give.
_FACTORS = (0.15, 3.0)


def training_steps(rows: int, effort: float) -> int:
    """With the most steps, an ensemble draws each of a million rows about nine times."""
    least, most = _FACTORS
    return round(_STEPS * max(effort * min((rows / _ROWS) ** 0.5, most), least))


def _learning_rates(steps: int) -> Iterator[float]:
    """One for each step: a short rise, and then a straight fall to zero."""
    for step in progress(steps, "Learning an ensemble"):
        yield _LEARNING_RATE * min((step + 1) / _WARM_UP, 1 - step / steps)


def _stack(inputs: int, outputs: int, members: int, rng: Rng) -> Network:
    return Network.stack([Network.random([inputs, *_HIDDEN, outputs], rng) for _ in range(members)])


def _train(
    stack: Network,
    x: Tensor,
    y: Tensor,
    slope: Callable[[Tensor, Tensor], Tensor],
    chances: Tensor,
    steps: int,
    rng: Rng,
) -> None:
    """In place, given the loss's slope as a function of the targets and the outputs."""
    trainer, edges = Trainer(stack, _DECAY), chances.double().cumsum(0)
    x, y, members = x.float(), y.float(), len(stack.layers[0])
    for rate in _learning_rates(steps):
        rows = torch.searchsorted(edges, rng.uniform(members, _BATCH) * edges[-1])
        trainer.step(x[rows], partial(slope, y[rows]), rate)


def fit_classifiers(
    x: Tensor, y: Tensor, chances: Tensor, members: int, steps: int, rng: Rng
) -> Network:
    """A stack that gives the logits of one-hot ``y``. The rest is as in `GaussianEnsemble.fit`."""
    stack = _stack(x.shape[1], y.shape[1], members, rng)
    _train(stack, x, y, lambda labels, logits: logits.softmax(-1) - labels, chances, steps, rng)
    return stack


@record("GaussianEnsemble")
@dataclass(frozen=True)
class GaussianEnsemble:
    """For inputs and targets of about unit size.

    Attributes:
        networks: A stack. The outputs are the means, and then what gives the deviations.
        bounded: Whether the means pass through a tanh, for targets from -1 to 1.
    """

    networks: Network
    bounded: bool

    @classmethod
    def fit(
        cls,
        x: Tensor,
        y: Tensor,
        chances: Tensor,
        members: int,
        steps: int,
        rng: Rng,
        bounded: bool = False,
    ) -> Self:
        """Each member draws its own minibatches, with rows in proportion to ``chances``.

        Args:
            x: Shape (n, d).
            y: Shape (n, k).
            chances: Shape (n,).
            members: How many networks.
            steps: Of training.
            rng: Seeds the weights and the minibatches.
            bounded: See the class.
        """
        fitted = cls(_stack(x.shape[1], 2 * y.shape[1], members, rng), bounded)
        _train(fitted.networks, x, y, fitted._slope, chances, steps, rng)
        return fitted

    def __len__(self) -> int:
        return len(self.networks.layers[0])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the deviations, members first. ``x`` is for all, or has a part for each."""
        means, shares = self._split(self.networks(x.expand(len(self), -1, -1)))
        return means.to(x), _deviations(shares).to(x)

    @property
    def mean_networks(self) -> Network:
        """Without the deviations, and before any tanh."""
        *hidden, last = self.networks.layers
        return Network((*hidden, last.chunk(2, -1)[0]))

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        means, logits = outputs.chunk(2, -1)
        return means.tanh() if self.bounded else means, (logits + 1).sigmoid()

    def _slope(self, targets: Tensor, outputs: Tensor) -> Tensor:
        means, shares = self._split(outputs)
        deviations, (least, most) = _deviations(shares), _LOG_DEVIATIONS
        errors = (means - targets) / deviations
        by_share = deviations * (1 - errors.square()) * (most - least)
        by_mean = errors * (1 - means.square()) if self.bounded else errors
        return torch.cat([by_mean, by_share * shares * (1 - shares)], -1)


def _deviations(shares: Tensor) -> Tensor:
    least, most = _LOG_DEVIATIONS
    return (least + (most - least) * shares).exp()

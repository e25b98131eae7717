"""Where episodes end: a classifier on the state that a step arrives in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..numerics.features import Features
from ..records import record
from .dynamics import Dynamics
from .normaliser import landmarks_of
from .summary import DatasetSummary

# Kernel centres: few, since most boundaries are limits on a column or two, which the quadratic part
# holds. The kernels only bend it.
_CENTRES = 40
# Inverse of the kernels' width, per half-range of RMS distance over the columns: they are wide.
_INVERSE_WIDTH = 1.5
# Ridge on the quadratic part, which keeps the weights finite when the classes are separable.
_RIDGE = 1e-4
# Ridge on the kernels: firmer, so that the quadratic part is preferred.
_KERNEL_RIDGE = 1e-3
# The most Newton steps: a budget.
_NEWTON_STEPS = 30
# Stopping tolerance: Newton's decrement, in nats.
_DECREMENT = 1e-3
# Margin within which a probability is rounded to 0 or 1, or the logistic tail would end a little of
# a long episode at every step.
_TAIL = 0.01
# The lasso's price on a unit of weight, in nats. Set on Acrobot.
_LASSO = 0.03
# Rounds of reweighted ridge regression that bring it near to the lasso: a budget.
_REWEIGHTINGS = 8
# Nats for each logged ending by which the sparse fit may be worse, and still be preferred.
_SLACK = 1.0


def _logistic(
    phi: Tensor, labels: Tensor, counts: Tensor, penalty: Tensor, start: Tensor | None = None
) -> tuple[Tensor, float]:
    """Ridge logistic regression by Newton's method: the weights, and their misfit in nats."""

    def misfit(weights: Tensor) -> Tensor:
        logits = phi @ weights
        return counts @ (torch.nn.functional.softplus(logits) - labels * logits)

    def loss(weights: Tensor) -> Tensor:
        return misfit(weights) + penalty @ weights.square() / 2

    weights = torch.zeros_like(penalty) if start is None else start
    for _ in range(_NEWTON_STEPS):
        probability = torch.sigmoid(phi @ weights)
        curvature = counts * probability * (1 - probability)
        near = curvature > 1e-12
        hessian = phi[near].T * curvature[near] @ phi[near] + torch.diag(penalty)
        gradient = phi.T @ (counts * (probability - labels)) + penalty * weights
        step, before = torch.linalg.solve(hessian, gradient), loss(weights)
        if gradient @ step < _DECREMENT:
            break
        while loss(weights - step) > before:
            step /= 2
        weights = weights - step
    return weights, float(misfit(weights))


@record("Termination")
@dataclass(frozen=True)
class Termination:
    """Kernel logistic regression for the probability that arriving somewhere ends the episode.

    Attributes:
        features: Of the normalised state.
        weights: Shape (p, 1).
    """

    features: Features
    weights: Tensor

    @classmethod
    def fit(cls, dynamics: Dynamics, summary: DatasetSummary) -> Self:
        """Fits on the summary's rows. Logs lack terminal states, so the dynamics supply them."""
        endings, sample = summary.endings, summary.sample
        x = dynamics.normaliser.normalise(
            torch.cat([dynamics.step(rows.states, rows.actions) for rows in (endings, sample)])
        )
        labels = (torch.arange(len(x), device=x.device) < len(endings)).to(x)
        # The two classes were sampled at different rates.
        rates = summary.terminals / len(endings), (summary.count - summary.terminals) / len(sample)
        counts = labels * (rates[0] / rates[1] - 1) + 1
        metric = torch.eye(x.shape[1]).to(x) * _INVERSE_WIDTH / x.shape[1] ** 0.5
        features = Features.polynomial(x, quadratic=True).with_kernel(
            metric, landmarks_of(x), _CENTRES
        )
        phi = features(x)
        penalty = x.new_full((len(features),), _RIDGE)
        penalty[features.polynomial_size :] = _KERNEL_RIDGE
        weights, misfit = _logistic(phi, labels, counts, penalty)
        if dynamics.normaliser.is_one_hot:  # With continuous actions it has not been measured.
            sparse, its_misfit = cls._sparse(x, labels, counts)
            if its_misfit < misfit + _SLACK * len(endings):
                return sparse
        return cls(features, weights[:, None])

    @classmethod
    def _sparse(cls, x: Tensor, labels: Tensor, counts: Tensor) -> tuple[Self, float]:
        """A quadratic of few terms, by the lasso, and its misfit.

        A few endings leave a free fit room to put more beyond the data, where a solver finds them.
        """
        white = Features.polynomial(x, quadratic=True)
        plain = torch.eye(len(white.polynomial_whitening)).to(x)
        phi = (features := replace(white, polynomial_whitening=plain))(x)
        weights, misfit = _logistic(phi, labels, counts, torch.full_like(plain[0], _KERNEL_RIDGE))
        for _ in range(_REWEIGHTINGS):
            penalty = _LASSO / (weights.abs() + 1e-3)
            penalty[0] = _RIDGE
            weights, misfit = _logistic(phi, labels, counts, penalty, weights)
        return cls(features, weights[:, None]), misfit

    @cached_property
    def _raw_weights(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.features.to_raw_weights(self.weights)

    def __call__(self, x: Tensor) -> Tensor:
        probability = torch.sigmoid(self.features.expand(x, self._raw_weights)[:, 0])
        return ((probability - _TAIL) / (1 - 2 * _TAIL)).clamp(0, 1)

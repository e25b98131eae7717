"""Finite feature maps: a polynomial part beside whitened Nystrom features of a Gaussian kernel.

Williams and Seeger, "Using the Nystrom method to speed up kernel machines" (2001), with the centres
chosen by pivoted Cholesky. A loaded model solves for its weights again, so the knots and the
penalties here are part of the file format.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..records import record
from .guards import LEAST_EXPONENT
from .linalg import MAX_QUADRATIC_COLUMNS, products, whitening

# Kernel variance, of 1 in all, that a centre must add; with less it would add only rounding error.
_PIVOT_TOLERANCE = 1e-9
#: Where an actuator's curve may bend, in half-ranges of the action. Part of the file format.
KNOTS = (-0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75)
# Ridge on the polynomial and the constant gain, which only keeps the normal equations definite.
# Part of the file format.
_FREE_RIDGE = 1e-9
# Ridge on the actuator's curve, which only keeps the equations definite. Part of the file format.
_CURVE_RIDGE = 1e-6


def _gaussians(z: Tensor, centres: Tensor) -> Tensor:
    # One product gives z . c - |z|^2 / 2 - |c|^2 / 2.
    rows = torch.cat([z, z.square().sum(1, keepdim=True), torch.ones_like(z[:, :1])], 1)
    return (rows @ centres).clamp_(min=LEAST_EXPONENT).exp_()


def _lift(centres: Tensor) -> Tensor:
    """Centres as `_gaussians` takes them, shape (d + 2, k)."""
    squares = centres.square().sum(1, keepdim=True)
    return torch.cat([centres, torch.full_like(squares, -0.5), -squares / 2], 1).T.contiguous()


@record("Features")
@dataclass(frozen=True)
class Features:
    """``phi(x) = [1, polynomial, kernel]``, each part orthonormalised.

    Attributes:
        quadratic: Whether the polynomial has second-order terms.
        polynomial_whitening: Maps ``[1, x, products(x)]`` to the constant and white features.
        metric: Shape (d, d); the kernel is ``exp(-|(x - y) @ metric|^2 / 2)``.
        centres: Already multiplied by ``metric``, shape (k, d); k may be 0.
        kernel_whitening: Inverse Cholesky factor of the centres' Gram matrix, shape (k, k).
    """

    quadratic: bool
    polynomial_whitening: Tensor
    metric: Tensor
    centres: Tensor
    kernel_whitening: Tensor

    @classmethod
    def polynomial(cls, x: Tensor, quadratic: bool) -> Self:
        """Features with no kernel part, white on the states ``x``."""
        size = x.shape[1]
        quadratic &= size <= MAX_QUADRATIC_COLUMNS
        terms = torch.cat([x, products(x)], 1) if quadratic else x
        white = whitening(terms - terms.mean(0))
        polynomial_whitening = torch.block_diag(x.new_ones(1, 1), white)
        polynomial_whitening[0, 1:] = -terms.mean(0) @ white
        return cls(quadratic, polynomial_whitening, torch.eye(size).to(x), x[:0], x.new_zeros(0, 0))

    def with_kernel(self, metric: Tensor, candidates: Tensor, rank: int) -> "Features":
        """Adds a kernel part on at most ``rank`` of the candidate centres."""
        # A column that never varied has no part in the polynomial, and gets none in the kernel.
        metric = (
            metric * (self.polynomial_whitening[1 : 1 + len(metric)].abs() > 1e-9).any(1)[:, None]
        )
        z = candidates @ metric
        gram = _gaussians(z, _lift(z)).fill_diagonal_(1).cpu().numpy()
        factor, order, found, _ = dpstrf(gram.T, _PIVOT_TOLERANCE, overwrite_a=True)
        rank = min(rank, found)
        centres, identity = z[(order[:rank] - 1).tolist()], torch.eye(rank).to(metric)
        kernel_whitening = torch.linalg.solve_triangular(
            z.new_tensor(factor[:rank, :rank]).triu(), identity, upper=True
        )
        return Features(
            self.quadratic, self.polynomial_whitening, metric, centres, kernel_whitening
        )

    @property
    def polynomial_size(self) -> int:
        return self.polynomial_whitening.shape[1]

    def __len__(self) -> int:
        return self.polynomial_size + len(self.kernel_whitening)

    @cached_property
    def _lifted(self) -> Tensor:
        return _lift(self.centres)

    def _kernel(self, x: Tensor) -> Tensor:
        return _gaussians(x @ self.metric, self._lifted)

    def _terms(self, x: Tensor) -> Tensor:
        return torch.cat([x, products(x)], 1) if self.quadratic else x

    def __call__(self, x: Tensor) -> Tensor:
        polynomial = torch.addmm(
            self.polynomial_whitening[0], self._terms(x), self.polynomial_whitening[1:]
        )
        return torch.cat([polynomial, self._kernel(x) @ self.kernel_whitening], 1)

    def to_raw_weights(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Moves the whitening into ``weights``, which makes `expand` linear in the rank."""
        polynomial = self.polynomial_whitening @ weights[: self.polynomial_size]
        # Column by column in memory, for which a product with few columns is faster.
        kernel = (weights[self.polynomial_size :].T @ self.kernel_whitening.T).T
        return polynomial[0], polynomial[1:], kernel

    def expand(self, x: Tensor, raw_weights: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        """``phi(x) @ weights``, given ``to_raw_weights(weights)``."""
        constant, polynomial, kernel = raw_weights
        result = torch.addmm(constant, self._terms(x), polynomial)
        if len(self.centres):
            result = torch.addmm(result, self._kernel(x), kernel)
        return result

    def raw(self, x: Tensor) -> Tensor:
        """The features that `to_raw_weights` gives weights for, less the constant."""
        return torch.cat([self._terms(x), self._kernel(x)], 1)

    def kernel_gradients(self, x: Tensor, kernel: Tensor) -> Tensor:
        """Gradients of the kernel part for raw_weights weights (k, q), shape (n, q, d)."""
        z = x @ self.metric
        values = self._kernel(x)
        pull = (values @ (kernel[:, :, None] * self.centres[:, None]).flatten(1)).unflatten(
            1, (kernel.shape[1], -1)
        )
        return (pull - (values @ kernel)[:, :, None] * z[:, None]) @ self.metric.T


@record("Design")
@dataclass(frozen=True)
class Design:
    """Features of a state and an action, both normalised.

    With ``coupled`` they are ``(1, u) x phi(x)``, the paper's action-affine kernel
    ``k(x, x') (1 + u . u')`` in Nystrom form. Without it they are ``phi(x)``. Functions of the
    action alone follow.

    Attributes:
        features: phi.
        actions: m.
        coupled: Whether the action's effect may depend on the state.
        curve: The functions of the action alone: ``"none"``, ``"linear"``, ``"quadratic"``, or
            ``"hinges"`` for a piecewise linear actuator.
    """

    features: Features
    actions: int
    coupled: bool
    curve: str

    @property
    def blocks(self) -> int:
        return 1 + self.actions if self.coupled else 1

    def curve_terms(self, u: Tensor) -> Tensor:
        if self.curve == "quadratic":
            return torch.cat([u, products(u)], 1)
        if self.curve == "hinges":
            return torch.cat([(u - knot).abs() for knot in KNOTS], 1)
        return u if self.curve == "linear" else u[:, :0]

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        phi, curve = self.features(x), self.curve_terms(u)
        width = phi.shape[1]
        rows = phi.new_empty(len(x), self.blocks * width + curve.shape[1])
        rows[:, :width], rows[:, self.blocks * width :] = phi, curve
        for j in range(1, self.blocks):
            torch.mul(phi, u[:, j - 1 : j], out=rows[:, j * width : (j + 1) * width])
        return rows

    def penalty(self, ridge: float, gain_variation: float) -> Tensor:
        """The ridge on each feature: the inverse of its weight's prior variance.

        The polynomial part and a constant gain are all but free. The gain's dependence on the
        state has ``gain_variation`` times the prior amplitude of the drift's nonlinear part.
        """
        like = self.features.metric
        drift = like.new_full((len(self.features),), ridge)
        gain = drift / gain_variation**2
        drift[: self.features.polynomial_size], gain[0] = _FREE_RIDGE, _FREE_RIDGE
        curve = self.curve_terms(like.new_zeros(1, self.actions))[0]
        return torch.cat([drift, *[gain] * (self.blocks - 1), torch.full_like(curve, _CURVE_RIDGE)])

"""Ridge regression from sums over samples, so that data can arrive in any number of pieces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..records import record
from .features import Design
from .linalg import CHUNK_ROWS, in_chunks

# The factor on the usual allowance for rounding, if that was too little: a chunk's rows, about.
_ROUNDING_GROWTH = 1e3


@record("NormalEquations")
@dataclass(frozen=True)
class NormalEquations:
    """The normal equations of a least-squares problem.

    The features are orthonormalised before they are multiplied and are summed in float64, chunk by
    chunk, so the rounding error stays far below the smallest ridge.

    Attributes:
        gram: ``Phi' Phi``, shape (p, p).
        cross: ``Phi' Y``, shape (p, q).
    """

    gram: Tensor
    cross: Tensor

    @classmethod
    def of(
        cls, design: Design, x: Tensor, u: Tensor, targets: Tensor, weights: Tensor | None = None
    ) -> Self:
        """The sums over rows of normalised states and actions, and targets; optionally weighted."""
        if weights is not None:
            targets = targets * weights.sqrt()[:, None]
        size = design(x[:0], u[:0]).shape[1]
        gram, cross, half = x.new_zeros(size, size), x.new_zeros(targets.shape[1], size), size // 2
        for start in range(0, len(x), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            rows = design(x[chunk], u[chunk])
            if weights is not None:
                rows *= weights[chunk, None].sqrt()
            # The matrix is symmetric: leave out the block below the diagonal.
            gram[:half].addmm_(rows[:, :half].T, rows)
            gram[half:, half:].addmm_(rows[:, half:].T, rows[:, half:])
            cross.addmm_(targets[chunk].T, rows)
        gram[half:, :half] = gram[:half, half:].T
        return cls(gram, cross.T)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram + other.gram, self.cross + other.cross)

    def factor(self, penalty: Tensor) -> Tensor:
        """Lower Cholesky factor of the penalised Gram matrix."""
        rounding = 1e-13 * self.gram.diagonal() + 1e-15 * self.gram.diagonal().max()
        penalised = self.gram.clone()
        penalised.diagonal().add_(penalty + rounding)
        factor, failed = torch.linalg.cholesky_ex(penalised)
        if not failed:
            return factor
        # Many equal rows round alike, and one-hot actions make the matrix exactly singular.
        penalised.diagonal().add_(_ROUNDING_GROWTH * rounding)
        return torch.linalg.cholesky(penalised)

    def solve(self, penalty: Tensor) -> Tensor:
        return torch.cholesky_solve(self.cross, self.factor(penalty))


@record("Regression")
@dataclass(frozen=True)
class Regression:
    """A fitted function of the normalised state and action.

    Attributes:
        design: Its features.
        weights: Shape (p, q).
    """

    design: Design
    weights: Tensor

    @cached_property
    def raw_weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights of ``phi(x)``, with the blocks side by side as extra outputs."""
        width = len(self.design.features)
        blocks = self.weights[: self.design.blocks * width].split(width)
        return self.design.features.to_raw_weights(torch.cat(blocks, 1))

    @property
    def curve_weights(self) -> Tensor:
        return self.weights[self.design.blocks * len(self.design.features) :]

    def affine(self, x: Tensor) -> Tensor:
        """The value at ``u = 0`` and the gain of each action, shape (n, blocks, q)."""
        flat = self.design.features.expand(x, self.raw_weights)
        return flat.reshape(-1, self.design.blocks, self.weights.shape[1])

    def apply(self, affine: Tensor, u: Tensor) -> Tensor:
        """The value at actions ``u``, given `affine` at the states."""
        result = affine[:, 0]
        for j in range(1, self.design.blocks):
            result = torch.addcmul(result, affine[:, j], u[:, j - 1 : j])
        if self.design.curve != "none":
            result = torch.addmm(result, self.design.curve_terms(u), self.curve_weights)
        return result

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return self.apply(self.affine(x), u)

    def under_each(self, x: Tensor, u: Tensor) -> Tensor:
        """The value of each of j actions at each of n states, action by action: shape (j n, q)."""
        affine = in_chunks(self.affine, x)
        return torch.cat([self.apply(affine, action.expand(len(x), -1)) for action in u])

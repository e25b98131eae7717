"""Algebraic constraints that the logged states obey, such as cos^2 + sin^2 = 1.

Taubin, "Estimation of planar curves, surfaces, and nonplanar space curves defined by implicit
equations" (1991).
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..numerics.guards import LEAST_SLOPE
from ..numerics.linalg import MAX_QUADRATIC_COLUMNS, products, symmetric, whitening
from ..records import record

# RMS distance from a constraint, in standard deviations of the states, within which it holds. It
# allows for a few percent of sensor noise.
_THICKNESS = 0.07
# The fewest rows for each coefficient; with fewer, some quadratic would vanish on them by chance.
_ROWS_PER_TERM = 4
# States at which the gradients' rank is taken, whose median is the codimension: a budget.
_RANK_ROWS = 200
# Singular value, of gradients of unit mean size, under which a constraint follows from the others.
_RANK_TOLERANCE = 0.2


@record("ConstraintManifold")
@dataclass(frozen=True)
class ConstraintManifold:
    """The zero set of quadratics ``x' H x + b . x + c``, such as cos^2 + sin^2 - 1.

    Attributes:
        hessians: H, shape (k, d, d); k may be 0.
        slopes: b, shape (k, d).
        offsets: c, shape (k,).
        codimension: How many directions they rule out; some may follow from the others.
        covariance: Of the states, shape (d, d).
        mobility: Shape (d, d); a state is moved along ``mobility @ gradient``, so that columns
            which never change stay as they are.
    """

    hessians: Tensor
    slopes: Tensor
    offsets: Tensor
    codimension: int
    covariance: Tensor
    mobility: Tensor

    @classmethod
    def fit(cls, x: Tensor, steps: Tensor) -> Self:
        """Finds the quadratics that vanish on the states ``x``, by Taubin's method."""
        mean, size = x.mean(0), x.shape[1]
        white = whitening(x - mean)
        rank, covariance = white.shape[1], torch.linalg.pinv(white @ white.T, hermitian=True)
        mobility = steps.T @ steps / steps.square().sum().clamp(min=1e-300) + 1e-9 * covariance
        flat = cls(x.new_zeros(0, size, size), x[:0], x[:0, 0], 0, covariance, mobility)
        terms = rank * (rank + 3) // 2
        if not 1 < rank <= MAX_QUADRATIC_COLUMNS or len(x) < _ROWS_PER_TERM * terms:
            return flat
        z = (x - mean) @ white
        monomials = torch.cat([z, products(z)], 1)
        # Mean squared gradient of a quadratic in white coordinates: |b|^2 + 4 |H|_F^2.
        shapes = symmetric(torch.eye(terms - rank).to(x), rank)
        norms = torch.cat([x.new_ones(rank), 2 * shapes.square().sum((1, 2)).sqrt()])
        distances, vectors = torch.linalg.eigh(torch.cov((monomials / norms).T))
        found = vectors[:, distances < _THICKNESS**2].T / norms
        if not len(found):
            return flat
        curvatures = symmetric(found[:, rank:], rank)
        gradients = 2 * torch.einsum("kij,nj->nki", curvatures, z[:_RANK_ROWS]) + found[:, :rank]
        codimension = int(torch.linalg.matrix_rank(gradients, atol=_RANK_TOLERANCE).median())
        hessians, slopes = white @ curvatures @ white.T, found[:, :rank] @ white.T
        offsets = mean @ hessians @ mean - slopes @ mean - found @ monomials.mean(0)
        normals = gradients @ white.T
        scales = (normals @ mobility * normals).sum(2).mean(0).rsqrt()
        return cls(
            hessians * scales[:, None, None],
            (slopes - 2 * hessians @ mean) * scales[:, None],
            offsets * scales,
            min(codimension, rank - 1),
            covariance,
            mobility,
        )

    def flat(self) -> Self:
        """No constraint: states may go anywhere."""
        none = {name: getattr(self, name)[:0] for name in ("hessians", "slopes", "offsets")}
        return replace(self, codimension=0, **none)

    def normals(self, x: Tensor) -> Tensor:
        """The gradients at one state, shape (k, d)."""
        return 2 * self.hessians @ x + self.slopes

    def project(self, x: Tensor) -> Tensor:
        """Moves states near the manifold onto it, with one Newton step for each quadratic."""
        for k in range(len(self.offsets)):
            curved = x @ self.hessians[k]
            half = curved + self.slopes[k]
            normal = half + curved
            direction = normal @ self.mobility
            residual = (half * x).sum(1, keepdim=True) + self.offsets[k]
            x = x - direction * (
                residual / (normal * direction).sum(1, keepdim=True).clamp(min=LEAST_SLOPE)
            )
        return x

"""Estimators of the generator: the "world model" block of Algorithm 1 and its low-rank variants.

Each regresses on the features ``k_S(s, s_j) (1 + a . a_j)`` of some samples ``j``, the centres.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..numerics.linalg import pivoted_cholesky
from ..records import record
from .kernels import Kernel

Indices: TypeAlias = Tensor | slice
ALL = slice(None)

# Entries of a kernel matrix that are filled at once: a budget, which keeps temporaries small.
_BLOCK = 2**18


@dataclass(frozen=True)
class RegressionProblem:
    """The regression problem: N samples, and the kernel matrices between them and some centres.

    Attributes:
        states: Shape (N, d).
        actions: The paper's U, shape (N, m).
        derivatives: The states' time derivatives, shape (N, d).
        kernel: The state kernel k_S.
        ridge: The paper's gamma.
        diffusion: The paper's epsilon.
    """

    states: Tensor
    actions: Tensor
    derivatives: Tensor
    kernel: Kernel
    ridge: float
    diffusion: float

    @property
    def penalty(self) -> float:
        """N gamma."""
        return len(self.states) * self.ridge

    def state_gram(self, centres: Indices = ALL) -> Tensor:
        """K_S, shape (N, centres)."""
        points = self.states[centres]
        return self._fill(len(points), lambda rows: self.kernel(self.states[rows], points))

    def gram(self, centres: Indices = ALL) -> Tensor:
        """K_Z = K_S + K_S * U U', shape (N, centres)."""
        points, inputs = self.states[centres], self.actions[centres]
        return self._fill(
            len(points),
            lambda rows: (
                self.kernel(self.states[rows], points) * (1 + self.actions[rows] @ inputs.T)
            ),
        )

    def target(self, centres: Indices = ALL) -> Tensor:
        """K_d, the generator applied to each centre's kernel at each sample, (N, centres)."""
        points = self.states[centres]
        return self._fill(
            len(points),
            lambda rows: self.kernel.generator(
                self.states[rows], self.derivatives[rows], points, self.diffusion
            ),
        )

    def _fill(self, columns: int, block: Callable[[slice], Tensor]) -> Tensor:
        matrix = self.states.new_empty(len(self.states), columns)
        height = max(1, _BLOCK // columns)
        for first in range(0, len(matrix), height):
            rows = slice(first, first + height)
            matrix[rows] = block(rows)
        return matrix


class FactorisedRegression(NamedTuple):
    """A factorised estimator with k centres.

    Attributes:
        centres: Which samples they are.
        regress: Maps values at the samples (N, c) to coefficients (k, c); the paper's K_gamma^-1.
        generator: The paper's A, shape (k, k).
    """

    centres: Indices
    regress: Callable[[Tensor], Tensor]
    generator: Tensor


class Estimator(ABC):
    """A way to estimate the generator from a `RegressionProblem`."""

    # How many (N, centres) matrices a fit and a solve hold at their peak.
    _MATRICES: ClassVar[float]

    @abstractmethod
    def fit(self, design: RegressionProblem) -> FactorisedRegression:
        """Factorises the regression once, for every later right-hand side."""

    def memory(self, samples: int) -> float:
        """Roughly the most bytes that fitting and solving will need."""
        return 8 * self._MATRICES * samples**2


@record("KernelRidge")
@dataclass(frozen=True)
class KernelRidge(Estimator):
    """Kernel ridge regression, ``A = K_gamma^-1 K_d``: Algorithm 1 as printed.

    Examples:
        >>> model = OperatorModel.fit(*samples, estimator=KernelRidge())
    """

    _MATRICES = 4.5

    def fit(self, design: RegressionProblem) -> FactorisedRegression:
        factor = shifted_cholesky(design.gram(), design.penalty)  # Algorithm 1, "Gram".
        target = design.target()  # Algorithm 1, "target".
        generator = _solve(factor, target, out=target)  # Algorithm 1, "dynamics".
        return FactorisedRegression(ALL, lambda values: _solve(factor, values), generator)


@dataclass(frozen=True)
class _LowRank(Estimator):
    rank: int

    def __post_init__(self) -> None:
        if not isinstance(self.rank, Integral) or self.rank < 1:
            raise ValueError(f"rank must be a whole number, at least 1; got {self.rank!r}.")


@record("PrincipalComponents")
@dataclass(frozen=True)
class PrincipalComponents(_LowRank):
    """Ridge regression on the ``rank`` leading principal components of the inputs.

    With ``K_Z = V S V'``, ``K_gamma^-1`` becomes ``V_r (S_r + N gamma)^-1 V_r'``.

    Examples:
        >>> model = OperatorModel.fit(*samples, estimator=PrincipalComponents(20))
    """

    _MATRICES = 6

    def fit(self, design: RegressionProblem) -> FactorisedRegression:
        spectrum, vectors = torch.linalg.eigh(design.gram())
        spectrum, vectors = spectrum[-self.rank :].clamp(min=0), vectors[:, -self.rank :].clone()

        def regress(values: Tensor) -> Tensor:
            return vectors @ (vectors.T @ values / (spectrum + design.penalty)[:, None])

        return FactorisedRegression(ALL, regress, regress(design.target()))


@record("ReducedRank")
@dataclass(frozen=True)
class ReducedRank(_LowRank):
    """The generator of rank at most ``rank`` with the least regularised risk.

    It is kernel ridge followed by a projection onto the observables that it predicts best,
    in the RKHS norm on the span of the samples' kernels. Rewards are regressed at full rank.

    Examples:
        >>> model = OperatorModel.fit(*samples, estimator=ReducedRank(5))
    """

    _MATRICES = 10

    def fit(self, design: RegressionProblem) -> FactorisedRegression:
        factor = shifted_cholesky(design.gram(), design.penalty)
        # K_S = R R', so the columns of R^-T are orthonormal observables.
        root = shifted_cholesky(design.state_gram(), 1e-13 * len(design.states))
        target = torch.linalg.solve_triangular(root.T, design.target(), upper=True, left=False)
        weights = _solve(factor, target)
        explained = target.T @ (target - design.penalty * weights)  # Y' K_Z K_gamma^-1 Y.
        best = torch.linalg.eigh(explained).eigenvectors[:, -self.rank :]
        generator = (weights @ best) @ (root @ best).T
        return FactorisedRegression(ALL, lambda values: _solve(factor, values), generator)


@record("Nystrom")
@dataclass(frozen=True)
class Nystrom(_LowRank):
    """Kernel ridge on at most ``rank`` centres, chosen by pivoted Cholesky of K_Z.

    The only estimator that forms no N x N matrix: it takes ``O(N rank^2)`` operations.

    Examples:
        >>> model = OperatorModel.fit(*samples, estimator=Nystrom(20))
    """

    _MATRICES = 6

    def fit(self, design: RegressionProblem) -> FactorisedRegression:
        diagonal = 1 + design.actions.square().sum(1)
        centres, features = pivoted_cholesky(design.gram, diagonal, self.rank)
        factor = shifted_cholesky(features.T @ features, design.penalty)
        root = features[centres].T

        def regress(values: Tensor) -> Tensor:
            weights = _solve(factor, features.T @ values)
            return torch.linalg.solve_triangular(root, weights, upper=True)

        return FactorisedRegression(centres, regress, regress(design.target(centres)))

    def memory(self, samples: int) -> float:
        return 8 * self._MATRICES * samples * min(self.rank, samples)


def shifted_cholesky(matrix: Tensor, shift: float) -> Tensor:
    """The lower Cholesky factor of ``matrix + shift * I``, which overwrites ``matrix``."""
    matrix.diagonal().add_(shift)
    factor = matrix.T  # The same symmetric matrix, in the column order that LAPACK works in.
    try:
        return torch.linalg.cholesky(factor, out=factor)
    except torch.linalg.LinAlgError as error:
        raise ValueError(
            "The Gram matrix is singular to working precision. Raise `ridge`, or rescale the "
            "actions to be of order one."
        ) from error


def _solve(factor: Tensor, values: Tensor, out: Tensor | None = None) -> Tensor:
    # Unlike torch.cholesky_solve, two triangular solves do not copy the factor on every call.
    halfway = torch.linalg.solve_triangular(factor, values, upper=False, out=out)
    return torch.linalg.solve_triangular(factor.T, halfway, upper=True, out=out)

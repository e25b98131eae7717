"""What the recursion needs of a world model, however its generator was regressed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .kernels import Kernel
from .validation import Array, as_matrix


class Generator(ABC):
    """``A + (a - origin) . B`` on k basis functions, from N samples; large, and never saved.

    Coefficients are columns, so every method handles c functions at once.

    Attributes:
        centres: The states whose kernels span the value.
        basis: K_S, which turns coefficients into values at the samples, shape (N, k).
        regress: K_gamma^-1, which turns values at the samples (N, c) into coefficients (k, c).
        A: The generator's autonomous part, shape (k, k).
        origin: The action under which the generator is A, shape (m,). The paper's is zero.
        has_constant: Whether the last basis function is the constant, after the centres' kernels.
    """

    centres: Tensor
    basis: Tensor
    regress: Callable[[Tensor], Tensor]
    A: Tensor
    origin: Tensor
    has_constant = False
    _propagator: tuple[tuple[float, float], Tensor, Tensor] | None = None

    @abstractmethod
    def B(self, value: Tensor) -> Tensor:
        """The costate's coefficients, (k, m), from the value's, (k, 1)."""

    @abstractmethod
    def under(self, actions: Tensor, functions: Tensor) -> Tensor:
        """``(A + P^pi B) functions``, given the policy's actions at the samples."""

    def propagator(self, discount_rate: float, step: float) -> Callable[[Tensor], Tensor]:
        """Applies ``M = (I + step (rho I - A))^-1``, factorised once for all rewards."""
        if self._propagator is None or self._propagator[0] != (discount_rate, step):
            self._propagator = None  # Frees the old factor before the new one is allocated.
            matrix = torch.mul(self.A, -step, out=torch.empty_like(self.A).T)
            matrix.diagonal().add_(1 + step * discount_rate)
            pivots = matrix.new_empty(len(matrix), dtype=torch.int32)
            torch.linalg.lu_factor(matrix, out=(matrix, pivots))
            self._propagator = (discount_rate, step), matrix, pivots
        _, factor, pivots = self._propagator
        return lambda value: torch.linalg.lu_solve(factor, pivots, value)


class WorldModel(ABC):
    """Samples and settings, from which a `Generator` is built when it is first needed.

    Attributes:
        states: Shape (N, d).
        kernel: The state kernel k_S.
        ridge: The paper's gamma.
        diffusion: The paper's epsilon; or one for each column.
    """

    states: Tensor
    kernel: Kernel
    ridge: float
    diffusion: float | tuple[float, ...]
    if TYPE_CHECKING:  # Each subclass caches its own.

        @property
        def operators(self) -> Generator: ...

    @property
    def can_end(self) -> bool:
        """Whether the process may be killed, so that its generator does not annul constants."""
        return False

    @abstractmethod
    def basis_at(self, states: Tensor, centres: Tensor) -> Tensor:
        """The paper's ``k_S(s)``: each basis function at states (n, d), shape (n, k)."""

    def as_states(self, states: Array) -> Tensor:
        """Checks states given by a caller, and returns them as a tensor (n, d)."""
        return as_matrix(states, "states", None, self.states.shape[1]).to(self.states.device)

"""Stationary kernels, with the derivatives that the generator needs.

Each is ``k(x, y) = f(q)`` with ``q = sum(((x - y) / length_scale)^2)``. With
``u = (x - y) / length_scale^2``, its gradient in ``x`` is ``2 f'(q) u`` and its Laplacian is
``2 f'(q) sum(length_scale^-2) + 4 f''(q) |u|^2``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..records import record

# With z = sqrt(2 nu q), the j-th derivative of f is (-nu)^j * polynomial(z) * exp(-z).
# These are the polynomials for j = 0, 1, 2, constant term first.
_MATERN = {
    2.5: ((1, 1, 1 / 3), (1 / 3, 1 / 3), (1 / 3,)),
    3.5: ((1, 1, 2 / 5, 1 / 15), (1 / 5, 1 / 5, 1 / 15), (1 / 15, 1 / 15)),
}


def _squared_distances(x: Tensor, y: Tensor, scale: Tensor) -> Tensor:
    # Centred first, or a large offset in the data would cancel all the digits.
    centre = y[:1]
    x, y = (x - centre) / scale, (y - centre) / scale
    return ((x * x).sum(1, keepdim=True) + (y * y).sum(1) - (2 * x) @ y.T).clamp(min=0.0)


@dataclass(frozen=True)
class Kernel(ABC):
    """A kernel that depends only on the scaled distance between two states.

    Attributes:
        length_scale: The paper's sigma, in the states' units; one number, or one per column.
    """

    length_scale: float | Sequence[float]

    def __post_init__(self) -> None:
        scale = np.asarray(self.length_scale, dtype=np.float64).copy()
        if scale.ndim > 1 or scale.size == 0 or not (np.isfinite(scale) & (scale > 0)).all():
            raise ValueError(
                "length_scale must be a positive number, or one for each state column; "
                f"got {self.length_scale!r}."
            )
        plain = tuple(scale.tolist()) if scale.ndim else float(scale)
        vars(self).update(length_scale=plain, _scale=torch.from_numpy(scale.reshape(-1)))

    @abstractmethod
    def profile(self, squared: Tensor, order: int = 0) -> Tensor:
        """``f(q)``, or its first or second derivative."""

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """``k(x_i, y_j)`` for x (n, d) and y (k, d), shape (n, k)."""
        return self.profile(_squared_distances(x, y, self._widths(x)))

    def generator(
        self, x: Tensor, velocities: Tensor, y: Tensor, diffusion: float | Tensor
    ) -> Tensor:
        """``<velocity_i, grad k(x_i, y_j)> + diffusion * laplacian k(x_i, y_j)``.

        This is Algorithm 1, "target". Derivatives are in the first argument.

        Args:
            x: Sampled states, shape (n, d).
            velocities: Their time derivatives, shape (n, d).
            y: Kernel centres, shape (k, d).
            diffusion: The paper's epsilon; or one for each column, shape (d,).

        Returns:
            Shape (n, k).
        """
        scale = self._widths(x).expand(x.shape[1])
        squared, shares = _squared_distances(x, y, scale), torch.ones_like(scale)
        if isinstance(diffusion, Tensor):
            shares, diffusion = diffusion, 1.0
        heading = velocities / scale**2
        along = (heading * (x - y[:1])).sum(1, keepdim=True) - heading @ (y - y[:1]).T
        first = 2 * self.profile(squared, 1) * (along + diffusion * (shares * scale**-2).sum())
        across = _squared_distances(x, y, scale**2 / shares.sqrt())
        return first + 4 * diffusion * self.profile(squared, 2) * across

    def _widths(self, like: Tensor) -> Tensor:
        return vars(self)["_scale"].to(like.device)


@record("SquaredExponential")
@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """``k(x, y) = exp(-q / 2)``, the paper's kernel.

    Examples:
        >>> model = OperatorModel.fit(*samples, kernel=SquaredExponential(10))
    """

    def profile(self, squared: Tensor, order: int = 0) -> Tensor:
        values = torch.exp(-0.5 * squared)
        return (-0.5) ** order * values if order else values


@record("Matern")
@dataclass(frozen=True)
class Matern(Kernel):
    """The Matern kernel; for ``nu = 5/2``, ``(1 + z + z^2 / 3) exp(-z)`` with ``z = sqrt(5 q)``.

    Attributes:
        nu: The smoothness, 2.5 or 3.5. The Laplacian of a function in the RKHS needs ``nu > 2``.

    Examples:
        >>> model = OperatorModel.fit(*samples, kernel=Matern(10, nu=3.5))
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in _MATERN:
            raise ValueError(
                f"Matern needs nu=2.5 or nu=3.5, not {self.nu!r}: a rougher kernel has no "
                "Laplacian in its RKHS. For a smoother one use SquaredExponential."
            )

    def profile(self, squared: Tensor, order: int = 0) -> Tensor:
        # The floor keeps automatic derivatives of the root finite at zero distance.
        z = math.sqrt(2 * self.nu) * squared.clamp(min=1e-30).sqrt()
        *rest, leading = _MATERN[self.nu][order]
        polynomial: Tensor | float = leading
        for coefficient in reversed(rest):
            polynomial = polynomial * z + coefficient
        return (-self.nu) ** order * polynomial * torch.exp(-z)

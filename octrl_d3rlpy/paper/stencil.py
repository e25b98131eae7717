"""Algorithm 1's world model, regressed on finite differences of the kernel under several actions.

Each sample has 2 m successors, with each action in turn above and below an origin. On that design
the paper's features ``k_S(s, s_j) (1 + a . a_j)`` decouple: A is the regression of the successors'
mean, and each block of B that of a central difference.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from ..numerics.linalg import in_chunks
from ..records import record
from .generator import Generator, WorldModel
from .kernels import Kernel
from .regressors import shifted_cholesky

# Added to the normal equations, as a share of their trace: a guard against rounding.
_JITTER = 1e-13
# Samples whose kernels are evaluated at once: a budget, which keeps temporaries in cache.
_ROWS = 128


def mean_and_slopes(values: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Of values (2, m, N, c) at ``origin +- reach``: shapes (N, c) and (m, N, c)."""
    return values.mean((0, 1)), (values[0] - values[1]) / (2 * reach[:, None, None])


@record("StencilModel")
@dataclass(frozen=True, eq=False)
class StencilModel(WorldModel):
    """The generator on the span of some samples' kernels and the constant.

    Attributes:
        states: Shape (N, d). The first ``rank`` are the centres.
        successors: After ``dt``, under each action above and then below; shape (2, m, N, d).
        survival: The chance that the episode goes on there, shape (2, m, N, 1).
        origin: The action at the stencil's middle, shape (m,).
        reach: How far each action lies from it, shape (m,).
        dt: The time between logged rows.
        kernel: The state kernel k_S.
        ridge: The paper's gamma.
        diffusion: The paper's epsilon, for each column.
        rank: The number of centres.
    """

    states: Tensor = field(repr=False)
    successors: Tensor = field(repr=False)
    survival: Tensor = field(repr=False)
    origin: Tensor
    reach: Tensor
    dt: float
    kernel: Kernel
    ridge: float
    diffusion: tuple[float, ...]
    rank: int

    @cached_property
    def operators(self) -> "StencilOperators":
        """The factorised matrices, shared by every reward solved on this model."""
        return StencilOperators(self)

    @property
    def can_end(self) -> bool:
        return bool((self.survival < 1).any())

    def __post_init__(self) -> None:
        # Made now rather than on first use, which might be in the middle of an export.
        vars(self)["_box"] = tuple(self.states.aminmax(dim=0))

    def basis_at(self, states: Tensor, centres: Tensor) -> Tensor:
        """Beyond the samples' range, where a kernel fades, it is held at its value on the edge."""
        low, high = vars(self)["_box"]
        return _with_constant(self.kernel(states.maximum(low).minimum(high), centres), 1.0)


class StencilOperators(Generator):
    """The matrices of a `StencilModel`."""

    has_constant = True

    def __init__(self, model: StencilModel) -> None:
        states, kernel, self.origin = model.states, model.kernel, model.origin
        centres = self.centres = states[: model.rank]
        diffusion = states.new_tensor(model.diffusion)

        def basis(points: Tensor) -> Tensor:
            return in_chunks(lambda s: _with_constant(kernel(s, centres), 1.0), points, rows=_ROWS)

        def laplacian(points: Tensor) -> Tensor:
            return _with_constant(kernel.generator(points, 0 * points, centres, diffusion), 0.0)

        # Algorithm 1, "Gram", restricted to the centres. The constant is not penalised.
        self.basis = basis(states)
        normal = self.basis.T @ self.basis
        normal[:-1, :-1] += len(states) * model.ridge * self.basis[: model.rank, :-1]
        factor = shifted_cholesky(normal, _JITTER * float(normal.trace()))
        self.regress = partial(torch.mm, torch.cholesky_solve(self.basis.T, factor).contiguous())
        # Algorithm 1, "target" and "dynamics".
        arrivals = basis(model.successors.flatten(0, 2)).unflatten(0, model.successors.shape[:3])
        mean, slopes = mean_and_slopes(arrivals.mul_(model.survival), model.reach)
        spread = in_chunks(laplacian, states, rows=_ROWS)
        self.A = self.regress((mean - self.basis) / model.dt + spread)
        self._blocks = torch.stack([self.regress(slope) / model.dt for slope in slopes])

    def B(self, value: Tensor) -> Tensor:
        return (self._blocks @ value[:, 0]).T

    def under(self, actions: Tensor, functions: Tensor) -> Tensor:
        costates = self.basis @ (self._blocks @ functions)
        steered = ((actions - self.origin).T[:, :, None] * costates).sum(0)
        return self.A @ functions + self.regress(steered)


def _with_constant(columns: Tensor, value: float) -> Tensor:
    return torch.cat([columns, torch.full_like(columns[:, :1], value)], 1)

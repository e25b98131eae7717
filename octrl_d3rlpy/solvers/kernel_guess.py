"""The settings of the paper's recursion, and a first guess at them from the plant alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..numerics.sampling import farthest_points
from ..paper.controller import KERNELS
from ..paper.kernels import Kernel
from ..paper.posing import centres_first
from ..paper.regressors import shifted_cholesky
from ..paper.validation import free_memory, per_column, require_known
from ..problem.coarse import choose_stride
from ..problem.control_problem import ControlProblem
from .placement import resolution, scatter_nodes

# The most centres: a budget, at which a solve takes about half a second.
_RANK = 400
# The most centres along one dimension of the states' manifold. More resolve nothing further.
_RANK_PER_DIMENSION = 60
# Samples for each centre: enough to hold each kernel down on every side.
_OVERSAMPLING = 5
# Matrices of samples by centres that a search holds at its peak, for each action and one more.
_MATRICES = 6
# The share of a sample's kernel, in squared RKHS norm, that the centres' span may miss. Narrower
# kernels ripple between their centres, and wider ones lose digits.
_HELD_OUT_ERROR = 1e-4
# The widths that are tried for that, in gaps between centres.
_WIDTHS = np.geomspace(1, 16, 9)
# Added to the centres' Gram matrix: a guard against rounding.
_JITTER = 1e-10
# The first diffusion, as a share of speed times the gap between centres. Upwinding would add 0.5.
_VISCOSITY = 0.03
# The most IMEX steps: the paper's own k_max.
_MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class KernelSettings:
    """In the paper's units, under the names of a fit's ``choices``.

    Attributes:
        kernel: A key of `KERNELS`.
        rank: The number of centres.
        length_scale: The paper's sigma, for each column.
        ridge: The paper's gamma.
        diffusion: The paper's epsilon, for each column.
        stencil: How far the actions are varied in the finite differences, in half-ranges.
        solver_step: The paper's Delta t.
        curvature: That of a `HeldCost`, for each action.
        max_iterations: The paper's k_max.
        tolerance: The paper's tol, on the span of the value's change; None for the default.
    """

    kernel: str
    rank: int
    length_scale: tuple[float, ...]
    ridge: float
    diffusion: tuple[float, ...]
    stencil: float
    solver_step: float
    curvature: tuple[float, ...]
    max_iterations: int
    tolerance: float | None

    @property
    def of_model(self) -> tuple[Kernel, float, tuple[float, ...], int, float]:
        """Those that decide the operators, as `Posing.model` takes them."""
        kernel = KERNELS[self.kernel](self.length_scale)
        return kernel, self.ridge, self.diffusion, self.rank, self.stencil

    def times(self, factors: Mapping[str, float]) -> Self:
        products = {name: np.multiply(getattr(self, name), by) for name, by in factors.items()}
        changes: dict[str, Any] = {
            name: tuple(new.tolist()) if new.ndim else float(new) for name, new in products.items()
        }
        return replace(self, **changes)


def place_samples(problem: ControlProblem, rank: int | None) -> tuple[Tensor, int]:
    """States that cover the logged ones evenly, and how many of them can be centres."""
    plant = problem.plant
    rank = rank or min(_RANK, _RANK_PER_DIMENSION**plant.dimension)
    needed = 8 * _MATRICES * (1 + len(problem.bounds[0])) * _OVERSAMPLING * rank**2
    if needed > free_memory(plant.device):
        raise ValueError(f"rank={rank:,} needs about {needed / 1e9:,.1f} GB of memory. Lower rank.")
    samples = scatter_nodes(plant, _OVERSAMPLING * rank).states
    return samples, len(farthest_points(plant.normaliser.normalise(samples), rank))


def first_guess(
    problem: ControlProblem, dt: float, samples: Tensor, rank: int, given: Mapping[str, Any]
) -> KernelSettings:
    """Whatever is given is kept."""
    plant, name = problem.plant, given.get("kernel", "matern52")
    require_known("kernel", name, KERNELS)
    radius = plant.normaliser.radius
    unit = per_column(given.get("length_scale", 1.0), "length_scale", samples)
    unit = unit if "length_scale" in given else radius / resolution(plant)
    states = centres_first(samples, unit, rank)
    x = (states[:rank] - states[0]) / unit
    cell = unit * (float(torch.cdist(x, x).kthvalue(min(2, rank)).values.median()) or 1.0)

    for widths in [unit] if "length_scale" in given else (width * cell for width in _WIDTHS):
        error = _held_out_error(KERNELS[name](widths.tolist()), states, rank)
        if error < _HELD_OUT_ERROR:
            break
    speed = (plant.step_sizes * radius / cell).norm()  # In gaps a row.
    noise = plant.process_noise.diagonal() * radius**2 / 2
    diffusion = (noise + _VISCOSITY * speed * cell**2) * plant.moving / dt
    if "diffusion" in given:
        diffusion = per_column(given["diffusion"], "diffusion", samples)
    step, actions = given.get("solver_step", choose_stride(problem) * dt), len(problem.bounds[0])
    return KernelSettings(
        kernel=name,
        rank=rank,
        length_scale=tuple(widths.tolist()),
        ridge=given.get("ridge", max(error, _JITTER) / rank),
        diffusion=tuple(diffusion.tolist()),
        # Von Neumann: an explicit step of h rows along a push b needs a diffusion of h b^2 / 2.
        # The mean over this stencil has just that, along each action's own direction.
        stencil=(actions * step / dt) ** 0.5,
        solver_step=step,
        curvature=(0.0,) * actions,
        max_iterations=given.get("max_iterations", _MAX_ITERATIONS),
        tolerance=given.get("tolerance"),
    )


def _held_out_error(kernel: Kernel, states: Tensor, rank: int) -> float:
    """The mean squared distance from a sample's kernel to the span of the centres'."""
    centres, others = states[:rank], states[min(rank, len(states) - 1) :: _OVERSAMPLING]
    factor = shifted_cholesky(kernel(centres, centres), _JITTER)
    within = torch.linalg.solve_triangular(factor, kernel(centres, others), upper=False)
    return 1 - float(within.square().sum(0).mean())

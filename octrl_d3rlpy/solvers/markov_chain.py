"""The plant as a controlled Markov chain on nodes: a semi-Lagrangian discretisation.

It is reward-free, so one chain serves every reward on a plant.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.interpolation import Nodes
from ..numerics.linalg import in_chunks
from ..problem.control_problem import ControlProblem
from .action_grid import ActionGrid, ActionList

#: The most levels of the action grid along each action, by the number of actions: a budget.
MAX_LEVELS = {1: 9, 2: 5, 3: 3}
# The most state and action dimensions, together, whose nodes are fine enough for over three levels.
_FINE_GRID_SIZE = 4
# An action is repeated until full action moves the state this many node spacings. Over less,
# interpolation blurs the actions together. Set on Pendulum.
_EFFECT_SPACINGS = 2
# The repeat ends sooner if the drift alone moves the state this many spacings. Set on Pendulum.
_DRIFT_SPACINGS = 16
# The most steps for which an action is repeated, each a pass through the model. Set on Pendulum.
_MAX_REPEAT = 32
# Node spacings of full action's effect in a step, for each level of the action grid on either side
# of its middle. Set on Pendulum.
_SPACINGS_PER_LEVEL = 3
# One node in this many gives the median effect and drift: a budget.
_PROBE_STRIDE = 20
# Spacings from the nearest node at which a successor begins to pay for leaving the data.
_PENALTY_START = 2
# Spacings from the nearest node at which it has left them, and pays a whole unit of penalty.
_PENALTY_FULL = 6
# About the variance by which interpolation already spreads a step, in squared node spacings. Only
# the process noise beyond it is added.
_NUMERICAL_DIFFUSION = 0.2


@dataclass(frozen=True)
class MarkovChain:
    """Where each of j actions takes each of n nodes.

    Attributes:
        nodes: The states.
        grid: The actions.
        action_repeat: For how many steps an action is held.
        next_states: Shape (j, n, d).
        transition_matrix: Reads nodal values at the next states; sparse, shape (j n, n).
        diffusion: Averages nodal values over the process noise; None if there is too little.
        penalty: The uncertainty penalty of each action at each node, shape (j, n).
    """

    nodes: Nodes
    grid: ActionGrid
    action_repeat: int
    next_states: Tensor
    transition_matrix: Tensor
    diffusion: Tensor | None
    penalty: Tensor

    @classmethod
    def build(cls, problem: ControlProblem, nodes: Nodes) -> Self:
        plant, uncertainty = problem.plant, problem.uncertainty
        repeat, levels = _resolution(problem, nodes)
        grid = _probes(problem, levels)
        states, actions = nodes.states, grid.at(nodes.states)[1]
        next_states = plant.step_under_each(states, grid.actions)
        for _ in range(repeat - 1):
            next_states = in_chunks(plant.step, next_states, actions)
        matrix, gaps = nodes.interpolation_matrix(next_states)
        penalty = uncertainty.variance_under_each(states, grid.actions)
        penalty += ((gaps - _PENALTY_START) / (_PENALTY_FULL - _PENALTY_START)).clamp(0, 1)
        penalty += in_chunks(uncertainty.ood_penalty, states).repeat(len(grid.actions))
        penalty += uncertainty.untried_penalty(states, grid.actions[:, None]).flatten()
        shape, noise = (len(grid.actions), len(nodes)), _diffusion(plant, nodes, repeat)
        next_states = next_states.unflatten(0, shape)
        return cls(nodes, grid, repeat, next_states, matrix, noise, penalty.view(shape))

    def __call__(self, values: Tensor) -> Tensor:
        """The expected value after each action at each node, shape (j, n)."""
        if self.diffusion is not None:
            values = (self.diffusion @ values).view(-1, len(values)).mean(0)
        return (self.transition_matrix @ values).view(-1, len(values))

    def closed_loop(self, mixture: list[tuple[Tensor, Tensor]]) -> LinearOperator:
        """The transition operator when each node takes some probes, each with a weight."""
        count, matrix = len(self.nodes), self.transition_matrix
        probes, shares = (torch.stack(part, 1) for part in zip(*mixture, strict=True))
        rows = probes * count + torch.arange(count, device=probes.device)[:, None]
        weights, columns = (
            part.view(len(matrix), -1)[rows] for part in (matrix.values(), matrix.col_indices())
        )
        moves = _operator(weights * shares[..., None], columns)
        return moves if self.diffusion is None else moves @ self._averaging

    @cached_property
    def _averaging(self) -> LinearOperator:
        assert self.diffusion is not None
        count, matrix = len(self.nodes), self.diffusion
        weights, columns = (
            part.view(len(matrix) // count, count, -1).transpose(0, 1)
            for part in (matrix.values(), matrix.col_indices())
        )
        return _operator(weights / weights.shape[1], columns)


def _operator(weights: Tensor, columns: Tensor) -> LinearOperator:
    """A sparse square matrix, from the same number of entries for each row.

    It serves only a loose solve, for which float32 suffices.
    """
    count = len(weights)
    entries = (part.flatten().cpu().numpy() for part in (weights.float(), columns))
    ends = np.arange(count + 1, dtype=np.int32) * weights[0].numel()
    matrix = csr_array((*entries, ends), shape=(count, count), copy=True)
    matrix.eliminate_zeros()  # At a bound of the action, one of a node's two probes has no weight.
    return aslinearoperator(matrix)


def _probes(problem: ControlProblem, levels: int) -> ActionGrid:
    finite = problem.finite_actions
    return ActionGrid.over(*problem.bounds, levels) if finite is None else ActionList.of(finite)


def _resolution(problem: ControlProblem, nodes: Nodes) -> tuple[int, int]:
    """The action repeat, and the number of levels along each action."""
    states, actions = nodes.states[::_PROBE_STRIDE], _probes(problem, 3).actions
    size, is_finite = actions.shape[1], problem.finite_actions is not None
    arrivals = problem.plant.step_under_each(states, actions).unflatten(0, (len(actions), -1))
    middle = arrivals.mean(0) if is_finite else arrivals[len(actions) // 2]
    effect = float(((arrivals - middle) * nodes.scale).norm(dim=2).amax(0).median()) / nodes.spacing
    drift = float(((middle - states) * nodes.scale).norm(dim=1).median()) / nodes.spacing
    pace = max(effect / _EFFECT_SPACINGS, drift / _DRIFT_SPACINGS, 1e-12)
    most = MAX_LEVELS[size] if nodes.dimension + size <= _FINE_GRID_SIZE else 3
    levels = 1 + 2 * math.ceil(effect / _SPACINGS_PER_LEVEL)
    return max(1, min(round(1 / pace), _MAX_REPEAT)), max(3, min(levels, most))


def _diffusion(plant: PlantModel, nodes: Nodes, repeat: int) -> Tensor | None:
    """The paper's ``epsilon Laplacian``, as the mean over sigma points of the process noise."""
    to_nodes = plant.normaliser.radius * nodes.scale
    variances, axes = torch.linalg.eigh(repeat * plant.process_noise * to_nodes * to_nodes[:, None])
    excess = variances - _NUMERICAL_DIFFUSION * nodes.spacing**2
    if not (wide := excess > 0).any():
        return None
    offsets = (axes[:, wide] * (wide.sum() * excess[wide]).sqrt()).T / nodes.scale
    sigma_points = nodes.states + torch.cat([offsets, -offsets])[:, None]
    return nodes.interpolation_matrix(sigma_points.flatten(0, 1))[0]

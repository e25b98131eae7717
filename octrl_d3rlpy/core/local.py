"""The HJB equation in the local basis, for state spaces of up to about four dimensions."""

import itertools
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .costs import ActionCost
from .imex import Solution, imex
from .nodes import Nodes
from .probes import axis_probes, costate, hamiltonian
from .records import record
from .settings import Settings
from .simulate import in_chunks
from .world import World

_MAX_STRIDE = 32
_MAX_CORNER_ACTIONS = 3
_TOLERANCE = 1e-4
_MAX_ITERATIONS = 5000


@dataclass(frozen=True)
class Operator:
    """The reward-free generator on the nodes: where each probe action takes each node.

    Attributes:
        nodes: The basis.
        actions: The probes, shape (j, m): `axis_probes` over the whole range, then its corners.
        stride: For how many steps a probe is held.
        arrivals: Shape (j, n, d).
        transfer: Reads nodal values at the arrivals; sparse, shape (j n, n).
        diffusion: Averages nodal values over the process noise; None if there is too little.
        doubt: What pessimism charges for each probe at each node, shape (j, n).
    """

    nodes: Nodes
    actions: Tensor
    stride: int
    arrivals: Tensor
    transfer: Tensor
    diffusion: Tensor | None
    doubt: Tensor

    @classmethod
    def build(cls, world: World, nodes: Nodes) -> Self:
        (low, high), states = world.bounds, nodes.states
        actions = axis_probes((low + high)[None] / 2, (high - low) / 2)[:, 0]
        if 1 < len(low) <= _MAX_CORNER_ACTIONS:
            corners = itertools.product(*zip(low.tolist(), high.tolist(), strict=True))
            actions = torch.cat([actions, low.new_tensor(list(corners))])
        arrivals = departures = states.repeat(len(actions), 1)
        held, stride = actions.repeat_interleave(len(states), 0), _stride(world, nodes, actions)
        for _ in range(stride):
            arrivals = in_chunks(world.step, arrivals, held)
        transfer, gaps = nodes.weights(arrivals)
        # An arrival far from every node has left the data, whatever the nearest node is worth.
        doubt = in_chunks(world.doubt, departures, held) + ((gaps - 2) / 4).clamp(0, 1)
        shape = (len(actions), len(states))
        noise = _diffusion(world, nodes, stride)
        return cls(
            nodes, actions, stride, arrivals.unflatten(0, shape), transfer, noise, doubt.view(shape)
        )

    def __call__(self, values: Tensor) -> Tensor:
        """The expected value after each probe at each node, shape (j, n)."""
        if self.diffusion is not None:
            values = (self.diffusion @ values).view(-1, len(values)).mean(0)
        return (self.transfer @ values).view(len(self.actions), -1)


def _stride(world: World, nodes: Nodes, actions: Tensor) -> int:
    """Holds a probe until its effect spans about one spacing, unless the drift runs too far."""
    states = nodes.states[::20]
    arrivals = torch.stack([world.step(states, a.expand(len(states), -1)) for a in actions])
    effect = ((arrivals - arrivals[0]) * nodes.scale).norm(dim=2).amax(0).median()
    drift = ((arrivals[0] - states) * nodes.scale).norm(dim=1).median()
    return max(1, min(round(nodes.spacing / float(max(effect, drift / 8, 1e-12))), _MAX_STRIDE))


def _diffusion(world: World, nodes: Nodes, stride: int) -> Tensor | None:
    """The paper's ``epsilon Laplacian``, as the mean over sigma points of the process noise."""
    to_nodes = world.frame.radius * nodes.scale
    variances, axes = torch.linalg.eigh(stride * world.process_noise * to_nodes * to_nodes[:, None])
    # Interpolation already spreads each step about this much.
    excess = variances - 0.2 * nodes.spacing**2
    if not (wide := excess > 0).any():
        return None
    kicks = (axes[:, wide] * (wide.sum() * excess[wide]).sqrt()).T / nodes.scale
    return nodes.weights((nodes.states + torch.cat([kicks, -kicks])[:, None]).flatten(0, 1))[0]


@record
@dataclass(frozen=True)
class LocalSolution:
    """The value, costate and curvature at the nodes.

    Attributes:
        nodes: The basis.
        values: Shape (n, 1).
        responses: The costate beside the curvature, shape (n, 2 m).
        cost: Turns them into an action.
        solution: How the recursion ended.
    """

    nodes: Nodes
    values: Tensor
    responses: Tensor
    cost: ActionCost
    solution: Solution

    def act(self, states: Tensor) -> Tensor:
        size = self.responses.shape[1] // 2
        both = self.nodes.read(states, self.responses)
        return self.cost.maximiser(both[:, :size], states, both[:, size:])

    def value(self, states: Tensor) -> Tensor:
        return self.nodes.read(states, self.values)[:, 0]


def solve_local(world: World, operator: Operator, s: Settings, price: float) -> LocalSolution:
    """Integrates the HJB flow on the nodes to its steady state.

    Args:
        world: Gives the reward, the action cost and the terminal states.
        operator: The generator.
        s: The discount and the solver's limits.
        price: What one unit of doubt costs in each step.
    """
    states, stride, (low, high) = operator.nodes.states, operator.stride, world.bounds
    centre, width = (low + high) / 2, (high - low) / 2
    discount, duration = s.gamma**stride, sum(s.gamma**t for t in range(stride))
    arrivals, shape = operator.arrivals.flatten(0, 1), operator.doubt.shape
    # The state reward along a stride, by the trapezoid rule.
    late = (stride - 1 + 2 * world.reward_model.on_arrival) / (2 * stride)
    running = (1 - late) * in_chunks(world.state_reward, states) - price * operator.doubt
    if late:
        running = running + late * in_chunks(world.state_reward, arrivals).view(shape)
    hazard = in_chunks(world.hazard, arrivals).view(shape)
    running = running + world.ending_bonus / duration * hazard
    carry = discount / duration * (1 - hazard)
    probe_costs = torch.stack(
        [world.cost(a.expand(shape[1], -1), states) for a in operator.actions]
    )

    def outcomes(values: Tensor) -> Tensor:
        return torch.addcmul(running, carry, operator(values))

    def source(values: Tensor) -> Tensor:
        best = hamiltonian(world.cost, states, outcomes(values), centre, width, probe_costs)
        return duration * best - discount * values

    def span(change: Tensor) -> float:
        least, most = (float(end) for end in change.aminmax())
        if world.termination is not None:  # The ended episode is a node whose value never changes.
            least, most = min(least, 0), max(most, 0)
        return (most - least) / (duration * world.reward_span)

    # Only the discount is implicit: a step of 1 / discount is then the longest monotone one.
    step = min(s.solver_step or 1.0, 1.0) / discount
    values, solution = imex(
        lambda v: v / (1 + step * (1 - discount)),
        source,
        torch.zeros_like(states[:, 0]),
        step,
        size=span,
        tolerance=s.tolerance or _TOLERANCE,
        max_iterations=s.max_iterations or _MAX_ITERATIONS,
    )
    _, slope, curvature = costate(outcomes(values), centre, width)
    if world.termination is None and discount < 1:
        # What remains is the same change everywhere: sum its geometric series.
        values = values + (source(values) - (1 - discount) * values).median() / (1 - discount)
    responses = torch.cat([slope, curvature], 1)
    return LocalSolution(operator.nodes, values[:, None], responses, world.cost, solution)

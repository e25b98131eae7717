"""Where a solver puts its nodes: evenly over the data, or along the closed loop."""

import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.interpolation import Nodes, lattice_step
from ..numerics.sampling import Rng, Stream, grid_subsample
from ..plants.noisy_step import Simulator
from ..policies.greedy import epsilon_greedy
from ..problem.control_problem import ControlProblem
from ..simulation.rollout import RUNAWAY, StateFeedback, rollout

# Random points drawn for each node that is kept, so that the kept ones lie nearly on a grid.
_OVERSAMPLING = 5
# The most times more finely that a slow column is resolved than the fastest, at the others' cost.
_MAX_STRETCH = 2
# How far nodes along the closed loop stray from it, as a share of the radius of the data's support.
_TUBE_RADIUS = 0.25
# The standard deviation of the dither that spreads the runs, as a share of an action's range.
# Of a finite set, it is the share of the actions that are random.
_DITHER = 0.0375
# States kept for each simulated run: a budget. Fewer are less alike, and need more runs.
_STATES_PER_RUN = 8
# One kept state in this many is taken from anywhere in the data, to keep the policy sane where a
# disturbance may throw the system.
_ANYWHERE = 6
# The log may hold only a few starts, so each moves up to this share of the way to another state.
_BLEND = 0.15
# Steps: step t is kept with a weight of 1 / (t + this), since transients are short but matter.
_EARLY_STEPS = 5


def resolution(plant: PlantModel) -> Tensor:
    """By column. One that moves slowly needs finer steps, or interpolation smears its motion."""
    return (plant.step_sizes / plant.step_sizes.max()).pow(-0.5).clamp(max=_MAX_STRETCH)


def scatter_nodes(
    plant: PlantModel, count: int, visited: Tensor | None = None, reach: float = 1.0
) -> Nodes:
    """Covers the data evenly.

    Args:
        plant: Has the data.
        count: Of the nodes.
        visited: If given, half of the nodes go near these states.
        reach: Within the logged ranges, nodes lie up to this many radii of support from the data.
    """
    normaliser, rng = plant.normaliser, plant.rng(Stream.NODES)
    stretch = resolution(plant)
    strengths, axes = torch.linalg.eigh(normaliser.manifold.covariance)
    shape = (axes * (strengths / strengths[-1]).clamp(min=0).pow(0.5)).T

    def around(seeds: Tensor, radius: float, keep: int, reach: float = 1.0) -> Tensor:
        jitter = (2 * rng.uniform(_OVERSAMPLING * keep, seeds.shape[1]) - 1) @ shape
        cloud = rng.rows(seeds, len(jitter)) + reach * radius * jitter
        cloud = normaliser.project(normaliser.project(cloud))
        if reach > 1:
            cloud = normaliser.project(normaliser.project(cloud[cloud.abs().amax(1) < 1 + radius]))
        return cloud[grid_subsample(cloud * stretch, keep, plant.dimension)]

    radius = plant.coverage.squared_radius**0.5
    x = around(plant.coverage.landmarks, radius, count if visited is None else count // 2, reach)
    if visited is not None:
        x = torch.cat([x, around(normaliser.normalise(visited), _TUBE_RADIUS * radius, count // 2)])
    scale = stretch / normaliser.radius
    # On this lattice, a microcontroller holds the nodes exactly.
    step = lattice_step(float((x * stretch).abs().max()))
    points = (x * stretch / step).round() * step
    return Nodes(scale, -normaliser.centre * scale, points, plant.dimension)


def visited_states(
    problem: ControlProblem, policy: StateFeedback, horizon: int, count: int, rng: Rng
) -> Tensor:
    """States that a slightly disturbed closed loop passes through, early ones most often."""
    plant, (low, high) = problem.plant, problem.bounds
    normaliser, each = plant.normaliser, count // (2 * _STATES_PER_RUN)

    def dithered(_: int, states: Tensor) -> Tensor:
        if (finite := problem.finite_actions) is not None:
            return epsilon_greedy(policy(states), finite, _DITHER, rng)
        dither = rng.normal(len(states), len(low)) * (high - low) * _DITHER
        return (policy(states) + dither).clamp(low, high)

    starts = torch.cat([rng.rows(origin, each) for origin in (plant.starts, plant.sample.states)])
    blend = _BLEND * rng.uniform(len(starts), 1)
    x = normaliser.normalise(starts.lerp(rng.rows(plant.sample.states, len(starts)), blend))
    simulator = Simulator(plant, rng, noise_scale=rng.lognormal_scale(len(x)))
    starts = normaliser.denormalise(normaliser.project(x))
    runs = rollout(problem, dithered, starts, horizon, simulator.step)
    inside = normaliser.normalise(runs.states).abs().amax(2) < RUNAWAY
    weights = runs.alive * inside / (_EARLY_STEPS + torch.arange(horizon + 1).to(x)[:, None])
    # Weighted sampling without replacement, by the keys of Efraimidis and Spirakis (2006).
    keys = rng.uniform(*weights.shape).log() / weights.clamp(min=1e-12)
    visited = runs.states.flatten(0, 1)[keys.flatten().topk(count - count // _ANYWHERE).indices]
    return rng.rows(torch.cat([visited, rng.rows(plant.landmarks, count // _ANYWHERE)]), count)

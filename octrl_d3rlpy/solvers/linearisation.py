"""An equilibrium of the model (a trim point), and a linear-quadratic problem about it."""

import math

import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.batches import Array
from ..numerics.linalg import MAX_QUADRATIC_COLUMNS, NULL_VARIANCE, products, symmetric
from ..numerics.sampling import Stream
from ..numerics.surrogate import MAX_INPUTS, WELL_FITTED, valley_quadratic
from ..problem.control_problem import ControlProblem

# Logged states to try as the equilibrium, beside the landmarks: a budget.
_TRIM_ROWS = 2000
# A ridge on the squared gain, in (typical steps per half-range)^2. It keeps the holding action
# finite in a state where the action has no effect.
_TRIM_RIDGE = 1e-6
# Reward scales charged per squared standard deviation from the data's mean. Among states of equal
# reward, as under a reward for survival alone, the most central one then wins.
_CENTRALITY = 0.01
# Pairs of points in a cloud beyond those that the coefficients need, which steady the fit.
_SPARE_POINTS = 200
# How far the ridge of a reward that no quadratic fits is followed, in standard deviations of data.
_SHARPENING_RADIUS = 0.7
# The quadratic's RMS error, in reward scales, under which no such ridge is worth following.
_MAX_MISFIT = 0.005


def find_equilibrium(problem: ControlProblem) -> tuple[Tensor, Tensor]:
    """The best logged state that an action can nearly hold, normalised; and that action."""
    plant, (low, high) = problem.plant, problem.bounds
    normaliser, model = plant.normaliser, plant.dynamics.mean
    states = torch.cat([plant.landmarks, plant.sample.states[:_TRIM_ROWS]])
    x = normaliser.normalise(states)
    affine = model.affine(x)
    drift, gains = model.apply(affine, x.new_zeros(len(x), len(low))), affine[:, 1:]
    drift, gains = drift / plant.step_sizes, gains / plant.step_sizes
    normal = gains @ gains.mT + _TRIM_RIDGE * torch.eye(len(low)).to(x)
    u = -torch.linalg.solve(normal, gains @ drift[:, :, None])[:, :, 0]
    actions = (normaliser.action_centre + u * normaliser.action_radius).clamp(low, high)
    next_states = plant.step(states, actions)
    motion = ((normaliser.normalise(next_states) - x) / plant.step_sizes).square().mean(1)
    earned = problem.objective.reward(states, actions, states) / problem.objective.scale
    central = ((x - x.mean(0)) / x.std(0).clamp(min=1e-9)).square().mean(1)
    ending = plant.termination_probability(next_states)
    best = (earned - motion - ending - _CENTRALITY * central).argmax()
    return x[best], actions[best]


def _tangents(plant: PlantModel, x: Tensor) -> Tensor:
    """Rows that span the states' manifold at ``x``, each one standard deviation long."""
    manifold = plant.normaliser.manifold
    variances, axes = torch.linalg.eigh(manifold.covariance)
    root = (axes * variances.clamp(min=0).sqrt())[:, variances > NULL_VARIANCE * variances[-1]].T
    if not manifold.codimension:
        return root
    return torch.linalg.svd(manifold.normals(x) @ root.T).Vh[manifold.codimension :] @ root


def linearise(
    problem: ControlProblem, x: Tensor, action: Tensor, radius: float, sharpen: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Statistical linearisation: fits a linear step and a quadratic reward to a Gaussian cloud.

    Local coordinates are ``w = [z, 1, v]``, with ``z = (x' - x) @ tangent_map`` and
    ``a = action + v * action_radius``.

    Args:
        problem: The model and the reward.
        x: The cloud's centre, a normalised state.
        action: Its action.
        radius: Its size, in standard deviations of the data. If infinite, the logs are the cloud.
        sharpen: Whether to follow the ridge of a reward that no quadratic fits on the cloud.

    Returns:
        ``tangent_map``; F with ``[z', 1] = w F``; and C with reward ``-w C w'``.
    """
    plant, tangents = problem.plant, _tangents(problem.plant, x)
    normaliser, project = plant.normaliser, plant.normaliser.manifold.project
    tangent_map, k = torch.linalg.pinv(tangents), len(tangents)
    size = k + len(action)
    full = size <= 2 * MAX_QUADRATIC_COLUMNS
    points = _SPARE_POINTS + (size**2 if full else 4 * size)
    if math.isinf(radius):
        rows = plant.sample
        cloud, v = (
            normaliser.normalise(rows.states),
            (rows.actions - action) / normaliser.action_radius,
        )
    else:
        offsets = plant.rng(Stream.LINEARISATION).normal(points, size) * radius
        offsets = torch.cat([offsets, -offsets])
        cloud, v = project(project(x + offsets[:, :k] @ tangents)), offsets[:, k:] / 2
    states, actions = normaliser.denormalise(cloud), action + v * normaliser.action_radius
    next_states = plant.step(states, actions)
    w = torch.cat([(cloud - x) @ tangent_map, torch.ones_like(cloud[:, :1]), v], 1)
    arrivals = (normaliser.normalise(next_states) - x) @ tangent_map
    step = torch.linalg.solve(w.T @ w, w.T @ arrivals)
    terms = products(w) if full else torch.cat([w, w.square()], 1)
    gram = terms.T @ terms
    gram += torch.diag(1e-12 * gram.diagonal())
    costs = -problem.objective.reward(states, actions, next_states)
    fitted = torch.linalg.solve(gram, terms.T @ costs)
    misfit = (costs - terms @ fitted).var()
    blurred = misfit > WELL_FITTED * costs.var() + (_MAX_MISFIT * problem.objective.scale) ** 2
    if sharpen and blurred and size <= MAX_INPUTS:

        def exact(points: Array) -> Array:
            z, v = (_SHARPENING_RADIUS * x.new_tensor(points)).split([k, len(action)], 1)
            states = normaliser.denormalise(project(project(x + z @ tangents)))
            actions = action + v * normaliser.action_radius
            rewards = problem.objective.reward(states, actions, plant.step(states, actions))
            return -rewards.cpu().numpy()

        cost = x.new_tensor(valley_quadratic(exact, size, plant.summary.seed))
        cost[1:] /= _SHARPENING_RADIUS
        cost[:, 1:] /= _SHARPENING_RADIUS
        order = [*range(1, k + 1), 0, *range(k + 1, size + 1)]
        cost = cost[order][:, order]
    elif full:
        cost = symmetric(fitted, size + 1)
    else:
        cost = torch.diag(fitted[size + 1 :])
        cost[k] += fitted[: size + 1] / 2
        cost[:, k] += fitted[: size + 1] / 2
    return tangent_map, torch.cat([step, torch.eye(size + 1).to(x)[:, k : k + 1]], 1), cost

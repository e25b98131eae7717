"""A planner's cost: the objective, and the quadratic that is nearest to it."""

from dataclasses import replace

import numpy as np

from ..identification.state_space.scaling import normalised_rows
from ..numerics.batches import Array
from ..numerics.surrogate import MAX_INPUTS, WELL_FITTED, valley_quadratic
from ..runtime.scales import Scales
from ..runtime.stage_cost import StageCost
from .control_problem import ControlProblem
from .plain import plain_reward

# A quadratic is fitted on this many logged rows, and on this many random points for each of its
# terms, which reach this many times as far as the log.
_ROWS, _POINTS_PER_TERM, _REACH = 1500, 10, 1.5
# A known reward is that quadratic if it errs by under this many reward scales.
_EXACT = 1e-7
# A fitted reward with less curvature in the outputs than this has shown no peak.
_FLAT = 1e-4


def stage_cost(problem: ControlProblem, scales: Scales) -> StageCost:
    """It keeps the reward only if something tells that from the quadratic."""
    objective, reward = problem.objective, plain_reward(problem, scales.columns)
    cost = StageCost(scales, reward, objective.scale, np.zeros((0, 0)))
    random, rows = np.random.default_rng(0), normalised_rows(scales, problem.plant.sample[:_ROWS])
    low, high = scales.normalise_actions(problem.bounds_array)
    if error := objective.state_reward.error:  # A regression says nothing beyond the log.
        u = random.uniform(low, high, (len(rows), len(low)))
    else:
        count = _POINTS_PER_TERM * (rows.shape[1] + len(low) + 1) ** 2 + _ROWS
        rows = _REACH * np.abs(rows).max(0).clip(1) * random.uniform(-1, 1, (count, rows.shape[1]))
        u = random.uniform(low, high, (count, len(low)))
        # Mirrored, so that a symmetric cost keeps its optimum.
        rows, u = np.vstack([rows, -rows]), np.vstack([u, u])
    w = np.hstack([scales.outputs(rows), u])
    costs = cost.exact(w, rows)
    matrix, misfit = _quadratic_form(cost.terms(w, rows), costs)
    if misfit <= _EXACT + error / objective.scale:
        # A fitted slope cannot go on for ever, so it is planned with its ceiling.
        p = len(scales.columns.sensors)
        is_exact = not error or np.trace(matrix[:p, :p]) > _FLAT
        return replace(cost, matrix=matrix, reward=None if is_exact else reward)
    blurred = misfit**2 > WELL_FITTED * costs.var()
    return replace(cost, matrix=_valley(cost) if blurred and len(matrix) <= MAX_INPUTS else matrix)


def _quadratic_form(z: Array, costs: Array) -> tuple[Array, float]:
    """The matrix of the best one, and its RMS error."""
    upper = np.triu_indices(z.shape[1])
    design, matrix = z[:, upper[0]] * z[:, upper[1]], np.zeros((z.shape[1],) * 2)
    matrix[upper] = np.linalg.lstsq(design, costs, rcond=1e-9)[0]
    return (matrix + matrix.T) / 2, float(np.std(costs - design @ matrix[upper]))


def _valley(cost: StageCost) -> Array:
    """`valley_quadratic` in the cost's terms."""
    columns = cost.scales.columns
    size = len(columns.sensors) + len(columns.action)

    def exact(points: Array) -> Array:
        rows = np.zeros((len(points), len(columns.state)))
        rows[:, columns.exogenous] = points[:, size:]
        return cost.exact(points[:, :size], rows)

    matrix = valley_quadratic(exact, size + len(columns.exogenous), 0)
    order = [*range(1, size + 1), 0, *range(size + 1, len(matrix))]
    return matrix[np.ix_(order, order)]

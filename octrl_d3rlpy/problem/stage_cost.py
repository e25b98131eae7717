"""A planner's cost: the objective, and the quadratic that is nearest to it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..identification.state_space.scaling import normalised_rows
from ..numerics.batches import Array
from ..numerics.surrogate import MAX_INPUTS, WELL_FITTED, valley_quadratic
from ..runtime.scales import Scales
from ..runtime.stage_cost import StageCost
from ..signals.transitions import Transitions
from .control_problem import Problem
from .numpy_form import numpy_reward


@dataclass(frozen=True)
class StageCostOptions:
    """How the quadratic is fitted.

    Attributes:
        rows: Logged rows to fit on: a budget.
        points_per_term: Further random points for each of its terms, under a known reward.
        reach: How far those go, in times the log's extent: a plan may pass beyond the log.
        exact: Reward scales of error under which a known reward is that quadratic: rounding.
        flat: Curvature in the outputs, in reward scales, under which a fitted reward has no peak.
        well_fitted: The share of the cost's variance that a quadratic may leave, if no valley is
            to be sought.
        least_scale: In reward units; none, so that no choice depends on those.
    """

    rows: int = 1500
    points_per_term: int = 10
    reach: float = 1.5
    exact: float = 1e-7
    flat: float = 1e-4
    well_fitted: float = WELL_FITTED
    least_scale: float = 0.0


def stage_cost(
    problem: Problem[Any], scales: Scales, options: StageCostOptions | None = None
) -> StageCost:
    """It keeps the reward only if something tells that from the quadratic."""
    objective, reward = problem.objective, numpy_reward(problem, scales.columns)
    options = options or StageCostOptions()
    cost = StageCost(scales, reward, max(objective.scale, options.least_scale), np.zeros((0, 0)))
    random = np.random.default_rng(0)
    rows = normalised_rows(scales, problem.data.sample[: options.rows])
    low, high = scales.normalise_actions(problem.bounds_array)
    changes = rows[:, :0]
    if objective.uses_next:
        changes = _changes(scales, problem.data.sample[: options.rows])
        steps = np.sqrt((changes**2).mean(0))
        cost = replace(cost, steps=np.where(steps > 0, steps, 1.0))
        changes = changes / cost.steps
    if error := objective.state_reward.error:  # A regression says nothing beyond the log.
        u = random.uniform(low, high, (len(rows), len(low)))
        if cost.steps is not None:
            rows = scales.with_outputs(rows, scales.outputs(rows) + changes * cost.steps)
    else:
        size = rows.shape[1] + len(low) + changes.shape[1]
        count = options.points_per_term * (size + 1) ** 2 + options.rows
        reach = options.reach * np.abs(rows).max(0).clip(1)
        rows = reach * random.uniform(-1, 1, (count, rows.shape[1]))
        u = random.uniform(low, high, (count, len(low)))
        reach = options.reach * np.abs(changes).max(0)
        changes = reach * random.uniform(-1, 1, (count, len(reach)))
        # Mirrored, so that a symmetric cost keeps its optimum.
        rows, u, changes = (
            np.vstack([rows, -rows]),
            np.vstack([u, u]),
            np.vstack([changes, -changes]),
        )
    w = np.hstack([scales.outputs(rows), u, changes])
    costs = cost.exact(w, rows)
    matrix, misfit = _quadratic_form(cost.terms(w, rows), costs)
    if misfit <= options.exact + error / cost.scale:
        # A fitted slope cannot go on for ever, so it is planned with its ceiling.
        p = len(scales.columns.sensors)
        is_exact = not error or np.trace(matrix[:p, :p]) > options.flat
        return replace(cost, matrix=matrix, reward=None if is_exact else reward)
    blurred = misfit**2 > options.well_fitted * costs.var()
    return replace(cost, matrix=_valley(cost) if blurred and len(matrix) <= MAX_INPUTS else matrix)


def _changes(scales: Scales, logged: Transitions) -> Array:
    """Of the normalised outputs in each step."""
    before, after = (
        scales.normalise(scales.columns.restore(states).cpu().numpy())
        for states in (logged.states, logged.next_states)
    )
    return scales.outputs(scales.near(after, before) - before)


def _quadratic_form(z: Array, costs: Array) -> tuple[Array, float]:
    """The matrix of the best one, and its RMS error."""
    upper = np.triu_indices(z.shape[1])
    design, matrix = z[:, upper[0]] * z[:, upper[1]], np.zeros((z.shape[1],) * 2)
    matrix[upper] = np.linalg.lstsq(design, costs, rcond=1e-9)[0]
    return (matrix + matrix.T) / 2, float(np.std(costs - design @ matrix[upper]))


def _valley(cost: StageCost) -> Array:
    """`valley_quadratic` in the cost's terms."""
    columns = cost.scales.columns
    size = len(columns.sensors) * (1 if cost.steps is None else 2) + len(columns.action)

    def exact(points: Array) -> Array:
        rows = np.zeros((len(points), len(columns.state)))
        rows[:, columns.exogenous] = points[:, size:]
        return cost.exact(points[:, :size], rows)

    matrix = valley_quadratic(exact, size + len(columns.exogenous), 0)
    order = [*range(1, size + 1), 0, *range(size + 1, len(matrix))]
    return matrix[np.ix_(order, order)]

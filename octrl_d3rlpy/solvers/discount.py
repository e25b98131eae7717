"""Whether a discount looks far enough ahead for the task, and one that does."""

import torch

from ..identification.time_scales import TimeScales
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings, warn_of_discount
from .linearisation import find_equilibrium
from .lqr import convex_problem, policy_hessian, solve_riccati

# Rise times that a manoeuvre is taken to last. Set on Pendulum, whose swing-up takes about six.
_RISE_TIMES = 8
# The default discount is lengthened if a manoeuvre lasts more than this many of its horizons.
_DEFAULT_HORIZONS = 1.5
# It is also lengthened if its LQR costs this share more than a far-sighted one.
_DEFAULT_LOSS = 0.01
# A user's own discount draws a warning if a manoeuvre lasts more than this many of its horizons.
_GIVEN_HORIZONS = 3.0
# It also draws one if its LQR costs this share more than a far-sighted one.
_GIVEN_LOSS = 0.05
# The far-sighted LQR's horizon, and that over which costs are compared, in horizons of the other.
_LOOK_FURTHER = 20
# Excess cost, as a share of the far-sighted LQR's, under which a longer horizon is long enough.
_NEGLIGIBLE_LOSS = 0.003
# Reward scales added to the far-sighted LQR's cost, so that costs near zero count as equal.
_COST_FLOOR = 1e-3
# The longest horizon, in rows. It keeps that of an undiscounted problem finite.
_MAX_HORIZON = 1e5
# Logged rows on which a column is shuffled, to see whether the reward depends on it: a budget.
_SHUFFLED_ROWS = 500
# The mean change, in reward scales, above which the reward depends on the shuffled column.
_RELEVANT = 1e-3


@torch.no_grad()
def choose_discount(problem: ControlProblem, settings: Settings) -> float:
    """The default, lengthened as far as the task needs; or the user's own, with any warning."""
    gamma = settings.gamma
    if settings.may_lengthen:
        ratio, loss = _DEFAULT_HORIZONS, _DEFAULT_LOSS
    else:
        ratio, loss = _GIVEN_HORIZONS, _GIVEN_LOSS
    horizon = needed = 1 / max(1 - gamma, 1 / _MAX_HORIZON)
    if (manoeuvre := _RISE_TIMES * _rise_time(problem)) > ratio * horizon:
        needed = min(manoeuvre, _MAX_HORIZON)
    needed = _settling_horizon(problem, needed, loss)
    if needed == horizon:
        return gamma
    longer = 1 - float(f"{1 / needed:.1g}")
    if not settings.may_lengthen:
        warn_of_discount(gamma, longer)
    return longer if settings.may_lengthen else gamma


def _rise_time(problem: ControlProblem) -> float:
    """Of the slowest column that the reward depends on."""
    rows, objective = problem.plant.sample[:_SHUFFLED_ROWS], problem.objective
    times = TimeScales.of(problem.plant, problem.bounds).rise_times() * problem.plant.moving
    usual = objective.state_reward(rows.states, rows.actions)
    for column in times.argsort(descending=True).tolist():
        shuffled = rows.states.clone()
        shuffled[:, column] = shuffled[:, column].roll(1)
        change = (objective.state_reward(shuffled, rows.actions) - usual).abs().mean()
        if problem.plant.termination or change > _RELEVANT * objective.scale:
            return float(times[column])
    return 0.0


def _settling_horizon(problem: ControlProblem, horizon: float, most_loss: float) -> float:
    """A horizon from this one up that sees the slow modes of the regulated plant."""
    if problem.plant.termination or horizon * _LOOK_FURTHER > _MAX_HORIZON:
        return horizon  # A reward for survival has no curvature to go by.
    if problem.plant.normaliser.is_one_hot:
        return horizon  # Nor is there a regulator of choices.
    tangent_map, step, cost = convex_problem(problem, *find_equilibrium(problem))
    # Only deviations count, and only those that leave the constant columns as they are.
    k, constant = tangent_map.shape[1], torch.linalg.pinv(tangent_map)[:, ~problem.plant.moving]
    free = torch.linalg.svd(constant).U[:, constant.shape[1] :].T
    if not len(free):
        return horizon
    kept = torch.block_diag(free, cost.new_zeros(0, 1), torch.eye(len(cost) - k - 1).to(cost))
    step, cost = kept @ step[:, :k] @ free.T, kept @ cost @ kept.T

    def long_run_cost(rows: float) -> float:
        gain = solve_riccati(step, cost, 1 - 1 / rows, Settings(max_iterations=1))[1]
        return float(policy_hessian(step, cost, gain, 1 - 1 / (horizon * _LOOK_FURTHER)).trace())

    least = long_run_cost(horizon * _LOOK_FURTHER) + _COST_FLOOR
    if not long_run_cost(horizon) > (1 + most_loss) * least:
        return horizon
    longer = (horizon * factor for factor in (2, 5, 10))
    enough = (rows for rows in longer if long_run_cost(rows) < (1 + _NEGLIGIBLE_LOSS) * least)
    return next(enough, horizon * _LOOK_FURTHER)

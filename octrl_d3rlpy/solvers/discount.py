"""Whether a discount looks far enough ahead for the task, and one that does."""

import torch

from ..identification.time_scales import TimeScales
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings, warn_of_discount
from .linearisation import find_equilibrium
from .lqr import convex_problem, policy_hessian, solve_riccati

# A manoeuvre takes several of the plant's rise times: a pendulum's swing-up takes about six.
_RISE_TIMES = 8
# The default is lengthened if that is this many times its horizon, or if the LQR would lose this
# share to one that looks further. A user's own discount draws a warning from the second pair on.
_DEFAULT_SLACK, _GIVEN_SLACK = (1.5, 0.01), (3.0, 0.05)
# LQRs are compared over this many horizons, and one that loses under this share is long enough.
_FURTHER, _ENOUGH = 20, 0.003
_MAX_HORIZON = 1e5
# A column matters if shuffling it changes the reward by this many reward scales.
_ROWS, _RELEVANT = 500, 1e-3


@torch.no_grad()
def choose_discount(problem: ControlProblem, settings: Settings) -> float:
    """The default, lengthened as far as the task needs; or the user's own, with any warning."""
    gamma, (ratio, loss) = settings.gamma, _DEFAULT_SLACK if settings.may_lengthen else _GIVEN_SLACK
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
    rows, objective = problem.plant.sample[:_ROWS], problem.objective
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
    if problem.plant.termination or horizon * _FURTHER > _MAX_HORIZON:
        return horizon  # A reward for survival has no curvature to go by.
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
        return float(policy_hessian(step, cost, gain, 1 - 1 / (horizon * _FURTHER)).trace())

    least = long_run_cost(horizon * _FURTHER) + _RELEVANT
    if not long_run_cost(horizon) > (1 + most_loss) * least:
        return horizon
    longer = (horizon * factor for factor in (2, 5, 10))
    enough = (rows for rows in longer if long_run_cost(rows) < (1 + _ENOUGH) * least)
    return next(enough, horizon * _FURTHER)

"""A fixed policy's value in a kernel basis, by projected multi-step Bellman iteration."""

from dataclasses import replace

import torch
from torch import Tensor

from ..identification.normaliser import landmarks_of
from ..numerics.effort import budget
from ..numerics.iteration import Solution, fixed_point
from ..numerics.model_selection import FixedHyperparameters, TunedFit, fit_function
from ..numerics.network import single_precision
from ..numerics.ridge import NormalEquations, Regression
from ..numerics.sampling import Stream
from ..policies.kernel import KernelFunction
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.rollout import StateFeedback, rollout, stationary
from .placement import visited_states

#: The kernel's width, in spreads of its nodes. A wider one is smoother, and resolves less.
LENGTH_SCALE = 1.0
# The ridge of the kernel fit. Between and beyond the nodes a smaller one lets it swing wildly.
_RIDGE = 1e-3
# Nodes on which a finished policy's value is fitted: several for each basis function.
_CRITIC_NODES = 1_500
# The largest discount a step. Without some discount a value that never ends has no fixed point.
_MAX_GAMMA = 1 - 1e-4
# The most times that the first guess repeats a rollout's return, which bounds it as gamma nears 1.
_MAX_REPEATS = 100
# The value's largest change in an iteration, in reward scales a step, at which it has converged.
_TOLERANCE = 1e-4
# The most iterations: a budget.
_MAX_ITERATIONS = 2000
# The step of a second try. A projection is no contraction, and full steps may swing for ever.
_DAMPED_STEP = 0.1


def fit_on_nodes(x: Tensor, targets: Tensor, settings: Settings) -> TunedFit:
    """The kernel's width follows the spread of the nodes, which shrinks as a policy improves."""
    width = settings.pin("value_length_scale", LENGTH_SCALE) * float(x.var(0).sum().sqrt() + 1e-6)
    return fit_function(x, targets, landmarks_of(x), FixedHyperparameters(width, 1, _RIDGE))


@single_precision()
def fit_critic(
    problem: ControlProblem, policy: StateFeedback, settings: Settings, horizon: int
) -> tuple[KernelFunction, Solution]:
    """The value of a finished policy, where its closed loop goes and with no penalty."""
    rng = problem.plant.rng(Stream.CRITIC)
    nodes = visited_states(problem, policy, horizon, budget(_CRITIC_NODES, settings.effort), rng)
    found = evaluate_on_nodes(problem, policy, nodes, settings, 0, horizon)
    if found[1].status == "max_iterations" and not (
        settings.max_iterations or settings.solver_step
    ):
        damped = replace(settings, solver_step=_DAMPED_STEP)
        return evaluate_on_nodes(problem, policy, nodes, damped, 0, horizon)
    return found


def evaluate_on_nodes(
    problem: ControlProblem,
    policy: StateFeedback,
    nodes: Tensor,
    settings: Settings,
    penalty_weight: float,
    steps: int,
) -> tuple[KernelFunction, Solution]:
    """Iterates ``V <- projection of (the return of some steps + the discounted V after)``."""
    normaliser, gamma = problem.plant.normaliser, min(problem.objective.gamma, _MAX_GAMMA)
    runs = rollout(problem, stationary(policy), nodes, steps)
    earned, discount = runs.penalised_return(problem, penalty_weight, gamma=gamma)
    # Rewards a little way ahead are shaped like the value, so they can choose its kernel.
    guess = earned + earned.median() * discount / (1 - discount.max()).clamp(min=1 / _MAX_REPEATS)
    design = fit_on_nodes(normaliser.normalise(nodes), guess[:, None], settings).model.design
    here, there = (design.features(normaliser.normalise(end)) for end in (nodes, runs.states[-1]))
    factor = NormalEquations(here.T @ here, here[:0]).factor(design.penalty(_RIDGE, 1))
    project = torch.cholesky_solve(here.T, factor)
    # The maximum principle: no policy earns more than its best stretch repeated for ever.
    low, high = (earned / (1 - discount)).aminmax()

    def update(weights: Tensor) -> Tensor:
        backed_up = project @ (earned + discount * (there @ weights).clamp(low, high))
        return weights.lerp(backed_up, settings.relaxation)

    weights, solution = fixed_point(
        update,
        project @ guess,
        solver="policy_evaluation",
        size=lambda change: float((here @ change).abs().max()) / (steps * problem.objective.scale),
        tolerance=settings.tolerance or _TOLERANCE,
        max_iterations=settings.max_iterations or _MAX_ITERATIONS,
    )
    return KernelFunction(normaliser, Regression(design, weights[:, None]), low, high), solution

"""Dynamic programming on an operator model: the optimal policy, or a fixed policy's value."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ..numerics.iteration import ConvergenceWarning, DivergenceError, Solution, fixed_point
from ..problem.costs import ActionCost, QuadraticCost
from ..records import record
from .generator import WorldModel
from .model import OperatorModel
from .validation import Array, StateFunction, as_number, values_at

# The default tolerance, as a share of the first step's change, so that it has no units.
_RELATIVE_TOLERANCE = 1e-4
# A value changing this many times faster than the exact flow could, at half the discount rate,
# has diverged, however far it still is from overflow.
_SLACK = 10


@record("OperatorPolicy")
@dataclass(frozen=True, eq=False)
class OperatorPolicy:
    """The output of Algorithm 1: a value and a policy, as kernel expansions on k centres.

    Attributes:
        model: The world model that was solved.
        cost: The action cost, with its bounds.
        centres: Shape (k, d).
        coefficients: The paper's v, shape (k, 1).
        costate: The paper's B v, shape (k, m).
        solution: How the recursion ended.
        discount_rate: The paper's rho.
        solver_step: The paper's Delta t.

    Examples:
        >>> round((policy.value([[0.5]]) - policy.value([[0.0]])).item(), 2)
        -0.25
    """

    model: WorldModel
    cost: ActionCost
    centres: Tensor = field(repr=False)
    coefficients: Tensor = field(repr=False)
    costate: Tensor = field(repr=False)
    solution: Solution
    discount_rate: float
    solver_step: float

    def value(self, states: Array) -> Tensor:
        """``V(s) = <v, k_S(s)>`` at states (n, d), shape (n,)."""
        return self.raw_value(self.model.as_states(states))

    def act(self, states: Array) -> Tensor:
        """``pi(s) = a*(<B v, k_S(s)>)`` at states (n, d), shape (n, m)."""
        return self.raw_act(self.model.as_states(states))

    def raw_value(self, states: Tensor) -> Tensor:
        """`value` of a float64 tensor, without the checks that tracing cannot follow."""
        return (self.model.basis_at(states, self.centres) @ self.coefficients)[:, 0]

    def raw_act(self, states: Tensor) -> Tensor:
        """`act` on a float64 tensor, without the checks that tracing cannot follow."""
        return self.cost.maximiser(self.model.basis_at(states, self.centres) @ self.costate, states)


def solve_hjb(
    model: OperatorModel,
    reward: StateFunction,
    cost: ActionCost | float,
    *,
    discount_rate: float,
    solver_step: float = 0.01,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> OperatorPolicy:
    """Maximises ``E int exp(-rho t) (reward(s) - cost(s, a)) dt`` by Algorithm 1's recursion.

    Args:
        model: The world model. Its factorisations are kept for the next reward.
        reward: The state reward per unit of time: a function of a tensor of states (n, d), or
            its values at the model's samples.
        cost: The action cost per unit of time; a number ``w`` means ``w * sum(a^2)``.
        discount_rate: The paper's rho. At zero the value drifts by a constant for ever, so only
            its differences mean anything, and the change is measured by its span over the samples.
        solver_step: The paper's Delta t.
        max_iterations: The paper's k_max.
        tolerance: Stop once ``|v_k - v_(k-1)|`` is no larger. By default 1e-4 of the first change.

    Raises:
        DivergenceError: If the recursion blows up.

    Warns:
        ConvergenceWarning: If it stops at ``max_iterations``.

    Examples:
        >>> policy = solve_hjb(model, lambda s: -3 * s[:, 0] ** 2, cost=1.0, discount_rate=0)
        >>> round(policy.act([[0.5]]).item(), 2)
        -0.5
    """
    rate = as_number(discount_rate, "discount_rate", zero=True)
    step = as_number(solver_step, "solver_step")
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise ValueError(f"max_iterations must be a positive integer, not {max_iterations!r}.")
    penalty, rewards = _as_cost(cost, model), values_at(reward, model.states, "The reward")
    policy = imex_recursion(model, rewards, penalty, rate, step, max_iterations, tolerance)
    warn_if_unfinished(policy)
    return policy


def imex_recursion(
    model: WorldModel,
    rewards: Tensor,
    cost: ActionCost,
    rate: float,
    step: float,
    max_iterations: int,
    tolerance: float | None,
    slopes: Tensor | None = None,
) -> OperatorPolicy:
    """Algorithm 1, "dynamic programming": `solve_hjb` without its checks and its warning.

    Args:
        model: The world model.
        rewards: At its samples, under its origin's action and before the cost; shape (N, 1).
        cost: The action cost.
        rate: The paper's rho.
        step: The paper's Delta t.
        max_iterations: The paper's k_max.
        tolerance: As in `solve_hjb`.
        slopes: Of those rewards in the actions, shape (N, m). The paper has none.

    Raises:
        DivergenceError: If the recursion blows up.
    """
    operators = model.operators
    r = operators.regress(rewards)  # Algorithm 1, "reward".
    offset = 0.0 if slopes is None else operators.regress(slopes)
    propagate = operators.propagator(rate, step)  # Algorithm 1, "propagator".

    def dual(costate: Tensor) -> Tensor:
        return cost.dual(costate, model.states) - costate @ operators.origin

    def source(v: Tensor) -> Tensor:
        costate = operators.basis @ (operators.B(v) + offset)  # Algorithm 1, "costate".
        return r + operators.regress(dual(costate)[:, None])  # Algorithm 1, "Fenchel dual".

    def update(v: Tensor) -> Tensor:
        return propagate(v + step * source(v))  # Algorithm 1, "IMEX" (Corollary 1).

    def size(change: Tensor) -> float:
        if rate > 0 and not operators.has_constant:
            return float(change.norm())
        low, high = (operators.basis @ change).aminmax()
        return float(high - low)

    start = torch.zeros_like(r)
    if tolerance is None:
        tolerance = _RELATIVE_TOLERANCE * size(update(start))
    tolerance = as_number(tolerance, "tolerance", zero=True)
    v, solution = fixed_point(
        update, start, solver="imex", size=size, tolerance=tolerance, max_iterations=max_iterations
    )

    if solution.status != "converged":
        # By the maximum principle the exact flow only slows down, at least as fast as the discount.
        idle = rewards[:, 0] + dual(operators.basis @ (operators.B(start) + offset))
        allowed = _SLACK * idle.abs().max() * (1 + rate * step) ** (-solution.iterations / 2)
        speed = (operators.basis @ (update(v) - v)).abs().max() / step
        if solution.status == "diverged" or not speed <= allowed:
            raise DivergenceError(
                f"Algorithm 1 diverged within {solution.iterations} iterations, at diffusion="
                f"{np.max(model.diffusion):.3g}, ridge={model.ridge:.3g} and solver_step="
                f"{step:.3g}. Raise diffusion or ridge, lower solver_step, bound the actions, or "
                'use method="auto".'
            )
    costate = operators.B(v) + offset
    return OperatorPolicy(model, cost, operators.centres, v, costate, solution, rate, step)


def warn_if_unfinished(policy: OperatorPolicy) -> None:
    """Gives a `ConvergenceWarning` if the recursion stopped at ``max_iterations``."""
    if (solution := policy.solution).status != "converged":
        warnings.warn(
            f"Algorithm 1 stopped at max_iterations={solution.iterations} with a change of "
            f"{solution.residual:.3g} a step, above the tolerance. The policy plans "
            f"{solution.iterations * policy.solver_step:.3g} units of time ahead; raise "
            "max_iterations.",
            ConvergenceWarning,
            stacklevel=3,
        )


def evaluate_policy(
    model: OperatorModel,
    policy: StateFunction,
    reward: StateFunction,
    cost: ActionCost | float,
    *,
    discount_rate: float,
) -> Callable[[Array], Tensor]:
    """A fixed policy's value by the resolvent, ``V = (rho I - P^pi G)^-1 P^pi r``.

    This is one linear solve, which cannot tell whether the policy is stable: if its cost grows
    faster than the discount shrinks it, the true value is infinite and this one is meaningless.

    Args:
        model: The world model.
        policy: Maps states (n, d) to actions (n, m), which are used as they are, unclipped.
        reward: As in `solve_hjb`.
        cost: As in `solve_hjb`.
        discount_rate: The paper's rho; positive, or there is no resolvent.

    Returns:
        The value, as a function from states (n, d) to shape (n,).

    Examples:
        >>> reward = lambda s: -3 * s[:, 0] ** 2
        >>> idle = evaluate_policy(model, lambda s: 0 * s, reward, cost=1.0, discount_rate=1)
        >>> round((idle([[0.5]]) - idle([[0.0]])).item(), 2)
        -0.25
    """
    rate = as_number(discount_rate, "discount_rate")
    actions = values_at(policy, model.states, "The policy's output", model.actions.shape[1])
    rewards = values_at(reward, model.states, "The reward")
    rewards -= _as_cost(cost, model)(actions, model.states)[:, None]
    operators = model.operators
    matrix = operators.closed_loop(actions, operators.A).neg_()
    matrix.diagonal().add_(rate)
    v, centres = torch.linalg.solve(matrix, operators.regress(rewards)), operators.centres
    return lambda states: (model.kernel(model.as_states(states), centres) @ v)[:, 0]


def _as_cost(cost: ActionCost | float, model: OperatorModel) -> ActionCost:
    penalty = cost if isinstance(cost, ActionCost) else QuadraticCost(cost)
    penalty.require_sizes(model.states.shape[1], model.actions.shape[1])
    return penalty

"""Algorithm 1 on logged transitions, behind the same interface as the default method."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

from torch import Tensor

from ..numerics.iteration import DivergenceError, Solution
from ..problem.costs import ActionCost
from ..records import record
from ..signals.transitions import Transitions
from .diagnostics import spectral_gap
from .hjb import OperatorPolicy, solve_hjb
from .kernels import Kernel, Matern, SquaredExponential
from .model import OperatorModel, typical_distance
from .regressors import Estimator, KernelRidge, Nystrom, PrincipalComponents, ReducedRank
from .validation import StateFunction, as_number, require_known, values_at

KERNELS: dict[str, Callable[[float | Sequence[float]], Kernel]] = {
    "squared_exponential": SquaredExponential,
    "matern52": lambda length_scale: Matern(length_scale, 2.5),
    "matern72": lambda length_scale: Matern(length_scale, 3.5),
}
ESTIMATORS: dict[str, Callable[[int], Estimator]] = {
    "kernel_ridge": lambda rank: KernelRidge(),
    "principal_components": PrincipalComponents,
    "reduced_rank": ReducedRank,
    "nystrom": Nystrom,
}
# The most times that an omitted diffusion is doubled while the recursion diverges: a budget. The
# first guess diverges on Pendulum.
_DOUBLINGS = 6


@record("PaperController")
@dataclass(frozen=True, eq=False)
class PaperController:
    """Algorithm 1's policy, with its value as a discounted sum of per-step rewards.

    Attributes:
        policy: The solved problem, in which a step's reward is read as a reward per unit of time.
        state_rewards: The state reward at the model's samples, shape (N,).
        dt: The time between logged rows.
        choices: Every hyperparameter in the paper's units, whether given or defaulted.
    """

    obstacle: ClassVar[str] = (
        'the kernel expansions of method="paper" and method="kernel". Fit with the default method'
    )
    unfinished: ClassVar[bool] = False

    policy: OperatorPolicy
    state_rewards: Tensor = field(repr=False)
    dt: float
    choices: dict[str, Any]

    @property
    def solution(self) -> Solution:
        return self.policy.solution

    def act(self, states: Tensor) -> Tensor:
        """Actions (n, m) for states (n, d)."""
        return self.policy.raw_act(states)

    def value(self, states: Tensor) -> Tensor:
        """Values (n,) of states (n, d)."""
        return self.policy.raw_value(states) / self.dt

    def spectral_gap(self, world: object = None) -> float:
        """The closed loop's gap per step, in Algorithm 1's own model; ``world`` is unused."""
        return spectral_gap(self.policy) * self.dt

    decay_rate = spectral_gap

    def numpy_form(self) -> None:
        return None

    def with_reward(
        self, function: StateFunction | None = None, cost: ActionCost | None = None
    ) -> Self:
        """Solves the same model for another state reward or cost; None keeps the present one."""
        model, rewards = cast(OperatorModel, self.policy.model), self.state_rewards
        if function is not None:
            rewards = values_at(function, model.states, "The reward")[:, 0]
        old = self.policy.cost
        if cost is not None:
            cost = cost.with_bounds(cost.low or old.low, cost.high or old.high)
        policy = _solve(model, rewards, cost or old, self.choices)
        return replace(self, policy=policy, state_rewards=rewards)


def solve_paper(
    transitions: Transitions,
    state_rewards: Tensor,
    cost: ActionCost,
    dt: float,
    *,
    discount_rate: float,
    length_scale: float | Sequence[float] | None = None,
    ridge: float | None = None,
    diffusion: float | None = None,
    solver_step: float | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    kernel: str | None = None,
    estimator: str | None = None,
    rank: int | None = None,
) -> PaperController:
    """Runs Algorithm 1 on the finite differences of unscaled transitions.

    Args:
        transitions: The samples. Terminal rows have no successor and are left out.
        state_rewards: Each row's reward without its action cost, shape (n,).
        cost: The action cost per step, with its bounds.
        dt: The time between rows, which sets the unit of the rates below.
        discount_rate: The paper's rho.
        length_scale: The paper's sigma; by default the RMS distance between two states.
        ridge: The paper's gamma; by default 1e-7.
        diffusion: The paper's epsilon; by default ``dt * mean(derivative^2) / 2``, which spreads
            a state as far in ``dt`` as the logged steps move it, doubled up to six times for as
            long as the recursion diverges.
        solver_step: The paper's Delta t; by default ``dt``.
        max_iterations: The paper's k_max; by default 2000.
        tolerance: The paper's tol; by default 1e-4 of the first step's change.
        kernel: A key of `KERNELS`; by default ``"squared_exponential"``.
        estimator: A key of `ESTIMATORS`; by default ``"kernel_ridge"``.
        rank: The rank of the other estimators; by default 500.
    """
    dt = as_number(dt, "dt")
    kernel, estimator = kernel or "squared_exponential", estimator or "kernel_ridge"
    require_known("kernel", kernel, KERNELS)
    require_known("estimator", estimator, ESTIMATORS)
    if estimator != "kernel_ridge":
        rank = 500 if rank is None else rank
    elif rank is not None:
        raise ValueError('rank needs a low-rank estimator, such as estimator="nystrom".')

    rows = transitions[~transitions.terminals]
    if not len(rows):
        raise ValueError(
            "Every row is terminal, so no step shows the dynamics. Log longer episodes."
        )
    if len(rows) < len(transitions):
        warnings.warn(
            "Algorithm 1 has no notion of termination, so its policy ignores that episodes can "
            'end. If ending matters to the task, use method="auto".',
            stacklevel=2,
        )
    derivatives = (rows.next_states - rows.states) / dt
    rewards = state_rewards[~transitions.terminals]
    state_kernel = KERNELS[kernel](_or(length_scale, typical_distance(rows.states)))
    choices = {
        "kernel": kernel,
        "length_scale": state_kernel.length_scale,
        "estimator": estimator,
        "rank": rank,
        "ridge": _or(ridge, 1e-7),
        "discount_rate": discount_rate,
        "solver_step": _or(solver_step, dt),
        "max_iterations": _or(max_iterations, 2000),
        "tolerance": tolerance,
    }

    def run(diffusion: float) -> PaperController:
        model = OperatorModel.fit(
            rows.states,
            rows.actions,
            derivatives,
            kernel=state_kernel,
            ridge=choices["ridge"],
            diffusion=diffusion,
            estimator=ESTIMATORS[estimator](choices["rank"]),
        )
        policy = _solve(model, rewards, cost, choices)
        return PaperController(policy, rewards, dt, choices | {"diffusion": model.diffusion})

    if diffusion is None:
        diffusion = dt * float(derivatives.square().mean()) / 2
        for _ in range(_DOUBLINGS):
            with suppress(DivergenceError):
                return run(diffusion)
            diffusion *= 2
    return run(diffusion)


def _solve(
    model: OperatorModel, rewards: Tensor, cost: ActionCost, choices: dict[str, Any]
) -> OperatorPolicy:
    names = "discount_rate", "solver_step", "max_iterations", "tolerance"
    return solve_hjb(model, rewards, cost, **{name: choices[name] for name in names})


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given

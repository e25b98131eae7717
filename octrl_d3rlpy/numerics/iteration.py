"""The two loops that everything else is written in: to a fixed point, and along a trajectory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from ..records import record

# Ratio of a step to the first at which an iteration has diverged. A contraction's steps shrink, so
# this only stops a blow-up short of overflow.
_BLOW_UP = 1e8


class DivergenceError(RuntimeError):
    """The solver blew up, so there is no policy to return.

    Examples:
        >>> try:
        ...     epochs = OCTRLConfig().create().fit(data)
        ... except DivergenceError as error:
        ...     print(error)  # It names the settings to change.
    """


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its solution.

    Examples:
        >>> warnings.simplefilter("error", ConvergenceWarning)  # Refuse an unfinished solve.
    """


@record("Solution")
@dataclass(frozen=True)
class Solution:
    """How a solve ended.

    Attributes:
        status: ``"converged"``, ``"max_iterations"``, ``"diverged"``; ``"not_stabilisable"``
            for an LQR that had a solution only under a shorter horizon; ``"improving"`` if the
            effort ran out while the policy still gained; or ``"interrupted"``.
        iterations: Steps taken.
        residual: Size of the last step's change, in the norm of the stopping rule.
        history: That size after every step.
        solver: ``"lqr"``, ``"imex"``, ``"policy_iteration"``, ``"predictive_control"``, or
            ``"fitted_hjb"``, whose residual and history are shortfalls from the best reward;
            ``"clone"`` or ``"improved"``, which take a set number of steps and have no residual.
            None for a solve that release 1 saved, which did not record it.

    Examples:
        >>> algo.solution.status
        'converged'
    """

    status: str
    iterations: int
    residual: float
    history: tuple[float, ...] = ()
    solver: str | None = None

    @property
    def name(self) -> str:
        """The solver's, in words."""
        words = (self.solver or "unrecorded").replace("_", " ")
        return words.upper() if self.solver in ("lqr", "imex") else words.replace("hjb", "HJB")

    def __repr__(self) -> str:
        return (
            f"Solution(solver={self.solver!r}, status={self.status!r}, "
            f"iterations={self.iterations}, residual={self.residual:.3g})"
        )


def fixed_point(
    update: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    solver: str,
    size: Callable[[Tensor], float],
    tolerance: float,
    max_iterations: int,
) -> tuple[Tensor, Solution]:
    """Repeats ``v <- update(v)`` until the ``size`` of the change is at most ``tolerance``."""
    value, history, status = start, [], "max_iterations"
    for _ in range(max_iterations):
        previous, value = value, update(value)
        history.append(size(value - previous))
        if history[-1] <= tolerance:
            status = "converged"
            break
        if not math.isfinite(history[-1]) or history[-1] > _BLOW_UP * history[0]:
            status = "diverged"
            break
    return value, Solution(status, len(history), history[-1], tuple(history), solver)


def unroll(
    step: Callable[[Tensor, Tensor], Tensor],
    control: Callable[[int, Tensor], Tensor],
    states: Tensor,
    steps: int,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields ``a_t = control(t, s_t)`` and ``s_(t+1) = step(s_t, a_t)`` for a batch of runs."""
    for t in range(steps):
        actions = control(t, states)
        states = step(states, actions)
        yield actions, states

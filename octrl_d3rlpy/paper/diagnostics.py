"""The quantities in the paper's error bound (Theorem 1).

The bound's constants are unknown, so these compare one fit with another. They certify nothing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.linalg import pivoted_cholesky
from .generator import WorldModel
from .hjb import OperatorPolicy
from .model import OperatorModel
from .validation import Array, as_matrix

# The most functions of the state that the diagnostics look at: a budget.
_MAX_FUNCTIONS = 400
# A function is resolved if its eigenvalue of K_S is this many times N gamma: shrunk by under 1%.
_RESOLVED = 100


@dataclass(frozen=True)
class Diagnostics:
    """Theorem 1's terms, without their unknown constants; not a bound on the error.

    Attributes:
        spectral_gap: See `spectral_gap`.
        model_error: The paper's delta; see `model_error`.
        drift_error: RMS error of the drift on the held-out samples, in the derivatives' units.
        learning: ``model_error / (spectral_gap + rho)``; infinite if that rate is not positive.
        discretisation: ``solver_step``, since IMEX is of first order.
        convergence: ``exp(-(spectral_gap + rho) k solver_step)`` times the standard deviation of
            the value over the samples; infinite likewise. The value's mean, which does not
            affect the policy, settles only at the rate rho.

    Examples:
        >>> diagnose(policy, *held_out).drift_error < 0.01
        True
    """

    spectral_gap: float
    model_error: float
    drift_error: float
    learning: float
    discretisation: float
    convergence: float


def diagnose(
    policy: OperatorPolicy, states: Array, actions: Array, derivatives: Array
) -> Diagnostics:
    """Measures the terms of Theorem 1, given samples that the model was not fitted on.

    Examples:
        >>> round(diagnose(policy, *held_out).spectral_gap, 1)
        2.0
    """
    if not isinstance(model := policy.model, OperatorModel):
        raise ValueError("diagnose takes a policy from solve_hjb. For any other, use its verdict.")
    drift = model.drift(states, actions)
    residuals = as_matrix(derivatives, "derivatives", *drift.shape).to(drift) - drift
    gap, error = spectral_gap(policy), model_error(model, states, actions, derivatives)
    rate, duration = gap + policy.discount_rate, policy.solution.iterations * policy.solver_step
    spread = float((model.operators.basis @ policy.coefficients).std(correction=0))
    return Diagnostics(
        spectral_gap=gap,
        model_error=error,
        drift_error=float(residuals.square().sum(1).mean().sqrt()),
        learning=error / rate if rate > 0 else math.inf,
        discretisation=policy.solver_step,
        convergence=math.exp(-rate * duration) * spread if rate > 0 else math.inf,
    )


def spectral_gap(policy: OperatorPolicy) -> float:
    """The rate at which the estimated closed loop forgets where it started, per unit of time.

    That is minus the largest real part among the eigenvalues of ``A + P^pi B``, leaving out the
    constant function's unless episodes end. The ridge shrinks the generator to zero on rough
    functions, which would make every gap zero, so it is restricted to the functions that the data
    resolve. A negative gap means the estimate has a growing mode; NaN, that too few are resolved.
    """
    model, operators = policy.model, policy.model.operators
    functions = _orthonormal_functions(model)
    values, sizes, rotation = torch.linalg.svd(operators.basis @ functions, full_matrices=False)
    resolved = sizes**2 > _RESOLVED * len(model.states) * model.ridge
    if resolved.sum() < 2:
        return math.nan
    values, functions = values[:, resolved], functions @ (rotation.T / sizes)[:, resolved]
    actions = policy.cost.maximiser(operators.basis @ policy.costate, model.states)
    moved = operators.basis @ operators.under(actions, functions)
    if model.can_end:
        return -float(torch.linalg.eigvals(values.T @ moved).real.max())
    # The generator annihilates constants, so it also acts on functions modulo constants.
    varying = torch.linalg.svd(values.sum(0, keepdim=True)).Vh[1:]
    return -float(torch.linalg.eigvals(varying @ values.T @ moved @ varying.T).real.max())


def model_error(model: OperatorModel, states: Array, actions: Array, derivatives: Array) -> float:
    """The generator's error in operator norm, from the RKHS to L2 of held-out samples.

    That is the largest RMS error in the generator of a function of unit RKHS norm, among those
    that the centres span. Noise in the held-out derivatives counts as error.
    """
    states = model.as_states(states)
    derivatives = as_matrix(derivatives, "derivatives", *states.shape).to(states)
    operators, functions = model.operators, _orthonormal_functions(model)
    target = model.kernel.generator(states, derivatives, operators.centres, model.diffusion)
    errors = target @ functions - model.features(states, actions) @ (operators.A @ functions)
    return float(torch.linalg.matrix_norm(errors, 2)) / math.sqrt(len(states))


def _orthonormal_functions(model: WorldModel) -> Tensor:
    """Coefficients (k, r) of functions orthonormal in the RKHS that all but span the centres'."""
    centres = model.operators.centres
    pivots, factor = pivoted_cholesky(
        lambda pivot: model.kernel(centres, centres[pivot]),
        centres.new_ones(len(centres)),
        _MAX_FUNCTIONS,
    )
    functions = torch.zeros_like(factor)
    functions[pivots] = torch.linalg.inv(factor[pivots].tril()).T
    if model.operators.has_constant:
        return torch.block_diag(functions, functions.new_ones(1, 1))
    return functions

"""Algorithm 1 on (state, action, derivative) samples, with no datasets, episodes or configs.

Arrays or tensors go in, and float64 tensors come out.
"""

from .core.diagnostics import Diagnostics, diagnose
from .core.estimators import KernelRidge, Nystrom, PrincipalComponents, ReducedRank
from .core.kernels import Matern, SquaredExponential
from .core.operator_control import OperatorPolicy, evaluate_policy, solve_hjb
from .core.operator_model import OperatorModel

__all__ = [
    "Diagnostics",
    "KernelRidge",
    "Matern",
    "Nystrom",
    "OperatorModel",
    "OperatorPolicy",
    "PrincipalComponents",
    "ReducedRank",
    "SquaredExponential",
    "diagnose",
    "evaluate_policy",
    "solve_hjb",
]

"""The line that an action follows until it meets its bounds."""

from torch import Tensor

from ..numerics.ridge import NormalEquations

# Rounds of reweighted least squares, which bring a line near to the least absolute error.
_REWEIGHTINGS = 5


def saturating_line(
    terms: Tensor, action: Tensor, chances: Tensor, base: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The weights in ``clip(base + terms @ weights)``, and the size of each row's error.

    A row at a bound says only that the line passes beyond it, and a wild row says little.
    """
    (least, most), weights = action.aminmax(), chances
    for _ in range(_REWEIGHTINGS):
        gram = terms.T * weights @ terms
        equations = NormalEquations(gram, (terms.T @ (weights * (action - base)))[:, None])
        column = equations.solve(1e-9 * weights.sum().expand(len(gram)))[:, 0]
        fitted = base + terms @ column
        errors = (fitted.clamp(least, most) - action).abs()
        typical = errors.mean() + 1e-9 * (most - least) + 1e-300
        weights = chances * typical / errors.clamp(min=typical)
        weights = weights * ((errors > 0) | (fitted == action)) + 1e-12
    return column, errors

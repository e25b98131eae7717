"""The control part of the generator, from the value's response to a few trial actions."""

import torch
from torch import Tensor

from .costs import ActionCost


def axis_probes(centre: Tensor, width: Tensor) -> Tensor:
    """``centre``, then ``centre + width`` and ``centre - width`` along each action in turn.

    Args:
        centre: Shape (n, m).
        width: Shape (m,).

    Returns:
        Shape (1 + 2 m, n, m).
    """
    steps = torch.diag(width)
    return centre + torch.cat([torch.zeros_like(steps[:1]), steps, -steps])[:, None]


def costate(outcomes: Tensor, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fits ``base + costate . a - curvature . a^2 / 2`` to the outcomes of `axis_probes`.

    The costate is the paper's ``B v``. The curvature vanishes with the time step; at a real one it
    stops the policy from chattering between its bounds. Where the outcomes are convex in the
    action it is zero, and the costate is the secant's slope.

    Args:
        outcomes: Shape (at least 1 + 2 m, n).
        centre: Shape (n, m) or (m,).
        width: Shape (m,).

    Returns:
        The base, shape (n,), and the costate and curvature, each of shape (n, m).
    """
    size = len(width)
    up, down = outcomes[1 : 1 + size].T, outcomes[1 + size : 1 + 2 * size].T
    slope = (up - down) / (2 * width)
    curvature = (2 * outcomes[0, :, None] - up - down).clamp(min=0) / width.square()
    bend = curvature * centre
    return outcomes[0] - ((slope + bend / 2) * centre).sum(1), slope + bend, curvature


def hamiltonian(
    cost: ActionCost,
    states: Tensor,
    outcomes: Tensor,
    centre: Tensor,
    width: Tensor,
    probe_costs: Tensor,
) -> Tensor:
    """The best outcome less its action's cost: the Fenchel dual, kept to the maximum principle.

    No action is credited with a better outcome than the best probe's, and the result is never worse
    than taking a probe. Without the first limit the recursion can feed on its own overshoot.
    """
    base, slope, curvature = costate(outcomes, centre, width)
    actions = cost.maximiser(slope, states, curvature)
    outcome = base + ((slope - curvature * actions / 2) * actions).sum(1)
    best = outcome.minimum(outcomes.amax(0)) - cost(actions, states)
    return best.maximum((outcomes - probe_costs).amax(0))

"""Finds the columns whose change in a step is rewarded, as progress or shaping is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...identification.normaliser import Normaliser
from ...numerics.features import Design, Features
from ...numerics.linalg import MAX_QUADRATIC_COLUMNS
from ...numerics.model_selection import log_error
from ...signals.transitions import Transitions
from .regression import cost_curve, samples

# Rows on which the columns are compared: a budget.
_ROWS = 4000
# Log error (about 3%) that each further column must gain, so that chance adds none.
_GAIN = 0.03
# Ridge, as a share of each term's own sum of squares: a guard against terms that are collinear.
_RIDGE = 1e-9


class RewardedChanges(NamedTuple):
    """Some columns, and what they are worth.

    Attributes:
        matrix: Picks them out of a step, and scales them to [-1, 1]; shape (d, k).
        gain: The drop in a quadratic's log error that they bring.
    """

    matrix: Tensor
    gain: float


def change_scales(rows: Transitions) -> Tensor:
    """The factors that bring each column's logged changes into [-1, 1]."""
    reach = (rows.next_states - rows.states).abs().amax(0)
    return torch.where(reach > 0, 1 / reach, 0.0)


def rewarded_changes(
    normaliser: Normaliser, train: Transitions, held: Transitions, candidates: list[int]
) -> RewardedChanges:
    """By forward selection: at least one of the ``candidates``, and as few as will do.

    A change that the reward does not need could stand in for the action, and take over its cost.
    """
    train = train[:_ROWS]
    scales = change_scales(train)
    x, u, _ = samples(normaliser, train, None)
    base = Design(Features.polynomial(x, quadratic=True), u.shape[1], False, cost_curve(normaliser))
    is_wide = x.shape[1] > MAX_QUADRATIC_COLUMNS

    def terms(rows: Transitions) -> Tensor:
        """The quadratic; then each column's change times 1, itself and the state, or its column."""
        x, u, _ = samples(normaliser, rows, None)
        ones, steps = torch.ones_like(x[:, :1]), (rows.next_states - rows.states) * scales
        blocks = (
            step * torch.cat([ones, step, own if is_wide else x], 1)
            for step, own in zip(steps.split(1, 1), x.split(1, 1), strict=True)
        )
        return torch.cat([base(x, u), *blocks], 1)

    fitted, judged, size = terms(train), terms(held), x.shape[1]
    gram, cross = fitted.T @ fitted, fitted.T @ train.rewards
    gram.diagonal().mul_(1 + _RIDGE).add_(_RIDGE)
    first = len(gram) - size * (2 + (1 if is_wide else size))
    index = torch.arange(len(gram), device=x.device)
    blocks, spread = index[first:].view(size, -1), train.rewards.std(correction=0)

    def score(columns: list[int], width: int | None = None) -> float:
        used = torch.cat([index[:first], blocks[columns, :width].flatten()])
        weights = torch.linalg.solve(gram[used[:, None], used], cross[used])
        return log_error((judged[:, used] @ weights - held.rewards).square().mean().sqrt() / spread)

    chosen: list[int] = []
    best = plain = score(chosen)
    while others := [j for j in candidates if j not in chosen]:
        # The change alone is tried too, since a short log may not bear all of its terms.
        found, column = min((score([*chosen, j], w), j) for j in others for w in (1, None))
        if chosen and found > best - _GAIN:
            break
        chosen, best = [*chosen, column], found
    return RewardedChanges(torch.diag(scales)[:, sorted(chosen)], plain - best)

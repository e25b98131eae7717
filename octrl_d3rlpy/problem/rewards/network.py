"""A reward as one learned feature: a network that ends in the logistic function.

That holds a flat floor, a sharp edge and a product of factors, none of which a kernel does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.features import Design
from ...numerics.learned_features import Inputs, LearnedFeatures, train
from ...numerics.model_selection import Samples
from ...numerics.network import Network
from ...numerics.sampling import Rng
from .regression import HEADROOM

# Units in each hidden layer. More fit finer detail, and slow every evaluation of the reward.
_HIDDEN = (32, 32)
# Minibatches of the pilot, which shows whether a network is worth finishing: a budget.
_PILOT_STEPS = 600
# Further minibatches that finish it, at an effort of 1: a budget.
_STEPS = 2000
# About this share of a minibatch is drawn in proportion to the reward, so that rare peaks are seen.
_EMPHASIS = 0.3
# A row counts as rewarded from this share of the rewards' span above their floor.
_REWARDED_LEVEL = 0.02
# A reward is sparse if no more than this share of the rows are rewarded.
_SPARSE_SHARE = 0.05
# A sparse reward is scarce if no more than this many rows are rewarded: too few to hold some out.
_SCARCE_ROWS = 300
# Random pairs of planes that cut out the convex hull of the rewarded rows: a budget.
_PLANES = 128
# Further unrewarded rows that the hull may take in as columns are dropped, in square roots of the
# number of rewarded rows. More drops more columns.
_INTRUDERS = 2.5


def _shares(rewards: Tensor) -> Tensor:
    low, high = rewards.aminmax()
    return (rewards - low) / (high - low).clamp(min=1e-300)


def is_scarce(rewards: Tensor) -> bool:
    """Whether a few rows rise above a flat floor: too few to hold some out."""
    count = int((_shares(rewards) > _REWARDED_LEVEL).sum())
    return 0 < count <= min(_SCARCE_ROWS, _SPARSE_SHARE * len(rewards))


def needed_columns(x: Tensor, rewards: Tensor, rng: Rng) -> list[int]:
    """The few columns that still tell the rewarded rows from the rest, by backward elimination.

    A few passes through a goal all have their own speed, and a free fit would reward that too.
    """
    rewarded = _shares(rewards) > _REWARDED_LEVEL
    inside, outside = x[rewarded], x[~rewarded]
    planes = rng.normal(x.shape[1], _PLANES) / (inside.std(0, correction=0)[:, None] + 1e-9)
    planes = torch.cat([planes, torch.eye(x.shape[1]).to(x)], 1)

    def intruders(columns: list[int]) -> tuple[int, int]:
        """Unrewarded rows in the hull; and, to break ties, in one of twice its size."""
        normals = planes[columns][:, planes[columns].any(0)]
        low, high = (inside[:, columns] @ normals).aminmax(dim=0)
        reach = (2 * outside[:, columns] @ normals - low - high).abs() / (high - low + 1e-9)
        return int((reach.amax(1) <= 1).sum()), int((reach.amax(1) <= 2).sum())

    kept = list(range(x.shape[1]))
    allowed = intruders(kept)[0] + _INTRUDERS * len(inside) ** 0.5
    while len(kept) > 1:
        (count, _), fewer = min(
            (intruders(rest), rest) for rest in ([j for j in kept if j != i] for i in kept)
        )
        if count > allowed:
            break
        kept = fewer
    return kept


class RewardNetwork(NamedTuple):
    """A design with the network as its feature, and the network's own errors on some rows."""

    design: Design
    errors: Callable[[Samples], Tensor]


def reward_networks(
    base: Design, rows: Samples, columns: list[int] | None, effort: float, rng: Rng
) -> Iterator[RewardNetwork]:
    """Yields a pilot's network, and then the finished one.

    For a scarce reward it sees only ``columns`` of the state. If that is None it sees all, and the
    action too, so that an action cost does not blur it; its feature is then the value at the middle
    action, and may rise above the best logged reward.
    """
    x, _, rewards = rows
    inputs, shares = Inputs.of(x, columns), _shares(rewards)
    chances = 1 + _EMPHASIS / (1 - _EMPHASIS) * (shares / shares.mean().clamp(min=1e-30))[:, 0]
    low, span = rewards.min(), rewards.max() - rewards.min()
    if columns:  # The goal is small, so the inputs are zoomed in on it.
        goal = Inputs.of(x[shares[:, 0] > _REWARDED_LEVEL], columns)
        inputs = Inputs(goal.mean, (inputs.metric * goal.metric.maximum(inputs.metric)).sqrt())
    else:
        shares, span = shares / (1 + HEADROOM), span * (1 + HEADROOM)

    def seen(part: Samples) -> Tensor:
        return inputs(part[0]) if columns else torch.cat([inputs(part[0]), part[1].float()], 1)

    def cross_entropy(drawn: Tensor, outputs: Tensor) -> Tensor:
        return ((outputs.sigmoid() - shares[drawn]) / chances[drawn, None].sqrt()).float()

    z, stages = seen(rows), (_PILOT_STEPS, math.ceil(effort * _STEPS))
    network = Network.random([z.shape[1], *_HIDDEN, 1], rng)
    for _ in train(network, z, cross_entropy, chances, stages, rng):
        first, *others = network.layers
        of_state = Network((torch.cat([first[: inputs.metric.shape[1]], first[-1:]]), *others))
        yield RewardNetwork(
            replace(base, features=LearnedFeatures.of(base.features, inputs, of_state, True)),
            lambda part: low + span * network(seen(part)).sigmoid() - part[2],
        )

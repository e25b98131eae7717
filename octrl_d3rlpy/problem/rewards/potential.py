"""A shaped reward as a learned feature: ``f(s) + p(s') - p(s)``, with one network for f and p.

Ng, Harada and Russell, "Policy invariance under reward transformations" (1999). A potential p with
kinks, such as a distance, makes a reward that is not even continuous in the state and its change.
"""

import math

import torch
from torch import Tensor

from ...numerics.features import Features
from ...numerics.learned_features import Inputs, LearnedFeatures, train
from ...numerics.network import Network
from ...numerics.sampling import Rng

# Units in each hidden layer. More fit sharper kinks, and slow every evaluation of the reward.
_HIDDEN = (32, 32)
# Minibatches at an effort of 1: a budget.
_STEPS = 3000
# The error, in standard deviations of the reward, beyond which a row pulls no harder: an impact.
_HUBER = 0.1


def potential_features(
    z: Tensor, to_step: Tensor, rewards: Tensor, effort: float, rng: Rng
) -> LearnedFeatures:
    """Features of which two, subtracted, give the fitted reward.

    Args:
        z: The normalised states and then their changes, shape (n, d + k).
        to_step: Maps those changes to a step of the normalised state, shape (k, d).
        rewards: Without the cost of the actions, shape (n,).
        effort: Multiplies the training.
        rng: For the first weights and the minibatches.
    """
    size = to_step.shape[1]
    one = Inputs.of(z[:, :size])
    metric = torch.cat([one.metric, to_step @ one.metric])
    departure = torch.cat([one.metric, torch.zeros_like(to_step)])
    mean = torch.nn.functional.pad(one.mean, (0, len(to_step)))
    inputs = Inputs(mean, torch.cat([departure, metric], 1))
    ends = inputs(z).unflatten(1, (2, size))
    # The potential is as many times larger than a reward as the state's range is than a step.
    gain = 1 / float(ends.diff(dim=1).norm(dim=2).median().clamp(min=1e-6))
    mix = ends.new_tensor([1.0, -gain, 0.0, gain])
    targets = ((rewards - rewards.mean()) / rewards.std().clamp(min=1e-300)).float()

    def slope(rows: Tensor, outputs: Tensor) -> Tensor:
        errors = (outputs.view(len(rows), -1) @ mix - targets[rows]).clamp(-_HUBER, _HUBER)
        return torch.outer(errors, mix).view_as(outputs)

    network, steps = Network.random([size, *_HIDDEN, 2], rng), math.ceil(effort * _STEPS)
    *_, network = train(network, ends, slope, torch.ones_like(rewards), (steps,), rng)
    *hidden, last = map(_twice, network.layers)
    # silu(r) - silu(-r) = r.
    both = Network((*hidden, last @ torch.stack([mix, -mix], 1)))
    return LearnedFeatures.of(Features.polynomial(z, quadratic=False), inputs, both, False)


def _twice(layer: Tensor) -> Tensor:
    """A layer that takes two inputs side by side."""
    return torch.cat([torch.block_diag(layer[:-1], layer[:-1]), layer[-1:].repeat(1, 2)])

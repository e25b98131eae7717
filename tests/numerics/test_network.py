from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from octrl_d3rlpy.numerics.network import Network, Trainer
from octrl_d3rlpy.numerics.sampling import Rng

RNG = Rng.of(0, 0, torch.device("cpu"))


def test_backpropagation_agrees_with_autograd():
    layers = tuple(RNG.normal(*shape).requires_grad_() for shape in [(4, 6), (7, 5), (6, 1)])
    network, x = Network(layers), RNG.normal(9, 3).requires_grad_()
    by_x, *by_layer = torch.autograd.grad(network(x).sum(), [x, *layers])
    assert_close(network.with_gradient(x), (network(x)[:, 0], by_x))
    found = network.backpropagate(x, torch.ones_like)
    for inputs, slopes, expected in zip(*found, by_layer, strict=True):
        assert_close(torch.cat([inputs.T @ slopes, slopes.sum(0, keepdim=True)]), expected)


@pytest.mark.slow
def test_soap_fits_better_than_adam_in_the_same_steps():
    x, start = RNG.normal(256, 2).float(), Network.random([2, 32, 32, 1], RNG)
    y, trainer = (2 * x[:, :1]).sin() * x[:, 1:], Trainer(start.copy())
    peer = replace(start, layers=tuple(layer.requires_grad_() for layer in start.copy().layers))
    adam = torch.optim.Adam(peer.layers)
    for rate in torch.linspace(0.02, 0, 1500).tolist():
        trainer.step(x, lambda outputs: outputs - y, rate)
        adam.param_groups[0]["lr"] = rate
        adam.zero_grad()
        (peer(x) - y).square().mean().backward()
        adam.step()
    assert (trainer.network(x) - y).std() < 0.5 * (peer(x) - y).std()

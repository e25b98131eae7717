from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from octrl_d3rlpy.numerics.network import Network, Trainer, single_precision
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


def test_the_first_steps_are_adamws():
    """Until the eigenbases are first found, they are the axes."""
    start = Network(tuple(RNG.normal(*shape) for shape in [(4, 6), (7, 5), (6, 2)]))
    x, y = RNG.normal(30, 3), RNG.normal(30, 2)
    trainer = Trainer(start.copy(torch.float64), decay=0.3)
    layers = [layer.requires_grad_() for layer in start.copy(torch.float64).layers]
    adam = torch.optim.AdamW(layers, 0.01, betas=(0.9, 0.99), eps=0, weight_decay=0.3)
    for _ in range(10):
        trainer.step(x, lambda outputs: outputs - y, 0.01)
        adam.zero_grad()
        ((Network(tuple(layers))(x) - y).square().sum() / 2).backward()
        adam.step()
    assert_close(trainer.network.layers, tuple(layer.detach() for layer in layers))


def test_a_stack_trains_as_its_members_do_alone():
    members = [Network((RNG.normal(4, 4), RNG.normal(5, 4))) for _ in range(2)]
    trainers = [Trainer(network) for network in (Network.stack(members), *members)]
    for _ in range(50):  # Past the first new eigenbases.
        x, y = RNG.normal(2, 40, 3), RNG.normal(2, 40, 4)
        for trainer, part in zip(trainers, (slice(None), 0, 1), strict=True):
            trainer.step(x[part], lambda outputs, targets=y[part]: outputs - targets, 0.01)
    assert_close(trainers[0].network.layers, Network.stack(members).layers)


def test_single_precision_holds_only_within_its_block():
    network, x = Network((RNG.normal(4, 6), RNG.normal(7, 2))), RNG.normal(9, 3)
    with single_precision():
        rough = network(x)
    assert (rough.dtype, network(x).dtype) == (torch.float32, torch.float64)
    assert_close(rough, network(x).float(), rtol=1e-5, atol=1e-5)

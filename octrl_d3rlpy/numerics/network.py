"""Small multilayer perceptrons, and their training by SOAP.

Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam" (2024): Adam in the eigenbasis of
each layer's gradient covariances. At these sizes a step costs little more than Adam's, and a fit
needs several times fewer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import silu

from ..records import record
from .sampling import Rng

# Decay per step of the gradients' running mean: Adam's beta 1.
_MOMENTUM = 0.9
# Decay per step of the gradients' squares and covariances: Adam's beta 2.
_SQUARES_DECAY = 0.99
# Steps between two updates of the eigenbases, each of which costs two eigendecompositions a layer.
_REFRESH = 40


def _affine(x: Tensor, layer: Tensor) -> Tensor:
    if layer.ndim == 2:
        return torch.addmm(layer[-1], x, layer[:-1])
    return torch.baddbmm(layer[:, -1:], x, layer[:, :-1])


@record("Network")
@dataclass(frozen=True)
class Network:
    """A perceptron with SiLU activations, which is smooth. It computes in its layers' precision.

    Attributes:
        layers: Each of shape (inputs + 1, outputs), with the bias in the last row. A `stack` has
            one more axis in front, and so have its inputs and outputs.
    """

    layers: tuple[Tensor, ...]

    @classmethod
    def random(cls, sizes: Sequence[int], rng: Rng) -> Self:
        """In float32, with outputs of zero."""
        layers = [(rng.normal(n + 1, k) / (n + 1) ** 0.5).float() for n, k in pairwise(sizes)]
        return cls((*layers[:-1], torch.zeros_like(layers[-1])))

    @classmethod
    def stack(cls, networks: Sequence[Self]) -> Self:
        """Networks of one shape, side by side, which run and train in the same calls."""
        return cls(tuple(map(torch.stack, zip(*(n.layers for n in networks), strict=True))))

    def merged(self) -> Self:
        """One network, with block-diagonal layers, that gives the mean of a stack's outputs."""
        first, *inner, last = self.layers
        blocks = [
            torch.cat([torch.block_diag(*layer[:, :-1]), layer[:, -1].reshape(1, -1)])
            for layer in inner
        ]
        head = torch.cat([last[:, :-1].flatten(0, 1) / len(last), last[:, -1:].mean(0)])
        return type(self)((torch.cat(first.unbind(), 1), *blocks, head))

    def copy(self, dtype: torch.dtype = torch.float32) -> Self:
        return type(self)(tuple(layer.to(dtype, copy=True) for layer in self.layers))

    def __call__(self, x: Tensor) -> Tensor:
        x = x.to(self.layers[0].dtype)
        for layer in self.layers[:-1]:
            x = silu(_affine(x, layer))
        return _affine(x, self.layers[-1])

    def backpropagate(
        self, x: Tensor, slope: Callable[[Tensor], Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Each layer's inputs, and a loss's slopes by its outputs, given that by the last ones."""
        inputs, sums = [x.to(self.layers[0].dtype)], []
        for layer in self.layers[:-1]:
            sums.append(_affine(inputs[-1], layer))
            inputs.append(silu(sums[-1]))
        slopes = [slope(_affine(inputs[-1], self.layers[-1]))]
        for layer, total in zip(self.layers[:0:-1], sums[::-1], strict=True):
            slopes.insert(0, torch.ops.aten.silu_backward(slopes[0] @ layer[..., :-1, :].mT, total))
        return inputs, slopes

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A single output, shape (n,), and its gradient by the inputs, shape (n, d)."""
        inputs, slopes = self.backpropagate(x, torch.ones_like)
        last = self.layers[-1]
        return inputs[-1] @ last[:-1, 0] + last[-1], slopes[0] @ self.layers[0][:-1].T


class _Preconditioner:
    """SOAP's state for one layer."""

    def __init__(self, layer: Tensor) -> None:
        self._mean, self._squares = torch.zeros_like(layer), torch.zeros_like(layer)
        stack, sizes = layer.shape[:-2], layer.shape[-2:]
        self._covariances = [layer.new_zeros(*stack, size, size) for size in sizes]
        self._bases = [torch.eye(size).to(layer) for size in sizes]

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        """Of about unit size in each entry; ``step`` counts from 1."""
        for covariance, side in zip(self._covariances, (gradient, gradient.mT), strict=True):
            add = covariance.addmm_ if side.ndim == 2 else covariance.baddbmm_
            add(side, side.mT, beta=_SQUARES_DECAY)
        left, right = self._bases
        turned = left.mT @ gradient @ right
        self._mean.lerp_(turned, 1 - _MOMENTUM)
        self._squares.lerp_(turned.square(), 1 - _SQUARES_DECAY)
        unbiased = (1 - _SQUARES_DECAY**step) ** 0.5 / (1 - _MOMENTUM**step)
        direction = left @ (unbiased * self._mean / (self._squares + 1e-24).sqrt()) @ right.mT
        if step % _REFRESH == 0:
            self._bases = [torch.linalg.eigh(c.double())[1].to(c) for c in self._covariances]
            before, after = self._bases[0].mT @ left, right.mT @ self._bases[1]
            self._mean = before @ self._mean @ after
            self._squares = before.square() @ self._squares @ after.square()
        return direction


class Trainer:
    """Changes a network in place, one minibatch at a time, with decoupled weight ``decay``."""

    def __init__(self, network: Network, decay: float = 0.0) -> None:
        self.network, self._decay, self._steps = network, decay, 0
        self._preconditioners = [_Preconditioner(layer) for layer in network.layers]

    def step(self, x: Tensor, slope: Callable[[Tensor], Tensor], rate: float) -> None:
        """Descends a loss, whose ``slope`` by the outputs is given as a function of them."""
        self._steps += 1
        parts = self.network.layers, self._preconditioners, *self.network.backpropagate(x, slope)
        for layer, preconditioner, inputs, slopes in zip(*parts, strict=True):
            gradient = torch.cat([inputs.mT @ slopes, slopes.sum(-2, keepdim=True)], -2)
            if self._decay:
                layer.mul_(1 - rate * self._decay)
            layer.sub_(preconditioner.direction(gradient, self._steps), alpha=rate)

"""Small multilayer perceptrons, and their training by SOAP.

Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam" (2024): Adam in the eigenbasis of
each layer's gradient covariances. At these sizes a step costs little more than Adam's, and a fit
needs several times fewer.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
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
# Steps between two gradients that are added to the covariances, which change slowly.
_OBSERVED = 4

_IS_ROUGH = ContextVar("is_rough", default=False)


@contextmanager
def single_precision() -> Iterator[None]:
    """Within it every network computes in float32, as in the runtime: for long simulations.

    Elsewhere a finished policy computes in float64, so that an action does not depend on its batch,
    and so that its slopes can be taken by differences.
    """
    token = _IS_ROUGH.set(True)
    try:
        yield
    finally:
        _IS_ROUGH.reset(token)


def _affine(x: Tensor, bias: Tensor, weights: Tensor) -> Tensor:
    return (torch.addmm if weights.ndim == 2 else torch.baddbmm)(bias, x, weights)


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

    @cached_property
    def _parts(self) -> list[tuple[Tensor, Tensor]]:
        """Each layer's bias and weights. They are views, and so follow its training."""
        return [(layer[..., -1:, :], layer[..., :-1, :]) for layer in self.layers]

    @cached_property
    def _rough(self) -> "Network":
        return self.copy()

    def __call__(self, x: Tensor) -> Tensor:
        if _IS_ROUGH.get() and self.layers[0].dtype == torch.float64:
            return self._rough(x)
        x = x.to(self.layers[0].dtype)
        for part in self._parts[:-1]:
            x = silu(_affine(x, *part))
        return _affine(x, *self._parts[-1])

    def _passes(
        self, x: Tensor, slope: Callable[[Tensor], Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """`backpropagate`, with a column for each sample and a last input of 1 for the bias.

        A layer's outputs and its gradient are then one product each.
        """
        like, count = self.layers[0], x.shape[-2]
        inputs = [like.new_ones(*layer.shape[:-1], count) for layer in self.layers]
        inputs[0][..., :-1, :] = x.mT
        one, gains = like.new_ones(()), []
        for layer, before, after in zip(self.layers, inputs, inputs[1:], strict=False):
            gates = (sums := layer.mT @ before).sigmoid()
            outputs = torch.mul(sums, gates, out=after[..., :-1, :])
            gains.append(torch.lerp(outputs, one, gates, out=sums))  # SiLU's slope.
        slopes = [slope((self.layers[-1].mT @ inputs[-1]).mT.contiguous()).mT]
        for (_, weights), gain in zip(self._parts[:0:-1], gains[::-1], strict=True):
            slopes.insert(0, gain.mul_(weights @ slopes[0]))
        return inputs, slopes

    @torch.no_grad()
    def backpropagate(
        self, x: Tensor, slope: Callable[[Tensor], Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Each layer's inputs, and a loss's slopes by its outputs, given that by the last ones."""
        inputs, slopes = self._passes(x, slope)
        return [part.mT[..., :-1] for part in inputs], [part.mT for part in slopes]

    @torch.no_grad()
    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A single output, shape (n,), and its gradient by the inputs, shape (n, d)."""
        inputs, slopes = self._passes(x, torch.ones_like)
        return self.layers[-1][:, 0] @ inputs[-1], (self.layers[0][:-1] @ slopes[0]).T


class _Preconditioner:
    """The eigenbases of one layer's gradient covariances."""

    def __init__(self, layer: Tensor) -> None:
        stack, sizes = layer.shape[:-2], layer.shape[-2:]
        self._gradient = torch.zeros_like(layer)
        self._covariances = [layer.new_zeros(*stack, size, size) for size in sizes]
        self._use(*(torch.eye(size).to(layer).expand(*stack, -1, -1) for size in sizes))

    def _use(self, left: Tensor, right: Tensor) -> None:
        self._bases = left.contiguous(), right.contiguous()
        self._inverses = left.mT.contiguous(), right.mT.contiguous()

    def turn(self, inputs: Tensor, slopes: Tensor, out: Tensor) -> None:
        """Writes the gradient, in the eigenbases."""
        self._gradient = inputs @ slopes.mT
        torch.matmul(self._inverses[0] @ self._gradient, self._bases[1], out=out)

    def descend(self, layer: Tensor, direction: Tensor, kept: float, rate: float) -> None:
        """Along a direction in the eigenbases, from the share of the weights that is ``kept``."""
        _add_product(layer, self._bases[0] @ direction, self._inverses[1], kept, -rate)

    def observe(self) -> None:
        """Adds the latest gradient to the covariances."""
        sides = self._gradient, self._gradient.mT
        for covariance, side in zip(self._covariances, sides, strict=True):
            _add_product(covariance, side, side.mT, _SQUARES_DECAY**_OBSERVED, 1)

    def refresh(self, mean: Tensor, squares: Tensor) -> None:
        """Finds new eigenbases, and turns Adam's moments into them."""
        left, right = (torch.linalg.eigh(c.double())[1].to(c) for c in self._covariances)
        before, after = left.mT @ self._bases[0], self._inverses[1] @ right
        mean.copy_(before @ mean @ after)
        squares.copy_(before.square() @ squares @ after.square())
        self._use(left, right)


def _add_product(total: Tensor, left: Tensor, right: Tensor, beta: float, alpha: float) -> None:
    (total.addmm_ if total.ndim == 2 else total.baddbmm_)(left, right, beta=beta, alpha=alpha)


class Trainer:
    """Changes a network in place, one minibatch at a time, with decoupled weight ``decay``.

    At these sizes a call to torch costs as much as its arithmetic, so Adam's moments of all the
    layers lie in one tensor.
    """

    def __init__(self, network: Network, decay: float = 0.0) -> None:
        self.network, self._decay, self._steps = network, decay, 0
        layers = network.layers
        self._preconditioners = [_Preconditioner(layer) for layer in layers]
        sizes = [layer.numel() for layer in layers]
        self._flat = layers[0].new_zeros(3, sum(sizes)).unbind()
        self._turned, self._means, self._squares = (
            [part.view_as(layer) for part, layer in zip(flat.split(sizes), layers, strict=True)]
            for flat in self._flat
        )

    def step(self, x: Tensor, slope: Callable[[Tensor], Tensor], rate: float) -> None:
        """Descends a loss, whose ``slope`` by the outputs is given as a function of them."""
        step = self._steps = self._steps + 1
        preconditioners, (turned, mean, squares) = self._preconditioners, self._flat
        with torch.inference_mode():
            found = self.network._passes(x, slope)
            for each, *parts in zip(preconditioners, *found, self._turned, strict=True):
                each.turn(*parts)
            mean.lerp_(turned, 1 - _MOMENTUM)
            squares.lerp_(turned.square_(), 1 - _SQUARES_DECAY)
            torch.add(squares, 1e-24, out=turned).rsqrt_().mul_(mean)
            unbiased = (1 - _SQUARES_DECAY**step) ** 0.5 / (1 - _MOMENTUM**step)
            for j, (each, layer) in enumerate(
                zip(preconditioners, self.network.layers, strict=True)
            ):
                each.descend(layer, self._turned[j], 1 - rate * self._decay, rate * unbiased)
                if step % _OBSERVED == 0:
                    each.observe()
                if step % _REFRESH == 0:
                    each.refresh(self._means[j], self._squares[j])

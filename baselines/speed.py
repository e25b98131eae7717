"""Makes small multilayer perceptrons train faster on a CPU, leaving the algorithm as it is."""

import ctypes
import platform
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

PRECISIONS = ("bfloat16", "float32")
WIDTH = 256
"""Units in each hidden layer of every network trained here."""


def fastest_precision() -> str:
    """``"bfloat16"`` on a CPU with instructions for it, else ``"float32"``."""
    return "bfloat16" if torch.cpu._is_avx512_bf16_supported() else "float32"


@contextmanager
def accelerated(parts: Iterable[object], precision: str) -> Iterator[None]:
    """Speeds up training inside the block; afterwards the networks are plain float32 again.

    Adam is fused, denormals are flushed to zero and freed memory is reused. Under ``"bfloat16"``
    the hidden-to-hidden products and hidden activations are also in mixed precision. Weights,
    input layers, output heads, losses and optimiser states are always float32.

    Args:
        parts: The learner's modules and its optimisers, which must not have stepped yet.
            Anything else is ignored.
        precision: One of `PRECISIONS`.
    """
    if precision not in PRECISIONS:
        raise ValueError(f"precision is {precision!r}; use one of {PRECISIONS}.")
    layers: set[nn.Linear] = set()
    for part in parts:
        if isinstance(part, torch.optim.Adam):
            for group in part.param_groups:
                group["fused"] = True
        elif isinstance(part, nn.Module) and precision == "bfloat16":
            layers.update(layer for layer in part.modules() if isinstance(layer, nn.Linear))
            for layer in part.modules():
                if isinstance(layer, nn.ReLU):
                    layer.inplace = True
    _keep_freed_memory()
    torch.set_flush_denormal(True)
    for layer in layers:
        vars(layer)["forward"] = partial(_mixed_forward, layer)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        for layer in layers:
            del vars(layer)["forward"]


def _mixed_forward(layer: nn.Linear, x: Tensor) -> Tensor:
    if layer.in_features == layer.out_features == WIDTH:
        return linear(x.bfloat16(), layer.weight.bfloat16(), layer.bias.bfloat16())
    y = _ThinLinear.apply(x.float(), layer.weight, layer.bias)
    return y.bfloat16() if layer.out_features == WIDTH else y


class _ThinLinear(torch.autograd.Function):
    """A float32 affine layer with few inputs or outputs; its gradients avoid slow BLAS shapes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return linear(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        x, weight = ctx.saved_tensors
        outputs, inputs = weight.shape
        grad = grad.contiguous()
        by_x = None
        if ctx.needs_input_grad[0]:
            by_x = grad * weight if outputs == 1 else grad @ weight
        by_weight = grad.T @ x if outputs < inputs else (x.T.contiguous() @ grad).T
        return by_x, by_weight, grad.sum(0)


def _keep_freed_memory() -> None:
    """Stops glibc from returning each step's buffers to the kernel; lasts for the process."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(trim_threshold, 1 << 30)
        libc.mallopt(mmap_threshold, 32 << 20)

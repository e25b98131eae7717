"""The policy as a TorchScript or ONNX file, by tracing it."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..files import PathLike, atomic_path
from ..numerics.interpolation import Nodes
from ..records import pack, unpack
from .formats import require_format

T = TypeVar("T")


class _TreelessNodes(Nodes):
    """A k-d tree cannot be traced."""

    nearest = Nodes.search_all


def traceable(model: T) -> T:
    """A copy of a model, as it would be saved, that computes on the CPU and in torch alone."""
    return unpack(pack(model), substitutes={Nodes: _TreelessNodes})


class _PortableOperators(TorchFunctionMode):
    """Steps around the operators that ONNX Runtime lacks in float64, or did until lately."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "cos":
            return (args[0] + args[0].new_tensor(math.pi / 2)).sin()
        if name == "silu":  # It would fuse x * sigmoid(x) into one of those.
            return args[0] / (1 + (-args[0]).exp())
        if name in ("atan2", "floor"):
            return func(*(argument.float() for argument in args)).double()
        return func(*args, **kwargs or {})


class _Policy(nn.Module):
    """float32 observations to float32 actions or int64 choices, as in d3rlpy; float64 inside."""

    def __init__(self, act: Callable[[Tensor], Tensor], width: int):
        super().__init__()
        self._act, self._width = act, width

    def forward(self, observations: Tensor) -> Tensor:
        # A trace keeps no test, but this fails on any other number of columns.
        observations = observations.reshape(observations.shape[0], self._width)
        actions = self._act(observations.double())
        return actions.float() if actions.is_floating_point() else actions


class _PortablePolicy(_Policy):
    def forward(self, observations: Tensor) -> Tensor:
        with _PortableOperators():
            return super().forward(observations)


def export_policy(act: Callable[[Tensor], Tensor], width: int, path: PathLike) -> None:
    """Traces a `traceable` model's policy into the format that the suffix names."""
    suffix, example = require_format(path), torch.zeros(2, width)
    act(example.double())  # Fills the caches now, or the trace would record their computation too.
    with atomic_path(path) as temporary, warnings.catch_warnings():
        # The tracing exporters are deprecated, but their successors cannot write d3rlpy's formats.
        # They also warn of every size that they freeze, and the model's own sizes are constants.
        for category in (DeprecationWarning, FutureWarning, torch.jit.TracerWarning):
            warnings.simplefilter("ignore", category)
        if suffix == ".pt":
            # Python does the writing, since torch aborts the process if its own write fails.
            traced = torch.jit.trace(_Policy(act, width), example, check_trace=False)
            temporary.write_bytes(traced.save_to_buffer())
        else:
            torch.onnx.export(
                _PortablePolicy(act, width),
                (example,),
                str(temporary),
                dynamo=False,
                opset_version=17,
                input_names=["input_0"],
                output_names=["output_0"],
                dynamic_axes={"input_0": {0: "batch"}, "output_0": {0: "batch"}},
            )

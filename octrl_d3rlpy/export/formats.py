"""The files that a policy can be exported to, by their suffix."""

import importlib.util
from pathlib import Path

from ..files import PathLike, atomic_path
from ..runtime import policy_file
from ..runtime.batch_controller import Specification
from ..runtime.controller import Policy
from .c.source import Footprint, prefix_of, write_c

#: These hold a whole controller. The others hold a traced function of one observation.
CONTROLLERS = (".c", ".npz")


def require_format(path: PathLike) -> str:
    """Returns the path's suffix, if it names a format that can be written here."""
    suffix = Path(path).suffix
    if suffix not in (".pt", ".onnx", *CONTROLLERS):
        raise ValueError(
            f"{path} must end in .pt (TorchScript) or .onnx, or in .c (C source) or .npz (for the "
            "NumPy runtime)."
        )
    if suffix == ".onnx" and importlib.util.find_spec("onnx") is None:
        raise ImportError('Exporting to ONNX needs the "onnx" extra: pip install onnx.')
    if suffix == ".c":
        prefix_of(path)
    return suffix


def export_controller(policy: Policy | Specification, path: PathLike) -> Footprint | None:
    if require_format(path) == ".c":
        return write_c(policy, path)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        policy_file.dump(policy, file)
    return None

"""A policy as a NumPy archive: its arrays, and JSON that says how they fit together.

The member ``policy`` holds ``{"format": 2, "policy": tree, "monitor": tree, "planner": tree}``. The
last two may be null or absent, and the planner is true if it is the policy itself. In a tree an
object is ``{"kind": name, field: ...}``, an array is ``{"array": member}``, and a list is a tuple.
Kinds and field names are therefore the format. Nothing in a file is unpickled, imported by name or
evaluated.
"""

import json
import os
import zipfile
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import IO, Any

import numpy as np

from .controller import Policy

#: The version that is written, and the newest that is read. Any change of the format raises it.
FORMAT = 2
#: The most bytes of a file once unpacked: a budget, which bounds the memory that loading takes.
MAX_BYTES = 2**28

_HOMES = {
    "..signals.columns": "Columns",
    "..observers.window": "Window",
    ".anchors": "Anchors",
    ".feedback": "Feedback",
    ".forecasters": "OneStepForecaster StateSpaceForecaster",
    ".functions": "Expansion Perceptron Ramps",
    ".horizon": "Horizon",
    ".laws": (
        "GreedyLaw KernelLaw LinearLaw NetworkLaw NetworkScores RelayLaw SwitchingLaw TableLaw"
    ),
    ".levels": "Levels",
    ".monitor": "Monitor",
    ".one_step": "OneStepModel",
    ".planner": "Loads Planner",
    ".predictive": "Predictive",
    ".rewards": "FittedSummand Reward Summand",
    ".scales": "Scales",
    ".stage_cost": "StageCost",
    ".staged_planner": "StagedPlanner",
    ".state_space": "StateSpace",
}
_KINDS = {kind: module for module, kinds in _HOMES.items() for kind in kinds.split()}


def dump(specification: Any, file: IO[bytes]) -> None:
    """Writes a `Policy`, or its specification alone, which hold nothing but plain values."""
    policy = specification if isinstance(specification, Policy) else Policy(specification)
    arrays: dict[str, Any] = {}
    members: dict[int, str] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := members.setdefault(id(value), str(len(arrays)))] = value
            return {"array": name}
        if is_dataclass(value) and (kind := type(value).__name__) in _KINDS:
            return {"kind": kind} | {f.name: visit(getattr(value, f.name)) for f in fields(value)}
        if isinstance(value, tuple):
            return list(map(visit, value))
        if is_dataclass(value):
            raise ValueError(f"The runtime has no {type(value).__name__}. Use controller().")
        return value.item() if isinstance(value, np.generic) else value

    parts: dict[str, Any] = {"policy": policy.specification, "monitor": policy.monitor}
    parts["planner"] = policy.planner is policy.specification or policy.planner
    text = json.dumps({"format": FORMAT} | {name: visit(part) for name, part in parts.items()})
    np.savez(file, policy=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(path: str | os.PathLike[str]) -> Policy:
    """Opens a file that ``save_policy("name.npz")`` or ``octrl export`` wrote.

    Raises:
        ValueError: It is damaged, of another kind, or from a newer release.

    Examples:
        >>> algo.save_policy("tank.npz")
        >>> policy = runtime.load("tank.npz")
        >>> print(policy.columns.state, policy.controller().step([0.5]).round(1))
        ('level',) [-0.4]
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                version, policy = _read(archive)
        except Exception as error:  # Damaged bytes can fail in any way.
            raise ValueError(
                f"{path} is damaged, or is no policy for the runtime ({type(error).__name__}: "
                f"{error}). Write one with save_policy('name.npz'), or from a .d3 file with: "
                "octrl export MODEL.d3 name.npz"
            ) from error
    if policy is None:
        raise ValueError(
            f"{path} has the format {version} of a newer release. Upgrade octrl-d3rlpy."
        )
    return policy


def _read(archive: zipfile.ZipFile) -> tuple[int, Policy | None]:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"it holds more than {MAX_BYTES // 2**20} MiB")

    def array(name: str) -> Any:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def visit(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(visit, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return array(value["array"])
        kind = value.pop("kind")
        cls = getattr(import_module(_KINDS[kind], __package__), kind)
        return cls(**{name: visit(item) for name, item in value.items()})

    content = json.loads(array("policy").tobytes())
    if (version := content["format"]) > FORMAT:
        return version, None
    own, monitor = visit(content["policy"]), visit(content.get("monitor"))
    planner = visit(content.get("planner", hasattr(own, "planner") or None))
    return version, Policy(own, monitor, own if planner is True else planner)

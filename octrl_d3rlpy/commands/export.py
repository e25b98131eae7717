"""Write a saved policy as C source, for the NumPy runtime, or as ONNX or TorchScript."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from . import common

if TYPE_CHECKING:
    from ..export.c.source import Footprint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a .d3 file")
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="NAME.c, .npz, .onnx or .pt (default: POLICY's name, as C)",
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help="the same, as an option")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(arguments: argparse.Namespace) -> None:
    from ..algo.saving import load
    from ..export.formats import require_format
    from .outputs import require_outputs

    if arguments.file and arguments.output:
        raise ValueError("Name the file to write once: after the policy, or with --output.")
    path = arguments.file or arguments.output or Path(arguments.policy).with_suffix(".c")
    require_format(path)
    require_outputs(outputs_of("The export", path), files=[arguments.policy])
    footprint = load(arguments.policy).save_policy(path)
    if arguments.json:
        common.print_json(facts_of(path, footprint))
    else:
        print(sentence_on(path, footprint))


def outputs_of(role: str, path: Path | None) -> dict[str, Path]:
    """The files of an export, under the words that name each to the user."""
    if path is None:
        return {}
    return {role: path} | ({"The header": path.with_suffix(".h")} if path.suffix == ".c" else {})


def facts_of(path: Path, footprint: "Footprint | None") -> dict[str, object]:
    files = [str(file) for file in outputs_of("", path).values()]
    return {"files": files} | (asdict(footprint) if footprint else {})


def sentence_on(path: Path, footprint: "Footprint | None") -> str:
    files = " and ".join(map(str, outputs_of("", path).values()))
    return f"Wrote {files}" + (f": {footprint}." if footprint else ".")

"""What the old programs share. This must run under every release, so it imports none of them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import torch

MODELS = Path(__file__).parent.parent / "storage" / "fixtures"
RECORDED = Path(__file__).with_name("recorded")


@cache
def saved(name):
    """A saved algorithm. Shared: do not change it."""
    from octrl_d3rlpy import load

    return load(MODELS / f"{name}.d3")


def numbers(value):
    """Nested arrays and scalars as one list, with a long array's sum and ends in its place."""
    if isinstance(value, tuple | list):
        return [number for part in value for number in numbers(part)]
    flat = np.ravel(value.detach() if isinstance(value, torch.Tensor) else value).astype(float)
    if len(flat) > 4:
        flat = [len(flat), flat[0], flat[-1], flat @ np.linspace(1, 2, len(flat))]
    return [float(f"{number:.7g}") for number in flat]


def programs_in(namespace):
    return {name[5:]: run for name, run in namespace.items() if name.startswith("uses_")}


def answers_of(program):
    return numbers(list(program()))


def recorded(release):
    return json.loads((RECORDED / f"release_{release}.json").read_text())


def record(release, namespace):
    rows = [f'"{name}": {answers_of(run)}' for name, run in programs_in(namespace).items()]
    (RECORDED / f"release_{release}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")

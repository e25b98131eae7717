"""Imports point one way: down the layers, and never in a circle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from known_systems import python

ROOT = Path(__file__).parent.parent
PACKAGE = "octrl_d3rlpy"

# From the bottom up. A part may import those of earlier layers, and not those beside it.
LAYERS = [
    {"records", "files"},
    {"numerics", "signals", "storage"},
    {"observers"},
    {"runtime"},
    {"identification", "data"},
    {"plants"},
    {"problem"},
    {"simulation", "paper"},
    {"policies"},
    {"imitation"},
    {"solvers", "ope", "export"},
    {"pipeline"},
    {"compat"},
    {"algo"},
    {"report"},
    {"commands"},
    {"cli", "operators"},
    {"__main__"},
]
LAYER = {part: number for number, parts in enumerate(LAYERS) for part in parts}
MAY_IMPORT_D3RLPY = {"data", "algo", "report", "commands", "cli"}


def imports_of(package):
    """For each module, everything that it imports anywhere in its text."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        parent = module if path.stem == "__init__" else module.rpartition(".")[0]
        graph[module] = found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), parent)
                named = (f"{base}.{alias.name}" for alias in node.names)
                found.update(name if name in paths else base for name in named)
    return graph


def part_of(module):
    return module.split(".")[1] if module.startswith(f"{PACKAGE}.") else None


EDGES = [
    (module, imported)
    for module, imports in imports_of(PACKAGE).items()
    for imported in imports
    if module != PACKAGE  # The front door, which names what is public.
]


def test_every_part_has_a_layer():
    assert {part_of(module) for module, _ in EDGES} == set(LAYER)


def test_imports_point_down_the_layers():
    crossing = [(a, b) for a, b in EDGES if part_of(b) not in (None, part_of(a))]
    assert len(crossing) > 100
    assert [(a, b) for a, b in crossing if LAYER[part_of(a)] <= LAYER[part_of(b)]] == []
    outward = (PACKAGE, "evaluation", "baselines")
    assert [(a, b) for a, b in EDGES if b.split(".")[0] in outward and not part_of(b)] == []


@pytest.mark.parametrize("package", [PACKAGE, "evaluation", "baselines"])
def test_there_is_no_import_circle(package):
    TopologicalSorter(imports_of(package)).prepare()  # It raises, naming the circle.


def test_only_the_adapters_import_d3rlpy():
    assert {part_of(a) for a, b in EDGES if b.split(".")[0] == "d3rlpy"} <= MAY_IMPORT_D3RLPY


@pytest.mark.slow
def test_the_help_loads_no_torch_and_the_pipeline_no_d3rlpy():
    code = """
import sys, octrl_d3rlpy.cli
octrl_d3rlpy.cli.build_parser().format_help()
print("torch" in sys.modules)
import octrl_d3rlpy.pipeline.learning, octrl_d3rlpy.ope.verdict, octrl_d3rlpy.operators
print("d3rlpy" in sys.modules)
"""
    assert python(code).split() == ["False", "False"]

"""What a translation unit is made of, before it is spelled."""

from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ...numerics.batches import Array
from ...runtime.functions import Expansion, Perceptron

C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int16": "int16_t",
    "uint16": "uint16_t",
    "uint8": "uint8_t",
}


class Field(NamedTuple):
    """A member of the state's struct; ``length`` is None for one that is no array."""

    kind: str
    name: str
    length: int | None = None

    @property
    def bytes(self) -> int:
        return {"double": 8, "int": 4}[self.kind] * max(self.length or 1, 1)


@dataclass
class Unit:
    """The inputs of the templates.

    Attributes:
        sizes: Whole numbers, for an enum.
        numbers: Real ones, for macros.
        tables: Only those that the code names are written.
        facts: What else the templates ask about.
        usual: Arithmetic operations in a usual step.
        most: A bound on those of any step.
        stack: Doubles in local arrays, along the deepest chain of calls.
    """

    template: str
    sizes: dict[str, int] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Array] = field(default_factory=dict)
    fields: list[Field] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    usual: int = 0
    most: int = 0
    stack: int = 0

    def add(self, prefix: str, owner: object, names: str) -> None:
        """Makes tables of some of an object's arrays."""
        self.tables |= {f"{prefix}{name}".upper(): getattr(owner, name) for name in names.split()}

    def add_numbers(self, module: object, names: str) -> None:
        """Makes macros of some of a module's constants."""
        self.numbers |= {name: getattr(module, name) for name in names.split()}

    def add_indices(self, name: str, indices: Any) -> None:
        self.tables[name] = np.array(indices, np.int16)

    def add_network(self, prefix: str, network: Perceptron) -> int:
        """Returns the operations of one evaluation, as the other ``add_`` methods do."""
        self.tables |= {f"{prefix}_LAYER_{i}": layer for i, layer in enumerate(network.layers)}
        self.stack += sum(len(layer) for layer in network.layers) // 2 + network.layers[-1].shape[1]
        return sum(2 * layer.size + 4 * layer.shape[1] for layer in network.layers)

    def add_expansion(self, prefix: str, function: Expansion) -> int:
        self.add(f"{prefix}_", function, "constant polynomial metric centres weights")
        self.stack += function.metric.shape[1] + len(function.constant)
        count = 2 * (function.polynomial.size + function.metric.size + function.weights.size)
        if function.ramps:
            self.add(f"{prefix}_", function.ramps, "shift signed radial")
            count += 5 * function.ramps.signed.size
        count += 3 * (function.centres.size + len(function.weights))
        return count + (self.add_network(prefix, function.network) if function.network else 0)


def literal(value: float, suffix: str = "") -> str:
    """A number that reads back exactly."""
    if np.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    return (str(np.float32(value)) if suffix else repr(float(value))) + suffix


@singledispatch
def unit_of(policy: object) -> Unit:
    """The tables of a controller. The module of each kind registers its own."""
    raise ValueError(f"A {type(policy).__name__} has no C form. Run it with controller().")

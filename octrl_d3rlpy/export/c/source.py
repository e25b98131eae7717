"""Spells a controller as a C source and its header."""

import re
import textwrap
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np

from ...files import PathLike, atomic_path
from ...numerics.batches import Array
from ...runtime.feedback import Feedback
from ...runtime.predictive import Predictive
from .feedback import feedback_unit
from .predictive import predictive_unit
from .unit import C_TYPES, Field, literal

# For a Cortex-M4 at -Os: the bytes of libm and of double arithmetic, those of each line of code,
# and the stack that is not in arrays. tests/system checks that they are on the safe side.
_LIBRARY_BYTES, _LINE_BYTES, _FRAME_BYTES = 13_000, 24, 1200


@dataclass(frozen=True)
class Footprint:
    """What an exported controller needs.

    Attributes:
        flash: Bytes: the tables, and an allowance for the code and for libm.
        ram: Bytes: the state's struct, and an allowance for the stack.
        operations: Arithmetic operations and library calls in a usual step, roughly.
        most_operations: A bound on those of any step.
    """

    flash: int
    ram: int
    operations: int
    most_operations: int

    def __str__(self) -> str:
        usual, most = (f"{float(f'{n:.2g}'):,.0f}" for n in (self.operations, self.most_operations))
        return (
            f"about {self.flash / 1000:.0f} kB of flash, {self.ram / 1000:.1f} kB of RAM and "
            f"{usual} operations a step ({most} at most)"
        )


def prefix_of(path: PathLike) -> str:
    """The C identifier that a file's name gives."""
    stem = Path(path).stem
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_. -]*", stem):
        raise ValueError(
            f"The name of {path} becomes that of its C functions. Use letters from a to z, digits "
            "and underscores, as in heater.c."
        )
    name = re.sub(r"\W", "_", stem)
    return name if name[0].isalpha() else f"policy_{name}"


def write_c(policy: Feedback | Predictive, path: PathLike) -> Footprint:
    """Writes ``name.c`` and ``name.h``; if either cannot be written, neither is replaced."""
    source, header, footprint = generate(policy, Path(path))
    with atomic_path(path) as first, atomic_path(Path(path).with_suffix(".h")) as second:
        first.write_text(source, "ascii", newline="\n")
        second.write_text(header, "ascii", newline="\n")
    return footprint


def generate(policy: Feedback | Predictive, path: Path) -> tuple[str, str, Footprint]:
    unit = feedback_unit(policy) if isinstance(policy, Feedback) else predictive_unit(policy)
    columns = policy.columns
    unit.add("ACTION_", policy, "bounds max_change")
    unit.numbers["TURN"] = 2 * np.pi
    sizes = {"COLUMNS": len(columns.state), "ACTIONS": len(columns.action)} | unit.sizes
    own = [
        Field("double", "previous", len(columns.action)),
        Field("int", "has_previous"),
        Field("int", "has_begun"),
    ]
    fields = sorted([*own, *unit.fields], key=lambda field: field.kind)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"literal": literal, "inert": inert}
    context = {"name": prefix_of(path), "columns": columns, "sizes": sizes, "facts": unit.facts}
    code = environment.get_template(unit.template).render(context)
    words = set(re.findall(r"\w+", code))
    tables = {name: table for name, table in unit.tables.items() if name in words}
    if any(np.isnan(table).any() for table in tables.values()):
        raise ValueError("The policy holds NaN, and is not exported. Fit it again.")
    footprint = Footprint(
        sum(table.nbytes for table in tables.values())
        + _LIBRARY_BYTES
        + _LINE_BYTES * code.count(";"),
        sum(field.bytes for field in fields) + 8 * unit.stack + _FRAME_BYTES,
        unit.usual,
        unit.most,
    )
    context |= {"version": version("octrl-d3rlpy"), "policy": policy, "footprint": footprint}
    source = environment.get_template("source.c.jinja").render(
        context,
        header=path.with_suffix(".h").name,
        numbers={name: number for name, number in unit.numbers.items() if name in words},
        tables=[_declaration(name, table) for name, table in tables.items()],
        code=code,
    )
    return (
        source,
        environment.get_template("header.h.jinja").render(context, fields=fields),
        footprint,
    )


def inert(text: str) -> str:
    """Text for a comment: no character of it can end the comment, or join two lines."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]%+=<>-]", "_", re.sub(r"(?<=\w)/(?=\w)", " per ", text))[
        :60
    ]


def _declaration(name: str, table: Array) -> str:
    """C has no empty array, so one without entries gets a zero."""
    values, suffix = table.ravel().tolist() or [0], "f" * (table.dtype == np.float32)
    cells = (
        [literal(v, suffix) for v in values] if table.dtype.kind == "f" else list(map(str, values))
    )
    lines = textwrap.wrap(", ".join(cells), 96, break_on_hyphens=False)
    body = (
        lines[0]
        if len(lines) == 1 and len(lines[0]) < 50
        else "\n    " + "\n    ".join(lines) + "\n"
    )
    return f"static const {C_TYPES[table.dtype.name]} {name}[{len(values)}] = {{{body}}};"

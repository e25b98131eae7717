"""Each numeric constant of a module stands alone on its line, under a comment of its own."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "octrl_d3rlpy"
NUMERIC_MODULES = {"math", "np", "torch"}
NUMERIC_BUILTINS = {"float", "int", "max", "min", "range", "round", "tuple"}


def is_numeric(node, known):
    """Whether an expression is a number or a collection of them; ``known`` names some."""
    match node:
        case ast.Constant(value):
            return type(value) in (int, float)
        case ast.Name(name):
            return name in known
        case ast.Attribute(ast.Name(module), name):
            return module in NUMERIC_MODULES and name in ("e", "inf", "nan", "pi")
        case ast.UnaryOp(_, part) | ast.Subscript(part) | ast.Starred(part):
            return is_numeric(part, known)
        case ast.GeneratorExp(part) | ast.ListComp(part):
            return is_numeric(part, known)
        case ast.BinOp(ast.Constant(str() | bytes())):
            return False
        case ast.BinOp(left, _, right):
            return is_numeric(left, known) or is_numeric(right, known)
        case ast.Tuple(parts) | ast.List(parts) | ast.Set(parts) | ast.Dict(_, parts):
            return bool(parts) and all(is_numeric(part, known) for part in parts)
        case ast.Call(function, arguments):
            owner = ast.unparse(function).partition(".")[0]
            is_numeric_call = owner in NUMERIC_MODULES | NUMERIC_BUILTINS
            return is_numeric_call and any(is_numeric(part, known) for part in arguments)
    return False


def faults(source):
    """The line and the fault of each assignment that breaks the rule."""
    lines, known, found = ["", *source.split("\n")], set(), []
    for node in ast.parse(source).body:
        if not isinstance(node, ast.Assign | ast.AnnAssign):
            continue
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        parts = (part for target in targets for part in ast.walk(target))
        names = [part.id for part in parts if isinstance(part, ast.Name) and part.id.isupper()]
        is_unpacked = isinstance(targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        values = node.value.elts if is_unpacked else [node.value]
        if not names or not any(is_numeric(value, known) for value in values):
            continue
        known.update(names)
        if len(names) > 1:
            found.append((node.lineno, "several at once"))
        elif not lines[node.lineno - 1].startswith("#"):
            found.append((node.lineno, "no comment above"))
    return found


def test_each_numeric_constant_has_its_own_line_and_comment():
    paths = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "compat" not in path.parents]
    assert len(paths) > 100
    found = [
        f"{path.relative_to(PACKAGE)}:{line}: {fault}"
        for path in sorted(paths)
        for line, fault in faults(path.read_text(encoding="utf-8"))
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("# Rows.\n_ROWS, _STEPS = 10, 3", [(2, "several at once")]),
        ("# Rows.\n_ROWS = _STEPS = 10", [(2, "several at once")]),
        ("# Rows.\n_ROWS, _NAME = 10, 'rows'", [(2, "several at once")]),
        ("ROWS: int = 2**10  # Rows.", [(1, "no comment above")]),
        ("# Rows.\n\nROWS = (1, -2.5)", [(3, "no comment above")]),
        ("# Rows.\nROWS = 10\nLOG = math.log(ROWS)", [(3, "no comment above")]),
        ("KNOTS = np.linspace(-1, 1, 5)[1:]", [(1, "no comment above")]),
        ("#: Rows.\nROWS = 10\n# Steps.\n_STEPS = (1, 2)", []),
        ("A, B = 'ab'\nRULE = '-' * 80\nON = True\nFIRST = NAMES[:2]\nrows = 3", []),
    ],
)
def test_the_rule_catches_both_faults_and_nothing_else(source, expected):
    assert faults(source) == expected

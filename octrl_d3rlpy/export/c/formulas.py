"""A reward's formula as C statements. They hold none of the user's text."""

from ...signals.terms import Term, evaluate
from .unit import literal

_ROWS = {"o": "observation", "a": "action", "n": "arrival"}
_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_TESTS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_FORMS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()},
    **{name: f"{{0}} {sign} {{1}} ? 1.0 : 0.0" for name, sign in _TESTS.items()},
    **{name: f"{name}({{0}})" for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("atan2", "hypot")},
    "power": "pow({0}, {1})",
    "remainder": "{0} - floor({0} / {1}) * {1}",
    "wrap": "{0} - floor({0} / TURN + 0.5) * TURN",
    "positive": "{0}",
    "negative": "-{0}",
    "abs": "fabs({0})",
    "sign": "{0} > 0.0 ? 1.0 : {0} < 0.0 ? -1.0 : {0}",
    "not": "{0} == 0.0 ? 1.0 : 0.0",
    "and": "{0} != 0.0 && {1} != 0.0 ? 1.0 : 0.0",
    "or": "{0} != 0.0 || {1} != 0.0 ? 1.0 : 0.0",
    # Unlike fmin and fmax, these pass a NaN on.
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "where": "{0} != 0.0 ? {1} : {2}",
}


def statements(term: Term) -> list[str]:
    """Declarations, the last of which defines ``value``."""
    lines: list[str] = []

    def declare(expression: str) -> str:
        lines.append(f"const double v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def leaf(value: float | str) -> str:
        if isinstance(value, str):
            return declare(f"{_ROWS[value[0]]}[{int(value[1:])}]")
        return declare(literal(value))

    def apply(operation: str, arguments: list[str]) -> str:
        if operation == "clip":
            return apply("min", [apply("max", arguments[:2]), arguments[2]])
        return declare(_FORMS[operation].format(*arguments))

    result = evaluate(term, leaf, apply)
    return [*lines, f"const double value = {result};"]

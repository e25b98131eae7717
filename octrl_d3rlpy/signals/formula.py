"""Arithmetic over columns. The text is parsed and interpreted, never executed."""

import ast
import copy
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .names import locate, matches
from .terms import NEXT, Term, columns_in, evaluate, next_columns_in, renamed, with_next

Array = NDArray[np.float64]

#: The most characters in a formula, which bounds the work of parsing it.
MAX_LENGTH = 2000
#: The most chained or nested operations, which keeps a formula within Python's recursion limit.
MAX_DEPTH = 100

# The numbers that a formula may name. A column of the same name comes first.
_CONSTANTS = {"pi": np.pi}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "abs": (1, np.abs),
    "sign": (1, np.sign),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "tanh": (1, np.tanh),
    "wrap": (1, lambda angles: (angles + np.pi) % (2 * np.pi) - np.pi),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "clip": (3, np.clip),
    "where": (3, np.where),
}
_OPERATORS: dict[type, tuple[str, Callable[..., Any]]] = {
    ast.Add: ("add", np.add),
    ast.Sub: ("subtract", np.subtract),
    ast.Mult: ("multiply", np.multiply),
    ast.Div: ("divide", np.divide),
    ast.Mod: ("remainder", np.mod),
    ast.Pow: ("power", np.power),
    ast.UAdd: ("positive", np.positive),
    ast.USub: ("negative", np.negative),
    ast.Not: ("not", np.logical_not),
    ast.And: ("and", np.logical_and),
    ast.Or: ("or", np.logical_or),
    ast.Lt: ("less", np.less),
    ast.LtE: ("less_equal", np.less_equal),
    ast.Gt: ("greater", np.greater),
    ast.GtE: ("greater_equal", np.greater_equal),
    ast.Eq: ("equal", np.equal),
    ast.NotEq: ("not_equal", np.not_equal),
}
#: Everything that a `Term` can do, by name.
OPERATIONS = dict(_OPERATORS.values()) | {name: entry[1] for name, entry in _FUNCTIONS.items()}


class Formula:
    """A formula such as ``-wrap(angle - pi)**2 - 0.1 * `speed (rad/s)`**2``.

    It may hold numbers, ``pi``, columns (in backticks if the name is not a plain word),
    ``+ - * / % ** ^``, comparisons (worth 1 or 0), ``and``, ``or``, ``not`` and the functions
    ``abs sign sqrt exp log sin cos tan tanh wrap atan2 hypot min max clip where``.
    ``next(x)`` is a state column, or an expression of such columns, in the next row.

    Args:
        text: The formula, or just the name of a column.
        names: The columns that it may use; None for any.
        origin: What to call their table in messages.

    Attributes:
        names: The columns that it does use, spelled as in the argument.
        term: The parsed formula.
    """

    def __init__(self, text: str, names: Sequence[str] | None, origin: str = "the data") -> None:
        if not isinstance(text, str):
            raise ValueError(f"The reward must be a column's name or a formula, not {text!r}.")
        if len(text) > MAX_LENGTH:
            raise ValueError(f"A formula may have {MAX_LENGTH} characters, not {len(text):,}.")
        self.text = text
        self.names: tuple[str, ...] = ()
        self._header, self._origin, self._any = tuple(names or ()), origin, names is None
        self._quoted: dict[str, str] = {}
        is_name = matches(text, self._header)
        self.term = self._column(text) if is_name else self._read(self._parse(), 0)

    @property
    def uses_next(self) -> bool:
        return bool(next_columns_in(self.term))

    def require_next_of(self, states: Collection[str], actions: Collection[str]) -> None:
        """Refuses ``next`` of any column but these states."""
        for name in sorted(next_columns_in(self.term) - set(states)):
            if name in actions:
                raise ValueError(
                    f"In a formula, next takes states, and {name!r} is an action. To price an "
                    "action's moves, set action_rate_cost."
                )
            raise ValueError(
                f"In a formula, next takes states, and {name!r} is none. Name it with state or "
                "measured, or log its change as a column."
            )

    def __call__(
        self, columns: Mapping[str, Array], following: Mapping[str, Array] | None = None
    ) -> Array:
        """Evaluates the formula on columns of shape (n,), with ``following`` as their next rows.

        The result may hold NaN or infinity.
        """
        if self.uses_next and following is None:
            raise ValueError(f"{self.text!r} needs the next rows too. Give them as following.")
        now, later = ({name: mark + name for name in self.names} for mark in "on")

        def leaf(value: float | str) -> Array:
            if not isinstance(value, str):
                return np.asarray(value, np.float64)
            row = columns if value[0] == "o" or following is None else following
            return np.asarray(row[value[1:]], np.float64)

        def apply(operation: str, arguments: list[Array]) -> Array:
            return np.asarray(OPERATIONS[operation](*arguments), np.float64)

        with np.errstate(all="ignore"):
            values = evaluate(with_next(self.term, now, later), leaf, apply)
            return values + np.zeros(len(next(iter(columns.values()))))

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        """The same formula over other names for its columns."""
        other = copy.copy(self)
        other.names, other.term = tuple(names[n] for n in self.names), renamed(self.term, names)
        return other

    def _parse(self) -> ast.expr:
        pieces = re.split(r"`([^`]+)`", self.text)
        for i in range(1, len(pieces), 2):
            self._quoted[f"__quoted{i}"] = pieces[i]
            pieces[i] = f" __quoted{i} "
        self._source = source = " ".join(
            "".join(pieces).replace("^", "**").replace("\u2212", "-").split()
        )
        try:
            if "#" in source:  # Python would drop the rest as a comment.
                raise SyntaxError
            return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                f"{self.text!r} is neither a column of {self._origin} nor a formula. Write "
                "products as 2*x, and put names with spaces or signs in backticks: `speed (m/s)`."
            ) from None

    def _column(self, name: str) -> str:
        label = name if self._any else self._header[locate(name, self._header, self._origin)]
        if label not in self.names:
            self.names += (label,)
        return label

    def _dotted(self, node: ast.expr) -> str | None:
        """The column that ``sensor.y`` names, if there is one."""
        name = ast.get_source_segment(self._source, node) or ""
        is_name = re.fullmatch(r"\w+(\.\w+)+", name) and (self._any or matches(name, self._header))
        return name if is_name else None

    def _read(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise ValueError(f"A formula may chain or nest {MAX_DEPTH} operations. Shorten it.")

        def apply(operation: str, *arguments: ast.expr) -> Term:
            return (operation, *(self._read(argument, depth + 1) for argument in arguments))

        match node:
            case ast.Constant(value=int() | float() as number):
                return float(str(int(number))) if isinstance(number, int) else number
            case ast.Name(id=name) if name in _CONSTANTS and name not in self._header:
                return _CONSTANTS[name]
            case ast.Name(id=name):
                return self._column(self._quoted.get(name, name))
            case ast.Attribute() if dotted := self._dotted(node):
                return self._column(dotted)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)][0], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)][0], left, right)
            case ast.BoolOp(op=op, values=[first, *rest]):
                others = ast.BoolOp(op, rest) if len(rest) > 1 else rest[0]
                return apply(_OPERATORS[type(op)][0], first, others)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)][0], left, right)
            case ast.Compare(left=left, ops=[op, *ops], comparators=[middle, *rest]) if ops:
                return apply(
                    "and", ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, rest)
                )
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name == NEXT:
                return _in_next_row([self._read(argument, depth + 1) for argument in args])
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
                count = _FUNCTIONS[name][0]
                if len(args) != count:
                    raise ValueError(f"In a formula, {name} takes {count} argument(s).")
                return apply(name, *args)
        raise ValueError(
            f"{self.text!r} is not a column of {self._origin}, and a formula cannot contain "
            f"{ast.get_source_segment(self._source, node)!r}. It may use numbers, pi, columns (odd "
            f"names in backticks), + - * / % **, comparisons and {', '.join(_FUNCTIONS)}, next."
        )


def _in_next_row(arguments: list[Term]) -> Term:
    if len(arguments) != 1 or not columns_in(arguments[0]):
        raise ValueError("In a formula, next takes one column or expression of columns: next(x).")
    if next_columns_in(arguments[0]):
        raise ValueError("A formula cannot hold next inside next: a reward sees only one step.")
    return (NEXT, arguments[0])

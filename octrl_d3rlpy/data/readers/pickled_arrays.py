"""The arrays of a dict that ``numpy.save`` pickled, read without unpickling it.

The pickle's instructions are parsed into a tree of plain values, in which a call is only noted.
Nothing is imported or called, and the arrays are then cut out of that tree's bytes.
"""

import math
import pickletools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

# The most instructions in a pickle: a budget. An array takes about 40.
_MAX_INSTRUCTIONS = 100_000

_LITERALS = re.compile(r"BININT[12]?|LONG1|BINFLOAT|(SHORT_)?BIN(UNICODE|BYTES)8?")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


@dataclass
class _Call:
    """That the pickle asks for, with the state that it would give the result."""

    name: Any
    arguments: Any
    state: Any = None


def arrays_in(pickled: bytes) -> dict[str, np.ndarray] | None:
    """Views of the numeric arrays in a pickled array of one dict; None if it is no such."""
    try:
        match _parse(pickled):
            case _Call("_reconstruct", _, (_, _, _, _, [dict() as content])):
                found = {key: _array(value) for key, value in content.items()}
                return {key: array for key, array in found.items() if array is not None}
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
        pass
    return None


def _array(value: Any) -> np.ndarray | None:
    match value:
        case _Call(
            "_reconstruct",
            _,
            (
                _,
                shape,
                _Call("dtype", (str(code), *_), (_, str(order), *_)),
                by_column,
                bytes(data),
            ),
        ) if re.fullmatch(r"[<>|][biuf]\d", order + code):
            flat = np.frombuffer(data, order + code)
            if not all(isinstance(size, int) for size in shape) or math.prod(shape) != flat.size:
                raise ValueError("The shape is not that of the data.")
            return flat.reshape(shape, order="F" if by_column else "C")
    return None


def _parse(pickled: bytes) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def pop(count: int | None = None) -> list[Any]:
        """So many values, or those above the last mark."""
        first = marks.pop() if count is None else len(stack) - count
        values, stack[first:] = stack[first:], []
        return values

    for count, (instruction, argument, _) in enumerate(pickletools.genops(pickled)):
        if count > _MAX_INSTRUCTIONS:
            raise ValueError("Too many instructions.")
        match name := instruction.name:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                marks.append(len(stack))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "EMPTY_LIST" | "EMPTY_DICT":
                stack.append([] if name == "EMPTY_LIST" else {})
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(pop(int(name[-1]) if name != "TUPLE" else None)))
            case "APPEND" | "APPENDS":
                items = pop(1 if name == "APPEND" else None)
                stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                items = pop(2 if name == "SETITEM" else None)
                pairs = zip(items[::2], items[1::2], strict=True)
                stack[-1].update({key: value for key, value in pairs if isinstance(key, str)})
            case "GLOBAL" | "STACK_GLOBAL":
                module, member = pop(2) if argument is None else str(argument).split(" ")
                if module.partition(".")[0] != "numpy":
                    raise ValueError("It names something that is not NumPy's.")
                stack.append(member)
            case "REDUCE":
                stack.append(_Call(*pop(2)))
            case "BUILD":
                (state,) = pop(1)
                stack[-1].state = state
            case _ if name in _CONSTANTS or _LITERALS.fullmatch(name):
                stack.append(_CONSTANTS.get(name, argument))
            case _:
                raise ValueError(f"No array needs {name}.")
    return stack[-1]

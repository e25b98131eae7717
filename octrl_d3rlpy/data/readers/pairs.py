"""The keys and values in a line of serial output, or in a JSON object."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

#: What the Arduino IDE puts before each line.
RECEIVED = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")
#: The most characters of a line that is searched for pairs: a budget.
LONGEST_LINE = 2**16
#: The power of ten that each prefix of a unit stands for.
PREFIXES = {"n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3, "c": -2, "h": 2, "k": 3, "M": 6}
#: The units that take those prefixes.
BASE_UNITS = ("s", "m", "g", "V", "A", "W", "Wh", "Ah", "J", "N", "Nm", "Pa", "bar", "Hz", "L", "l")

_STAMP = r"(?:\d{4}[-/]\d\d[-/]\d\d[T ])?\d++:\d\d:\d\d(?:[.,]\d++)?(?:Z|[-+]\d\d:?\d\d)?"
_DIGITS = r"[-+\u2212]?(?:0x[0-9a-f]++|(?:\d|\.\d)[\d.,]*+(?:e[-+]?\d++)?)"
_KEY = (
    r"[^\W\d][\w.]{0,80}+(?:\[\d++\])?(?: \d\d?(?!:\d\d\b(?!\.)))?(?: ?[(\[][^()\[\]]{1,20}[)\]])?"
)
# A value runs up to a separator or the next key. Before a digit, a separator is part of it.
_PART = r"(?:[^\s,;|\"'{}()\[\]<>=:]|(?<=\d):(?=\d))++"
_VALUE = rf"{_STAMP}(?![\w.])|(?=[-+\u2212]?\.?\d){_PART}(?:[, ;|](?=[-+]?\d){_PART}(?![=:]))*+"
_WORD = r"[-+]?[^\W\d][\w-]*+(?=[\"']| *(?:[,;|\t}]|$)| +[\w.]++ *[=:])(?![\"']? *[=:])"
_TOKEN = re.compile(
    rf"(?<![\w.:-])(?P<key>{_KEY})[\"']? *+[:=]\s*+[\"']?(?:(?P<value>{_VALUE})|(?P<word>{_WORD}))?"
    r"|(?P<text>[^\W\d]\w*+)|(?P<number>\d[\w.:]*+)|(?P<end>[,;|\t])"
)
_LEADING = re.compile(
    rf"\s*(?:\[ *({_STAMP}|\d++(?:\.\d++)?) *\]|({_STAMP})(?= )|([^\W\d]\w*+) (\d++\.\d++):(?= ))"
)
_WITH_UNIT = re.compile(rf"((?i:{_DIGITS}))((?:[^\W\d]|[%\u00b0/])++[\u00b2\u00b3]?)")
_UNIT = re.compile(
    rf" ((?:[{''.join(PREFIXES)}]?(?:{'|'.join(BASE_UNITS)})|min|rad|deg|rpm|\u00b0?[CF]|K|%)"
    r"(?:/\w++)?)(?![\w.]| *[:=])"
)
_LEVELS = ("trace", "debug", "info", "notice", "warn", "warning", "error", "critical")


class Pair(NamedTuple):
    """A key and its whole value.

    Attributes:
        section: The name that the pair follows in its line, as ``bed`` in ``bed: temp=60``.
    """

    key: str
    value: str
    unit: str = ""
    section: str = ""


def split_line(line: str) -> tuple[list[Pair], int]:
    """Returns the pairs of a line, and how many other numbers it has.

    A stamp that starts the line is the pair ``received``, and ``Stats 12.5:`` is a pair too.
    """
    if len(line) > LONGEST_LINE:
        return [], 0
    found, start = list[Pair](), 0
    if leading := _LEADING.match(line):
        *stamps, name, value = leading.groups()
        found.append(Pair(name, value) if name else Pair("received", stamps[0] or stamps[1]))
        start = leading.end()
    if opening := re.search(r'\{\s*"', line):
        try:
            record = DECODER.raw_decode(line, opening.start())[0]
            topic = "".join(line[start : opening.start()].split()[-1:]).strip(":->[")
            return found + [pair._replace(section=topic) for pair in flattened(record)], 0
        except (ValueError, RecursionError):
            return [], 1
    own, loose = _tokens(line.rstrip(), start)
    return (found + own, loose) if own else ([], loose + len(found))


def _tokens(line: str, start: int) -> tuple[list[Pair], int]:
    found, words, section, loose = list[Pair](), list[str](), "", 0
    is_first = True  # In its field, between two separators.
    while token := _TOKEN.search(line, start):
        start = token.end()
        if token["text"]:
            words += [token[0]] * (token[0].lower() not in _LEVELS)
            continue
        if value := token["value"] or token["word"]:
            key, unit = token["key"], ""
            if token["value"] and (joined := _WITH_UNIT.fullmatch(value)) and "x" not in joined[2]:
                value, unit = joined.groups()
            elif token["value"] and (apart := _UNIT.match(line, start)):
                unit, start = apart[1], apart.end()
            # Alone between separators, a key may have several words.
            if (
                words
                and is_first
                and len(words) < 4
                and not re.match(r"[^,;|\t=:]*[=:]", line[start:])
            ):
                key = " ".join([*words, key])
            elif words:
                section = words[-1]
            found.append(Pair(key, value, unit, section))
        elif token["key"] and token["key"].lower() not in _LEVELS:
            section = token["key"]
        loose += bool(token["number"])
        words, is_first = [], bool(token["end"]) or (is_first and not value)
    return found, loose


class JsonObject(list[tuple[str, Any]]):
    """The members of an object in their order, of which two may have the same key."""


#: Leaves numbers as they were written.
DECODER = json.JSONDecoder(
    object_pairs_hook=JsonObject, parse_float=str, parse_int=str, parse_constant=str
)


def flattened(value: Any, name: str = "") -> Iterator[Pair]:
    """The members of objects are ``a.b``, and the items of lists ``a_1``, ``a_2`` and so on."""
    if isinstance(value, JsonObject):
        for key, member in value:
            yield from flattened(member, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for i, item in enumerate(value, start=1):
            yield from flattened(item, f"{name}_{i}" if len(value) > 1 else name)
    else:
        yield Pair(name, "" if value is None else str(value))

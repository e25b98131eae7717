"""Finding the column that a user means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

Names = str | Iterable[str] | None


def split_names(names: Names) -> tuple[str, ...]:
    """Accepts a list of names, or one string with commas between them."""
    if names is None:
        return ()
    listed = names.split(",") if isinstance(names, str) else names
    return tuple(name for name in (str(name).strip() for name in listed) if name)


def simplify(name: str) -> str:
    """Removes what people do not see as part of a name: case, spaces, underscores, quotes."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"^[#%]|[\s_\"'\ufeff\u200b]", "", plain.strip())


def split_unit(label: str) -> tuple[str, str]:
    """Separates ``speed (m/s)`` or ``speed [m/s]``. A number in brackets is part of the name."""
    found = re.fullmatch(r"(.*\S)\s*[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]", label.strip())
    return (found[1], found[2].strip()) if found else (label.strip(), "")


def short_names(label: str) -> list[str]:
    """What else a column answers to, shortest last: no unit, no prefix, or ``c2`` for ``2``."""
    name = split_unit(label)[0]
    if name.isdecimal():
        return [f"column{name}", f"col{name}", f"c{name}"]
    last = re.fullmatch(r"(?:\S+\.|/(?:\S+/)?)([^\W\d]\w*)", name)
    return [name, last[1]] if last else [name]


def same_names(name: str, header: Sequence[str]) -> list[int]:
    """Returns the positions spelled like ``name``; failing that, those that `simplify` to it."""
    exact = [i for i, label in enumerate(header) if label.strip() == name.strip()]
    plain = simplify(name)
    return exact or [i for i, label in enumerate(header) if simplify(label) == plain]


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Returns the `same_names`; failing those, the positions with such a short name."""
    if found := same_names(name, header):
        return found
    short = [(i, form) for i, label in enumerate(header) for form in short_names(label)]
    return sorted({short[k][0] for k in same_names(name, [form for _, form in short])})


def locate(name: str, header: Sequence[str], origin: str) -> int:
    """Returns the position of the one column of ``origin`` that ``name`` can mean."""
    found = matches(name, header)
    if len(found) > 1:
        listed = " and ".join(f"{i + 1} ({header[i]!r})" for i in found[:3])
        raise ValueError(
            f"{name!r} could mean columns {listed} of {origin}. Name one in full, or rename it."
        )
    if not found:
        raise absent(name, header, origin)
    return found[0]


def position(key: str | int, header: Sequence[str], origin: str, setting: str) -> int:
    """`locate` for a key of a setting, which may also be a column's index."""
    is_name = isinstance(key, str) and (key in header or not key.isdecimal())
    i = locate(str(key), header, origin) if is_name else int(key)
    if not 0 <= i < len(header):
        raise ValueError(f"{setting} has column {i}, but the columns are 0 to {len(header) - 1}.")
    return i


def absent(name: str, header: Sequence[str], origin: str) -> ValueError:
    """The error for a name that matches nothing."""
    labels = [label.strip()[:40] for label in header if label.strip()]
    close = get_close_matches(name, labels, n=1)
    return ValueError(
        f"There is no column {name!r} in {origin}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"The columns are {', '.join(map(repr, labels[:30]))}"
        + (", ..." if len(labels) > 30 else ".")
    )

"""Finding the separator, the header and the first row in the lines of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...signals.names import short_names, simplify
from ..tabular.cells import NARROW
from .limits import MAX_COLUMNS

# Any of the first rows may be a header with a wrong name; a later one must have every name.
MAX_TITLE_ROWS = 200

_SEPARATORS = (",", ";", "\t", "|", " ")
_DATUM = re.compile(
    r"[-+\u2212]?(\d[\d.,']*|[.,]\d+)(e[-+]?\d+)?"
    r"|\d+([-/.]\d+[-/.]\d+([t ]|$)|(?=:))([\d:.,]*( ?[ap]m)?( ?(z|utc|[-+][\d:]+))?)",
    re.IGNORECASE,
)
_NEITHER = ("", "-", "nan", "na", "n/a", "null", "none", "inf", "-inf")


class Header(NamedTuple):
    """The number of lines above the rows, their separator, and the columns' names."""

    lines: int
    separator: str
    names: list[str]


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, a date or a time."""
    return bool(_DATUM.fullmatch(cell.strip().translate(NARROW)))


def find_header(lines: Sequence[str], wanted: Sequence[str]) -> Header | None:
    """Returns the row that names the wanted columns, or else the one above the numbers.

    Without such a row, or if all the wanted names are positions, the columns are numbered from 1.
    """
    names = set(map(simplify, wanted))
    evident, numbered = _above_the_numbers(lines)
    positions = {re.sub(r"^(column|col|c)(?=\d)", "", name) for name in names}
    if evident and numbered and names and positions <= set(numbered.names):
        return evident if _count(evident.names, names) == len(names) else numbered
    (count, aligned), named = _best_named(lines, names)
    if count and count == len(names) and aligned:
        return named
    if evident and _count(evident.names, names) >= min(count, 2):
        return evident
    if named and (count == len(names) or not evident or not any(map(is_datum, named.names))):
        return named
    return evident


def _count(cells: Sequence[str], names: Collection[str]) -> int:
    forms = {simplify(form) for c in cells[: MAX_COLUMNS + 1] for form in (c, *short_names(c))}
    return len(forms.intersection(names))


def _uncommented(line: str) -> str:
    return re.sub(r"^\s*[#%]\s+(?=\w)", "", line)  # As numpy.savetxt writes a header.


def _best_named(lines: Sequence[str], names: set[str]) -> tuple[tuple[int, bool], Header | None]:
    """The first row that names the most columns, and whether the rows below line up with it."""
    score, best = (0, False), None
    for number, line in enumerate(lines):
        if number > MAX_TITLE_ROWS and score[0] == len(names):
            break
        has = all if number > MAX_TITLE_ROWS else any
        if best and not has(map(simplify(line).__contains__, names)):
            continue
        for separator in _SEPARATORS:
            cells = split(_uncommented(line), separator)
            # A title may mention the names too, but the rows below it do not line up with it.
            below = [split(other, separator) for other in lines[number + 1 : number + 4]]
            aligned = len(cells) > 1 and any(len(row) == len(cells) for row in below)
            if (_count(cells, names), aligned) > score or (cells and not best):
                score, best = (_count(cells, names), aligned), Header(number + 1, separator, cells)
            if score == (len(names), True):
                return score, best
    return score, best


def _above_the_numbers(lines: Sequence[str]) -> tuple[Header | None, Header | None]:
    """The header that the shape of the table shows, and the same table with numbered columns."""
    last = [line for line in lines[-200:] if line.strip()][-40:]

    def share(separator: str) -> float:
        rows = [row for line in last if len(row := split(line, separator)[:50]) > 1]
        data = sum(len(cell.strip()) for row in rows for cell in row if is_datum(cell))
        return data / (sum(len(cell.strip()) for row in rows for cell in row) + 1) * len(rows)

    separator = max(
        _SEPARATORS, key=lambda separator: round(share(separator) / max(len(last), 1), 1)
    )
    rows = [row for line in last if any(map(is_datum, (row := split(line, separator))[:50]))]
    if not rows:
        return None, None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    numeric = [
        i
        for i, cells in zip(range(50), zip(*rows, strict=True), strict=False)
        if sum(map(is_datum, cells)) > sum(map(_is_word, cells))
    ]

    def is_row(cells: list[str]) -> bool:
        own = [cells[i] for i in numeric if i < len(cells)]
        return len(cells) >= min(width, 2) and sum(map(is_datum, own)) > sum(map(_is_word, own))

    first = next((i for i, line in enumerate(lines) if is_row(split(line, separator))), None)
    if first is None:
        return None, None
    numbered = Header(first, separator, [str(i + 1) for i in range(width)])
    top = split(lines[first], separator)
    # pandas writes the positions of unnamed columns.
    for start in (0, 1):
        counted = [cell.strip() for cell in top[not top[0].strip() :]]
        if len(counted) > 1 and counted == [str(start + i) for i in range(len(counted))]:
            return Header(first + 1, separator, top), numbered
    # Below the names there may be units, and above them a title with empty cells.
    above = [i for i in range(max(first - 20, 0), first) if lines[i].strip(" \t" + separator)][-4:]
    named = [Header(i + 1, separator, split(_uncommented(lines[i]), separator)) for i in above]
    used = max(i + 1 for row in rows for i, cell in enumerate(row) if cell.strip())
    named = [
        header for header in named if len(header.names) >= used and _distinct(header) > used / 2
    ]
    fitting = [header for header in named if len(header.names) == width]
    return max(fitting or named[-1:], key=_distinct, default=numbered), numbered


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in _NEITHER and not is_datum(cell)


def _distinct(header: Header) -> int:
    return len({name.strip() for name in header.names} - {""})

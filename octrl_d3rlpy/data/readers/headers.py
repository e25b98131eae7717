"""Finding the separator, the header and the first row in the lines of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...signals.names import short_names, simplify
from ..tabular.cells import NARROW
from .limits import MAX_COLUMNS

#: Lines at the top, any of which may be a header with a wrong name; a later one needs every name.
MAX_TITLE_ROWS = 200

# Consecutive lines of numbers that start a table. Settings above it may look like rows, but few
# follow one another.
_ROWS_IN_A_RUN = 8
SEPARATORS = (",", ";", "\t", "|", " ")
_DATE = r"\d++[-/.](\d++|[a-z]{3,9})[-/.]\d++"
_CLOCK = r"\d++:[\d:]++([.,]\d++)?(\s?[ap]m)?( ?([a-z]{1,4}|[-+][\d:]++))?"
_DATUM = re.compile(
    r"[-+\u2212]?(\d[\d.,']*+(?<!,)|[.,]\d++)(e[-+]?\d++)?|0x[\da-f]++|=.+"
    rf"|{_DATE}([t ][\d.]++)?|({_DATE},?[t ]+|\d\d?/\d\d? +)?{_CLOCK}",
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
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    if separator == " " and cells and not cells[0].startswith(("(", "[")):
        for i in range(len(cells) - 1, 0, -1):  # A unit belongs to the name before it.
            if re.fullmatch(r"\(.*\)|\[.*\]", cells[i]):
                cells[i - 1 : i + 1] = [f"{cells[i - 1]} {cells[i]}"]
    return cells


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, a date, a time or a formula."""
    return bool(_DATUM.fullmatch(cell.strip().translate(NARROW)))


def find_header(
    lines: Sequence[str], wanted: Sequence[str], separators: Sequence[str] = SEPARATORS
) -> Header | None:
    """Returns the row that names the wanted columns, or else the one above the numbers.

    Without such a row, or if all the wanted names are positions, the columns are numbered from 1.
    """
    names = set(map(simplify, wanted))
    evident, numbered = _above_the_numbers(lines, separators)
    positions = {re.sub(r"^(column|col|c)(?=\d)", "", name) for name in names}
    if evident and numbered and names and positions <= set(numbered.names):
        return evident if _count(evident.names, names) == len(names) else numbered
    (count, aligned), named = _best_named(lines, names, separators)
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


def _best_named(
    lines: Sequence[str], names: set[str], separators: Sequence[str]
) -> tuple[tuple[int, bool], Header | None]:
    """The first row that names the most columns, and whether the rows below line up with it."""
    score, best = (0, False), None
    for number, line in enumerate(lines):
        if number > MAX_TITLE_ROWS and score[0] == len(names):
            break
        has = all if number > MAX_TITLE_ROWS else any
        if best and not has(map(simplify(line).__contains__, names)):
            continue
        for separator in separators:
            cells = split(_uncommented(line), separator)
            # A title may mention the names too, but the rows below it do not line up with it.
            below = [split(other, separator) for other in lines[number + 1 : number + 4]]
            aligned = len(cells) > 1 and any(len(row) == len(cells) for row in below)
            own = _count(cells, names), aligned
            if own > score or (cells and not best):
                score, best = own, Header(number + 1, separator, cells)
            if score == (len(names), True):
                return score, best
    return score, best


def _above_the_numbers(
    lines: Sequence[str], separators: Sequence[str]
) -> tuple[Header | None, Header | None]:
    """The header that the shape of the table shows, and the same table with numbered columns."""
    last = [line for line in lines[-200:] if line.strip()][-40:]

    def share(separator: str) -> float:
        rows = [row for line in last if len(row := split(line, separator)[:50]) > 1]
        data = sum(len(cell.strip()) for row in rows for cell in row if is_datum(cell))
        return data / (sum(len(cell.strip()) for row in rows for cell in row) + 1) * len(rows)

    separator = max(
        separators, key=lambda separator: round(share(separator) / max(len(last), 1), 1)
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

    # The settings above a table may look like rows, but few of them follow one another.
    first, run = None, list[int]()
    for i, line in enumerate(lines):
        if is_row(split(line, separator)):
            run.append(i)
            if len(run) == min(_ROWS_IN_A_RUN, len(rows) // 2 + 1):
                first = run[0]
                break
        elif line.strip(" \t" + separator) and not line.startswith("#"):
            # A stray line among the rows is short.
            run = run if len(split(line, separator)) < min(width, 2) else []
    if first is None:
        return None, None
    # Rows of words and numbers, as a long table has, are told by a column that always has data.
    always = [i for i in numeric if all(is_datum(row[i]) for row in rows)]
    key = max(always, key=lambda i: ":" in rows[0][i], default=None)
    for i in range(first - 1, -1, -1) if key is not None else ():
        cells = split(lines[i], separator)
        if len(cells) >= width and is_datum(cells[key or 0]):
            first = i
        elif lines[i].strip(" \t" + separator):
            break
    numbered = Header(first, separator, [str(i + 1) for i in range(width)])
    top = split(lines[first], separator)
    # pandas writes the positions of unnamed columns.
    for start in (0, 1):
        counted = [cell.strip() for cell in (top if top[0].strip() else top[1:])]
        if len(counted) > 1 and counted == [str(start + i) for i in range(len(counted))]:
            return Header(first + 1, separator, top), numbered
    # Below the names there may be units, and above them a title with empty cells.
    above = [i for i in range(max(first - 20, 0), first) if lines[i].strip(" \t" + separator)][-4:]
    used = max(i + 1 for row in rows for i, cell in enumerate(row) if cell.strip())
    named: list[Header] = []
    for i in above[::-1]:
        header = Header(i + 1, separator, _fitted(_uncommented(lines[i]), separator, rows))
        is_setting = any(re.search(r"\w[:=]\s*\w*\d", name) for name in header.names)
        is_short = len(header.names) < used or _distinct(header) <= used / 2 or is_setting
        if named and (is_row(header.names) and not _is_word(header.names[0])):
            break
        if not is_short:
            named.insert(0, header)
        elif named or len(header.names) < used:
            break
    # Names differ from one another and are words, as units and settings need not be.
    return max(
        named, key=lambda h: (_distinct(h), sum(map(_is_word, h.names[1:]))), default=numbered
    ), numbered


def _fitted(line: str, separator: str, rows: Sequence[list[str]]) -> list[str]:
    """A header's names, where it has more words or fewer than the rows have cells."""
    names, width = split(line, separator), len(rows[0])
    if separator == " " and len(names) > width:
        spaced = re.split(r"\s{2,}|\t", line.strip())
        return spaced if len(spaced) == width else names
    if len(names) == width - 1 and len(rows) > 1 and rows[0][-1].strip():
        if rows[0][0].isdecimal() and rows[1][0] == str(int(rows[0][0]) + 1):
            return ["", *names]  # R names no column of row numbers.
        if separator == " " and re.fullmatch(r"\d+:[\d:.]+", rows[0][1]):
            return ["date", *names]
    return names


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in _NEITHER and not is_datum(cell)


def _distinct(header: Header) -> int:
    return len({name.strip() for name in header.names} - {""})

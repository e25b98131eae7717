"""The rows of a text table, once its header is known. pandas parses the cells.

The lines are counted first. pandas would pad each to the longest, cut a number at a null
character, and say nothing of a row that has lost a cell.
"""

import csv
import io
from array import array
from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
import pandas as pd

from ..findings import Findings
from ..tabular.cells import tidy
from .headers import Header, is_datum, split

Lines = Iterable[tuple[int, str]]

# The most cells that rows may lack, which take memory all the same: a budget.
_MAX_ABSENT = 20_000_000
# What a line may hold and still be blank, beside its separators.
_BLANK = ' \t\r\n\u00a0\x1a"'


def read_table(
    lines: Lines, header: Header, decimal: str | None, rows: int, origin: str, findings: Findings
) -> pd.DataFrame:
    """Reads at most ``rows`` of the numbered lines below a header, less blanks and comments."""
    _, separator, names = header
    text, numbers, counts, comments = io.BytesIO(), array("q"), array("q"), list[int]()
    blank, lines, width = _BLANK + separator, iter(lines), len(names)
    for number, line in lines:
        if "\0" in line:
            line = line.strip("\0\n").replace("\0", "\ufffd")
        if not line.strip(blank):
            continue
        if line[0] == "#" and not line[1:2].strip():
            comments.append(number)
            continue
        if len(numbers) == rows:
            break
        if '"' in line:
            line, count = _quoted(line, lines, separator, f"{origin}, row {number}", findings)
        else:
            count = len(line.split()) if separator == " " else line.count(separator) + 1
        if count > width:
            line, count = _trimmed(line, header, f"{origin}, row {number}"), width
        numbers.append(number)
        counts.append(count)
        text.write(line.encode() if line[-1] == "\n" else f"{line}\n".encode())
    findings.omit(origin, "Comments on lines", comments)

    # Separators at the end of the header name no columns.
    named = max((i + 1 for i, name in enumerate(names) if name.strip()), default=0)
    lengths = np.array(counts, int)
    width = max(named, lengths.max(initial=0))
    if (width - lengths).sum() > _MAX_ABSENT:
        raise ValueError(
            f"{origin} has {width:,} columns, but row {numbers[lengths.argmin()]} and others have "
            "far fewer cells. Remove the columns that are empty."
        )
    if not numbers:
        return pd.DataFrame(columns=names[:width])
    text.seek(0)
    try:
        frame = pd.read_csv(
            text,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            decimal="," if decimal == "," and separator != "," else ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        ).set_axis(pd.Index(np.array(numbers)))
    except (ValueError, OverflowError) as error:
        _irregular(origin, str(error).split("C error:")[-1].strip())
    short = np.flatnonzero((lengths[1:-1] < lengths[:-2]) & (lengths[1:-1] < lengths[2:])) + 1
    # Where many rows are short, or a tag starts each, they are so by design.
    if 0 < len(short) <= max(len(frame) / 100, 1):
        short = short[[is_datum(cell) for cell in tidy(frame[0].iloc[short])]]
        findings.add(
            "A row has fewer cells than those around it. Its last columns are taken to be empty; "
            "check that it has not lost another cell.",
            np.isin(np.arange(len(frame)), short),
            lambda row: f"{origin}, row {numbers[row]}",
        )
    return frame.set_axis(names[:width], axis=1)


def _quoted(
    line: str, below: Iterator[tuple[int, str]], separator: str, place: str, findings: Findings
) -> tuple[str, int]:
    """A row with the further lines that a cell in quotes takes, and its number of cells."""
    taken = [line]

    def lines() -> Iterator[str]:
        yield line.replace("\t", " ").strip(" \n") + "\n" if separator == " " else line
        for _, following in below:
            taken.append(following)
            yield following
        raise csv.Error("a quote is never closed")

    try:
        cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        _irregular(place, str(error))
    if any(other.count(separator) >= len(cells) - 1 for other in taken[1:-1] or taken[1:]):
        fault = "A cell in quotes takes in lines that look like rows. Look for a stray quote."
        findings.add(fault, np.ones(1, bool), lambda _: place)
    return "".join(taken), len(cells)


def _trimmed(line: str, header: Header, place: str) -> str:
    """A row without the empty cells that lie beyond the header. Any other such cell is refused."""
    _, separator, names = header
    line = line.rstrip(" \t\n" + separator)
    cells = split(line, separator) if '"' in line or separator == " " else line.split(separator)
    if len(cells) <= len(names) and separator != " ":
        return line + separator * (len(names) - len(cells))
    extra = cells[len(names) :] or [line.split()[-1]]
    if separator != " " and not (tidy(pd.Series(extra)) != "").any():
        return line.rsplit(separator, len(extra))[0]
    column, cell = next(((i, c) for i, c in enumerate(extra, 1) if c.strip()), (1, ""))
    advice = "If commas are also decimal marks, save the file with semicolons between the columns."
    raise ValueError(
        f"{place}, column {len(names) + column}: {cell[:60]!r} lies beyond the {len(names)} "
        f"columns of the header. {advice if separator == ',' else 'Name every column.'}"
    )


def _irregular(place: str, reason: str) -> NoReturn:
    raise ValueError(
        f"{place} is not a regular table ({reason}). Look for a stray separator or quote."
    ) from None

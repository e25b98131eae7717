"""Reading a text file whose encoding, separator and first row are not known."""

import codecs
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import pandas as pd

from ...signals.names import locate, matches
from ..rows import MAX_ROWS
from ..tabular.cells import decimal_mark, refuse, tidy
from . import limits
from .headers import SEPARATORS, Header, find_header, split
from .limits import MAX_COLUMNS
from .packed import Unpacked
from .serial import RECEIVED, is_serial, pairs, read_serial

#: The most bytes in a text file, which is read whole: a budget of memory.
MAX_BYTES = 2**30

# Bytes at the start of a file from which its encoding, separator and header are found: a budget.
_SAMPLE_BYTES = 2**20
_MARKS = (  # UTF-32 comes first: its mark begins with that of UTF-16.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def read_text(
    path: Path | Unpacked,
    wanted: Sequence[str],
    encoding: str | None,
    decimal: str | None,
    rows: int = MAX_ROWS + 1,
) -> tuple[pd.DataFrame, str | None]:
    """Reads at most ``rows`` of a table, or of serial output. ``wanted`` helps to find the header.

    Returns:
        The table without its blank rows, indexed by line number, and its decimal mark if known.
    """
    origin, size = str(path), path.stat().st_size if isinstance(path, Path) else len(path.content)
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for a text file. "
            "Convert it to Parquet and use open_shards."
        )
    with path.open("rb") as binary:
        sample = binary.read(_SAMPLE_BYTES)
    chosen = _encoding(sample, encoding, origin)
    lines = re.split(r"\r\n|\r|\n", sample.decode(chosen, "replace"))
    if len(sample) == _SAMPLE_BYTES:
        lines.pop()
    is_stamped = sum(bool(RECEIVED.match(line)) for line in lines[-20:]) > len(lines[-20:]) / 2
    if is_stamped:
        lines = [RECEIVED.sub("", line) for line in lines]
    header = find_header(lines, wanted, getattr(path, "separators", SEPARATORS))
    with io.TextIOWrapper(path.open("rb"), chosen, "backslashreplace") as file:
        if is_serial(lines) and not _names_all(header, lines, wanted):
            limits.require_bytes(size, limits.MAX_PARSED, origin)
            return read_serial(file, origin, rows), "."
        if header is None:
            raise ValueError(f"{path} has no header row. Its first row should name the columns.")
        odd = [name for name in wanted if not name.isascii()]
        is_known = any(matches(name, header.names) for name in odd)
        if odd and not is_known and chosen == "cp1252" and not encoding:
            raise ValueError(
                f"{path} is not UTF-8, and read as Windows-1252 it has no column {odd[0]!r}. "
                "Save it as UTF-8, or set encoding (such as 'cp1251' or 'shift_jis')."
            )
        body = [split(line, header.separator) for line in lines[header.lines :][:500]]
        width = max(map(len, [header.names, *body]))
        if width > MAX_COLUMNS:
            raise ValueError(f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
        decimal = decimal or decimal_mark(cell for row in body for cell in row[:50])
        if header.separator == " " and body and max(map(len, body)) < len(header.names):
            raise ValueError(
                f"The header of {path} has {len(header.names)} words, but no row has as many "
                "cells. Put names that hold a space in quotes, or separate the columns by commas."
            )
        table: IO[str] = file
        if is_stamped:
            limits.require_bytes(size, limits.MAX_PARSED, origin)
            table = io.StringIO(RECEIVED.sub(rf"\1{header.separator}", file.read()))
            header, width = header._replace(names=["received", *header.names]), width + 1
        try:
            return _table(table, header, width, decimal, rows, origin), decimal
        except ValueError:
            # Under a wrong header, any other complaint would mislead.
            if wanted and not any(matches(name, header.names) for name in wanted):
                locate(wanted[0], header.names, origin)
            raise


def _names_all(header: Header | None, lines: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether there is a table after all, below many lines of settings."""
    if not (header and header.lines and wanted) or pairs(lines[header.lines - 1]):
        return False
    return all(matches(name, header.names) for name in wanted)


def _table(
    file: IO[str], found: Header, width: int, decimal: str | None, rows: int, origin: str
) -> pd.DataFrame:
    above, separator, header = found
    for _ in range(above):
        file.readline()
    try:
        frame = pd.read_csv(
            file,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            decimal="," if decimal == "," and separator != "," else ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            nrows=rows,
        )
    except pd.errors.ParserError as error:
        reason = str(error).split("C error:")[-1].strip()
        reason = re.sub(r"line (\d+)", lambda n: f"row {int(n[1]) + above}", reason)
        raise ValueError(
            f"{origin} is not a regular table ({reason}). Look for a stray separator or quote."
        ) from None
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    frame = frame[~_blank(frame)]
    for extra in range(len(header), width):
        if (filled := tidy(frame[extra]) != "").any():
            refuse(
                frame[extra].rename(extra + 1),
                filled.to_numpy(bool),
                origin,
                f"lies beyond the {len(header)} columns of the header. "
                + (
                    "If commas are also decimal marks, save the file with semicolons between the "
                    "columns."
                    if separator == ","
                    else "Name every column."
                ),
            )
    return frame.iloc[:, : len(header)].set_axis(header, axis=1)


def _encoding(sample: bytes, given: str | None, origin: str) -> str:
    for marks, name in _MARKS:
        if sample.startswith(marks):
            return name
    if given:
        try:
            b" ".decode(given, "replace")
        except LookupError:
            raise ValueError(f"{given!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
        return given
    for name, high_bytes in (("utf-16-le", sample[1:2000:2]), ("utf-16-be", sample[:2000:2])):
        if 0.7 * len(high_bytes) < high_bytes.count(0) and sample[:2000].count(0) < 1100:
            return name
    # Serial output may begin with noise, as a device starts.
    ends = sample[:2000], sample[len(sample) // 2 :][:2000]
    if all(len(set(end).intersection(range(9))) > 1 or end.startswith(b"\0") for end in ends) or (
        len(sample) < 500 and len(set(sample).intersection(range(9))) > 2
    ):
        raise ValueError(f"{origin} is not a text table. Save it as CSV or Parquet.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return "cp1252"  # Digits read the same in every code page; only names can go wrong.
    return "utf-8"


def _blank(frame: pd.DataFrame) -> pd.Series:
    """Marks the rows that are empty or are comments."""
    blank = frame.select_dtypes("number").isna().all(axis=1)
    if not blank.any():
        return blank
    text = frame[blank].astype("string").fillna("")
    empty = text.apply(lambda column: column.str.strip(" \t\u00a0\x1a\0") == "").all(axis=1)
    comment = text.iloc[:, 0].str.match(r"#(\s|$)")
    return (empty | comment).reindex(frame.index, fill_value=False).astype(bool)

"""Reading a text file whose encoding, separator and first row are not known."""

import codecs
import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...signals.names import locate, matches
from ..findings import Findings
from ..rows import MAX_ROWS
from ..tabular.cells import decimal_mark
from ..tabular.sheets import Sheet
from . import labview, limits
from .delimited import Lines, read_table
from .foreign import refuse_foreign
from .headers import SEPARATORS, Header, find_header, is_datum, split
from .limits import MAX_COLUMNS
from .packed import Unpacked
from .pairs import RECEIVED
from .serial import is_serial, pairs, read_json, read_serial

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
    """Returns the first of the `text_sheets`, indexed by line number, and its decimal mark."""
    sheet = text_sheets(path, wanted, encoding, decimal, rows, findings := Findings())[0]
    findings.warn()
    return sheet.frame, sheet.decimal


def text_sheets(
    path: Path | Unpacked,
    wanted: Sequence[str],
    encoding: str | None,
    decimal: str | None,
    rows: int,
    findings: Findings,
) -> list[Sheet]:
    """Reads at most ``rows`` of a table, serial output, JSON or a LabVIEW file.

    ``wanted`` helps to find the header.
    """
    origin, size = str(path), path.stat().st_size if isinstance(path, Path) else len(path.content)
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for a text file. "
            "Convert it to Parquet and use open_shards."
        )
    with path.open("rb") as binary:
        sample = binary.read(_SAMPLE_BYTES)
    refuse_foreign(sample, origin)
    chosen = _encoding(sample, encoding, origin)
    start = sample.decode(chosen, "replace")
    lines = re.split(r"\r\n|\r|\n", start)[: -1 if len(sample) == _SAMPLE_BYTES else None]
    with io.TextIOWrapper(path.open("rb"), chosen, "backslashreplace") as file:
        if start.startswith(labview.SIGNATURE):
            frames = labview.read_labview(enumerate(file, start=1), origin, rows, findings)
            implied = {"time": labview.TIME} if frames and "(s)" in frames[0].columns[0] else {}
            return [Sheet(frame, origin, path.stem, implied=implied) for frame in frames]
        if re.match(r'\s*(\{\s*"|\[\s*[\[{])', start):
            limits.require_bytes(size, limits.MAX_PARSED, origin)
            if (frame := read_json(file.read(), origin, rows, findings)) is not None:
                return [Sheet(frame, origin, path.stem, decimal or ".")]
            file.seek(0)
        is_stamped = sum(bool(RECEIVED.match(line)) for line in lines[-20:]) > len(lines[-20:]) / 2
        if is_stamped:
            lines = [RECEIVED.sub("", line) for line in lines]
        header = find_header(lines, wanted, getattr(path, "separators", SEPARATORS))
        if is_serial(lines) and not _names_all(header, lines, wanted):
            limits.require_bytes(size, limits.MAX_PARSED, origin)
            frame = read_serial(file, origin, rows, findings)
            decimal = decimal or decimal_mark(map(str, frame.iloc[:500, :50].to_numpy().ravel()))
            return [Sheet(frame, origin, path.stem, decimal)]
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
        _check_header(header, lines, body, origin, findings)
        decimal = decimal or decimal_mark(cell for row in body for cell in row[:50])
        below: Lines = islice(enumerate(file, start=1), header.lines, None)
        if is_stamped:
            below = ((n, RECEIVED.sub(rf"\1{header.separator}", line)) for n, line in below)
            header = header._replace(names=["received", *header.names])
        if header.names[:2] == ["loopIteration", "time"]:  # A Blackbox log's unit goes unsaid.
            header.names[1] = "time (us)"
        try:
            frame = read_table(below, header, decimal, rows, origin, findings)
        except ValueError:
            # Under a wrong header, any other complaint would mislead.
            if wanted and not any(matches(name, header.names) for name in wanted):
                locate(wanted[0], header.names, origin)
            raise
    return [Sheet(frame, origin, path.stem, decimal)]


def _names_all(header: Header | None, lines: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether there is a table after all, below many lines of settings."""
    if not (header and header.lines and wanted) or pairs(lines[header.lines - 1]):
        return False
    return all(matches(name, header.names) for name in wanted)


def _check_header(
    header: Header, lines: Sequence[str], body: Sequence[list[str]], origin: str, findings: Findings
) -> None:
    """Refuses a header that does not fit its rows, and accounts for the lines above it."""
    width = len(header.names)
    if width > MAX_COLUMNS:
        raise ValueError(f"{origin} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    if header.separator == " " and body and max(map(len, body)) < width:
        raise ValueError(
            f"The header of {origin} has {width} words, but no row has as many cells. Put names "
            "that hold a space in quotes, or separate the columns by commas."
        )
    is_named = header.lines and header.names != [str(i + 1) for i in range(width)]
    above = [n for n in range(1, header.lines + (not is_named)) if lines[n - 1].strip(" \t,;")]
    findings.omit(origin, "Lines above the table", above)
    shapes = {shape for row in body[:50] if sum(shape := tuple(map(is_datum, row))) > 1}
    is_row = [tuple(map(is_datum, split(lines[n - 1], header.separator))) in shapes for n in above]
    findings.add(
        "Lines above the table look like its rows, and were not read. Give each table a file of "
        "its own, and look for a damaged line.",
        np.array(is_row, bool),
        lambda i: f"{origin}, row {above[i]}",
    )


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

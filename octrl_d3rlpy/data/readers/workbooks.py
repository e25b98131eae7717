"""Excel workbooks. Each visible worksheet is spelled as text, and read as a text table is.

A formula gives the value that was saved with it. Neither it nor a macro is run.
"""

import csv
import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from ..findings import Findings
from . import limits
from .packed import Unpacked, members

Worksheets = Iterator[tuple[str, Iterable[Iterable[Any]]]]

# The most rows in a worksheet: Excel's own limit.
_MAX_ROWS = 2**20


def worksheets(
    path: Path, is_zip: bool, decimal: str | None, rows: int, findings: Findings | None = None
) -> list[Unpacked]:
    """Returns at most ``rows`` of each worksheet that has any, in UTF-8."""
    found, count, omitted = [], 0, list[str]()
    # openpyxl warns of styles and extensions that it does not know.
    with limits.reading(str(path), "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        for title, own in (_xlsx if is_zip else _xls)(path, omitted):
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            table = []
            for row in islice(own, min(rows, _MAX_ROWS)):
                cells = [_spell(cell, decimal) for cell in row]
                count += len(cells)
                limits.require_count(count, limits.MAX_CELLS, "cells or more", str(path))
                while cells and not cells[-1]:
                    cells.pop()
                table.append(cells)
            width = max(map(len, table), default=0)
            limits.require_table(len(table), width, str(path))
            writer.writerows(cells + [""] * (width - len(cells)) for cells in table)
            if width > 1:
                found.append(
                    Unpacked(text.getvalue().encode(), f"{path}, sheet {title!r}", title, ("\t",))
                )
            elif width:
                omitted.append(title)
    (findings or Findings()).omit(
        str(path), "Worksheets that are hidden or have one column", omitted
    )
    if not found:
        raise ValueError(f"{path} has no visible worksheet with a table.")
    return found if len(found) > 1 else [replace(found[0], origin=str(path), stem=path.stem)]


def _xlsx(path: Path, hidden: list[str]) -> Worksheets:
    import openpyxl

    def rows(sheet: Any) -> Iterable[Iterable[Any]]:
        sheet.reset_dimensions()  # Many writers state a wrong size.
        return sheet.iter_rows(values_only=True)

    def value(saved: Any, written: Any) -> Any:
        return saved or getattr(written, "text", written)

    with ExitStack() as stack:

        def load(values: bool) -> Any:
            file = stack.enter_context(path.open("rb"))
            book = openpyxl.load_workbook(file, True, data_only=values, keep_links=False)
            return stack.enter_context(closing(book))

        formulas = load(False) if _is_uncalculated(path) else None
        for sheet in load(True).worksheets:
            if sheet.sheet_state != "visible":
                hidden.append(sheet.title)
            elif formulas is None:
                yield sheet.title, rows(sheet)
            else:
                both = zip(rows(sheet), rows(formulas[sheet.title]), strict=True)
                yield sheet.title, (map(value, saved, written) for saved, written in both)


def _is_uncalculated(path: Path) -> bool:
    """Whether a program wrote formulas, and left nothing or 0 until a spreadsheet opens them."""
    names = [member.filename for member in members(path, limits.MAX_PARSED)]
    with zipfile.ZipFile(path) as archive:
        sheets = (archive.read(name) for name in names if name.startswith("xl/worksheets/"))
        is_marked = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        return is_marked and any(b"</f>" in sheet for sheet in sheets)


def _xls(path: Path, hidden: list[str]) -> Worksheets:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    limits.require_bytes(path.stat().st_size, limits.MAX_PARSED, str(path))
    with xlrd.open_workbook(path, io.StringIO(), on_demand=True, ragged_rows=True) as book:
        for sheet in book:
            if sheet.visibility:
                hidden.append(sheet.name)
            else:
                yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _spell(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(cell, dt.datetime) and cell.year <= 1900:  # A duration of over a day.
        cell -= dt.datetime(1899, 12, 31)
    if isinstance(cell, dt.timedelta):
        return f"{cell.days} days {(dt.datetime.min + cell % dt.timedelta(days=1)).time()}"
    if cell is None or (
        isinstance(cell, str) and cell.startswith("#") and cell.endswith(("!", "?"))
    ):
        return ""  # An error, such as #DIV/0!, is a missing value.
    return " ".join(str(cell).split())

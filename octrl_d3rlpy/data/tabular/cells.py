"""Reading numbers, times and flags as people and spreadsheets write them.

Each function takes a column whose index holds row numbers and whose name is its header.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from ...numerics.guards import LARGEST
from ..rows import Array, Mask
from . import stamps

_MISSING = (
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "na",
    "n/a",
    "nan",
    "nat",
    "null",
    "none",
    "#n/a",
)
#: What home automation writes for a sensor that does not answer.
OFFLINE = ("unavailable", "unknown")
_SWITCH = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}
_SWITCH |= {"heating": "1", "idle": "0"}
# The value, 1 or 0, of each word that a column of flags may hold.
_FLAGS = {"t": 1.0, "y": 1.0, "f": 0.0, "n": 0.0} | {k: float(v) for k, v in _SWITCH.items()}
#: Translates full-width digits, signs and points.
NARROW = {0xFEE0 + code: code for code in range(ord("+"), ord("9") + 1)}
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"
_GROUPS = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
# Either a thousand and more, or one and a bit.
_DOUBTFUL = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
#: What is wrong with a cell that starts with an equals sign.
UNCALCULATED = (
    "is a formula with no saved value. Open the file in a spreadsheet, and save it again."
)


def refuse(column: pd.Series, rows: Mask, origin: str, problem: str) -> NoReturn:
    """Raises an error that names the first marked cell."""
    row = int(np.argmax(rows))
    problem = UNCALCULATED if str(column.iloc[row]).startswith("=") else problem
    raise ValueError(
        f"{origin}, row {column.index[row]}, column {column.name!r}: "
        f"{str(column.iloc[row])[:60]!r} {problem}"
    )


def tidy(column: pd.Series) -> pd.Series:
    """Returns the cells as trimmed text, empty where a value is missing."""
    column = _without_bytes(column, lambda cell: cell.decode("utf-8", "backslashreplace"))
    text = column.astype("string").fillna("").str.strip(" \t\u00a0\u202f\ufeff\u200b\x1a\"'=")
    return text.mask(text.str.lower().isin(_MISSING), "")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Returns the decimal mark that most of the cells which leave no doubt use."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        found = re.fullmatch(r"[+-]?[\d., ']*?([.,])\d+(?:e[+-]?\d+)?", cell.strip().lower())
        if found and cell.count(found[1]) == 1 and not re.fullmatch(_DOUBTFUL, cell.strip()):
            votes[found[1]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def numbers(column: pd.Series, origin: str, decimal: str | None) -> tuple[Array, Mask]:
    """Returns the values, NaN where there is none, and which cells hold other text instead."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    text = tidy(column).str.lower().str.replace("^[\u2212\u2013]", "-", regex=True)
    if (wide := text.str.contains("[\uff0b-\uff19]")).any():
        text = text.mask(wide, text[wide].str.translate(NARROW))
    text = text.str.replace("(\\d)[ \u00a0\u202f'\u2019](\\d{3})", r"\1\2", regex=True)
    if text.str.contains(",", regex=False).any() or decimal == ",":
        mark = decimal_mark(text.iloc[:: len(text) // 2000 + 1]) or decimal
        doubtful = text.str.fullmatch(_DOUBTFUL).to_numpy(bool)
        if mark is None and doubtful.any():
            refuse(
                column,
                doubtful,
                origin,
                "may have a decimal mark or a thousands separator. Set decimal to '.' or ','.",
            )
        point, group = (",", ".") if mark == "," else (".", ",")
        grouped = text.str.fullmatch(_GROUPS % re.escape(group) + rf"(?:{re.escape(point)}\d*)?")
        text = text.mask(grouped, text.str.replace(group, "", regex=False))
        stray = text.str.contains(group, regex=False)
        text = text.str.replace(point, ".", regex=False).mask(stray, "other text")
    valid = text.str.fullmatch(_NUMBER).to_numpy(bool)
    values = np.full(len(text), np.nan)
    values[valid] = text[valid].to_numpy(object).astype(np.float64)
    other = ~valid & ~text.isin(("", *OFFLINE)).to_numpy(bool)
    if other.any() and (is_hex := text.str.fullmatch("0x[0-9a-f]{1,16}").to_numpy(bool)).any():
        values[is_hex], other = [int(cell, 16) for cell in text[is_hex]], other & ~is_hex
    # Beside other levels, nobody knows how much "on" is.
    if other.any() and np.isin(values[valid], (0, 1)).all():
        switched = text.isin(_SWITCH).to_numpy(bool)
        values[switched] = text[switched].map(_SWITCH).to_numpy(object).astype(np.float64)
        other &= ~switched
    return values, other


def filled(column: pd.Series) -> Mask:
    """Marks the cells that are not missing."""
    is_text = column.dtype.kind in "OSUV"
    return (tidy(column) != "" if is_text else column.notna()).to_numpy(bool)


def readings(
    columns: Sequence[pd.Series], origin: str, decimal: str | None
) -> tuple[Array, Mask, Mask]:
    """Returns the values side by side, the rows without any, and those of them that are remarks.

    Units, remarks and repeated headers have no number at all; other text is a mistake.
    """
    read = [numbers(column, origin, decimal) for column in columns]
    values, text = (np.column_stack(parts) for parts in zip(*read, strict=True))
    empty = np.isnan(values).all(axis=1)
    remark = empty & text.any(axis=1) & ~empty.all()
    names = {str(column.name).strip() for column in columns}
    for column, wrong, found in zip(columns, text.T, values.T, strict=True):
        if remark.any():
            moved = tidy(column[remark]).isin(names - {str(column.name).strip()}).to_numpy(bool)
            if moved.any():
                problem = "heads this column from here on. Save each table as a file of its own."
                refuse(column[remark], moved, origin, problem)
        if (wrong := wrong & ~remark).any():
            refuse(column, wrong, origin, "is not a number. Correct or empty it.")
        if (huge := np.abs(found) > LARGEST).any():
            refuse(column, huge, origin, "is infinite or overflows. Rescale, correct or empty it.")
    return values, empty, remark


def flags(column: pd.Series, origin: str) -> Mask:
    """Reads 1/0, true/false, on/off or yes/no. An empty cell is false."""
    if not types.is_numeric_dtype(column):
        text = tidy(column).str.lower().str.replace(",", ".", regex=False)
        words = text.map(_FLAGS).to_numpy(np.float64, na_value=np.nan)
        values, other = numbers(text.mask(~np.isnan(words), ""), origin, ".")
        values = np.where(other, np.inf, np.fmax(words, values))
    else:
        values, _ = numbers(column, origin, None)
    if (wrong := ~np.isnan(values) & (values != 0) & (values != 1)).any():
        refuse(column, wrong, origin, "is not a flag. Use 1 and 0, or true and false.")
    return values == 1


def labels(column: pd.Series) -> tuple[np.ndarray, Mask]:
    """Returns values to compare for equality, and which are missing."""
    if types.is_numeric_dtype(column):
        blank = False if types.is_bool_dtype(column) else 0
        return column.fillna(blank).to_numpy(), column.isna().to_numpy()
    # A binary id is not text: every byte counts, also one that looks like a space or a quote.
    codes, distinct = pd.factorize(tidy(_without_bytes(column, bytes.hex)))
    text = np.array([_as_seen(label) for label in distinct], object)[codes]
    return text, text == ""


def _as_seen(label: str) -> str:
    """Removes the differences that do not show: kinds of space, and how accents are composed."""
    visible = re.sub("[\0\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", label)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _without_bytes(column: pd.Series, spell: Callable[[bytes], str]) -> pd.Series:
    if isinstance(column.dtype, pd.StringDtype) or column.dtype.kind not in "OSV":
        return column
    spelled = [spell(bytes(c)) if isinstance(c, bytes | bytearray) else c for c in column]
    return pd.Series(spelled, column.index, object, column.name)


def seconds(
    column: pd.Series, origin: str, decimal: str | None, per_second: float = 1, layout: str = ""
) -> Array:
    """Reads numbers, durations, times of day or timestamps as seconds; NaN where missing.

    ``per_second`` is how many of the plain numbers' unit make a second. ``layout`` is one of
    `stamps.LAYOUTS`; by default the header's.
    """
    if types.is_datetime64_any_dtype(column):
        return stamps.since_1970(pd.to_datetime(column, utc=True))
    # Durations may be NumPy's, Arrow's or Python's.
    if column.dtype.kind == "m" or types.infer_dtype(column) in ("timedelta", "timedelta64"):
        column = column if column.dtype.kind == "m" else pd.to_timedelta(column)
        return (column / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)
    values, other = numbers(column, origin, decimal)
    values = values / per_second
    if layout in stamps.PACKED or np.isfinite(values).sum() < other.sum():
        text = tidy(column)
        values, _, doubtful = stamps.read(text, layout or stamps.layout_in(str(column.name)))
        other = np.isnan(values) & (text != "").to_numpy(bool)
        if doubtful.any() and not other.any():
            problem = "may be day or month first. Set time_unit (--time-unit) to dmy, mdy or ymd."
            refuse(column, doubtful, origin, problem)
    if (wrong := other | np.isinf(values)).any():
        refuse(column, wrong, origin, "is not a time. Use seconds, or 2024-01-31 12:00:00.25.")
    return values


def is_date(column: pd.Series) -> bool:
    """Whether a column holds days, without a time."""
    text = tidy(column.iloc[:50])
    return bool(text.str.fullmatch(r"\d+[-/.]\w+[-/.]\d+([T ]00:00:00)?").sum() > len(text) / 2)

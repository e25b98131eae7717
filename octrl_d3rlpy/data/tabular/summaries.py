"""The totals and averages with which a spreadsheet closes a table."""

import re

import numpy as np
import pandas as pd

from ..findings import Findings
from ..rows import Array, Mask
from .cells import tidy

_LABEL = re.compile(
    r"((grand |sub[ -]?)?totals?|sums?|summary|averages?|avg|mean|median|min(imum)?|max(imum)?"
    r"|count|std(\.? ?dev)?|stdev|standard deviation|summe|gesamt|mittelwert|moyenne|somme"
    r"|totale|totaal|suma|promedio)( ?\(.*\))?[ .:]*"
)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?")
# Rows at the end of a table that are searched for totals and averages: a budget.
_LAST_ROWS = 20


def without_summaries(
    frame: pd.DataFrame, origin: str, findings: Findings, index: pd.Index | None = None
) -> pd.DataFrame:
    """Drops the closing rows whose first text is a word such as Total, Sum or Average, and
    those that just hold the columns' sums or means.

    A word that occurs again in its column is a value, such as the name of a run or a mode.

    Args:
        frame: A whole table, indexed by row number.
        origin: What to call it in messages.
        findings: Where to record the dropped rows.
        index: The rows' own labels, where ``table.loc["Total"] = table.sum()`` puts the word.
    """
    columns = [column for _, column in frame.items()]
    if index is not None and not pd.api.types.is_numeric_dtype(index) and index.nlevels == 1:
        columns.insert(0, index.to_series())
    tails = [list(map(_spell, column.iloc[-_LAST_ROWS:])) for column in columns]
    summary = np.zeros(len(frame), bool)
    for back, cells in enumerate(reversed(list(zip(*tails, strict=True))), start=1):
        words = [i for i, cell in enumerate(cells) if cell and not _NUMBER.fullmatch(cell)]
        row = len(frame) - back
        if _is_summary(cells[words[0]], columns[words[0]]) if words else _is_sum(frame, row):
            summary[-back] = True
        elif any(map(_NUMBER.fullmatch, cells)):
            break
    fault = "A closing summary row, such as Total, was skipped."
    findings.add(fault, summary, lambda row: f"{origin}, row {frame.index[row]}")
    return frame[~summary].infer_objects() if summary.any() else frame


def _spell(cell: object) -> str:
    """Returns text in lower case, any number as 0, and nothing for a dash or another object."""
    if isinstance(cell, str):
        return cell.strip().lower() if any(map(str.isalnum, cell)) else ""
    return "0" if pd.api.types.is_number(cell) and pd.notna(cell) else ""


def _is_sum(frame: pd.DataFrame, row: int) -> bool:
    """Whether a row with no label holds sums or means of the rows above it, or of most of them."""
    if row < 20:
        return False
    fits = []
    for _, column in frame.items():
        # To select_dtypes, durations and complex values are numbers too.
        if pd.api.types.is_any_real_numeric_dtype(column):
            values = column.to_numpy(np.float64, na_value=np.nan)
            if np.isfinite(own := values[row]):
                # Another summary may lie between.
                fits.append([_totals_are(own, values[:end]) for end in range(row, row - 3, -1)])
                if not np.all(fits, axis=0).any():
                    return False
    return bool(fits)


def _totals_are(value: float, above: Array) -> Mask:
    """Whether a value is the sum, and whether it is the mean, of readings that vary."""
    above = above[~np.isnan(above)]
    if not (value and len(above) and above.max() > above.min()):
        return np.zeros(2, bool)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.isclose([above.sum(), above.mean()], value, 1e-9, 0)


def _is_summary(word: str, column: pd.Series) -> bool:
    return bool(_LABEL.fullmatch(word)) and (tidy(column).str.lower() == word).sum() == 1

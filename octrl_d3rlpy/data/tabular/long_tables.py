"""Tables of time, tag and value, as historians export them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...signals.names import matches, simplify
from ..findings import warn
from ..rows import Mask
from . import cells
from .sheets import Sheet

#: The most distinct values in a column that is taken for tags: a budget.
MAX_TAGS = 100_000

_TAG = re.compile(
    r"(tag|entity|signal|sensor|channel|point|topic|var|variable|field|metric|item)?(name|id|path)?"
)


def split_by_tag(sheet: Sheet, signals: Sequence[str] | None, keys: Sequence[str]) -> list[Sheet]:
    """Returns a sheet for each tag of a long table, with the tag as its value's name.

    Args:
        sheet: Returned alone if it is no long table.
        signals: The names that are wanted; None for every tag.
        keys: The names of the columns of times and episodes.
    """
    labels = list(sheet.frame.columns)
    if signals and all(map(sheet.has, signals)):
        return [sheet]
    taken = sorted({i for key in keys for i in matches(key, labels)})
    is_named = [bool(label) and bool(_TAG.fullmatch(simplify(label))) for label in labels]
    for i in sorted(set(range(len(labels))) - set(taken), key=lambda i: not is_named[i]):
        if sheet.frame.dtypes.iloc[i].kind in "fmM" or (sheet.is_numeric(i) and not is_named[i]):
            continue
        codes, spelled = pd.factorize(sheet.frame.iloc[:, i], use_na_sentinel=False)
        if len(spelled) > min(MAX_TAGS, len(codes) - 1):
            continue
        merged, distinct = pd.factorize(cells.labels(pd.Series(spelled).astype("string"))[0])
        tags = list(distinct)
        if signals is None:
            wanted = [k for k, tag in enumerate(tags) if tag and (is_named[i] or len(tags) > 1)]
        else:
            wanted = sorted({k for name in signals for k in matches(name, tags)})
        value = sheet.value_column([*keys, labels[i]])
        if wanted and value is not None and (signals or _is_narrow(sheet, i, taken, is_named[i])):
            rows = pd.Series(codes).groupby(merged[codes]).indices
            others = tuple(tags[k] for k in sorted(set(range(len(tags))) - set(wanted)))
            kept = sheet.frame.iloc[:, [*taken, value]].copy()
            kept.isetitem(len(taken), sheet.frame.iloc[:, value].mask(_is_bad(sheet)))
            return [
                replace(
                    sheet,
                    frame=kept.iloc[rows[k]].set_axis([*kept.columns[:-1], tags[k]], axis=1),
                    name=tags[k],
                    order=(),
                    tags=others,
                )
                for k in wanted
            ]
    return [sheet]


def _is_narrow(sheet: Sheet, tag: int, taken: Sequence[int], is_named: bool) -> bool:
    """A wide table may have a column of words, too, and one named ``state``."""
    numeric = [
        i for i in range(sheet.frame.shape[1]) if i not in (tag, *taken) and sheet.is_numeric(i)
    ]
    has_value = any("value" in sheet.header[i].lower() for i in numeric)
    return len(numeric) <= (2 if is_named else 1) or (is_named and has_value)


def _is_bad(sheet: Sheet) -> Mask:
    """The rows that a historian marks as bad: in words, or by an OPC code under 64."""
    bad = np.zeros(len(sheet.frame), bool)
    for label, column in sheet.frame.items():
        if simplify(str(label)) in ("quality", "dataintegrity", "status"):
            codes = cells.numbers(column, sheet.origin, ".")[0]
            bad |= (codes < 64) & (codes == 192).any()
            bad |= cells.tidy(column).str.lower().str.startswith("bad").to_numpy(bool)
    if bad.any():
        warn(
            f"{bad.sum():,} readings of bad quality were left out, first at "
            f"{sheet.place(int(bad.argmax()))}."
        )
    return bad

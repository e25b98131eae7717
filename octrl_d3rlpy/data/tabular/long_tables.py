"""Tables of time, tag and value, as historians export them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...signals.names import locate, matches, simplify
from ..findings import Findings
from . import cells
from .sheets import Sheet

#: The most distinct values in a column that is taken for tags: a budget.
MAX_TAGS = 100_000

_TAG = re.compile(
    r"(tag|entity|signal|sensor|channel|point|topic|var|variable|field|metric|item)?(name|id|path)?"
)


def split_by_tag(
    sheet: Sheet,
    signals: Sequence[str] | None,
    keys: Sequence[str],
    findings: Findings | None = None,
) -> list[Sheet]:
    """Returns a sheet for each tag of a long table, with the tag as its value's name.

    Another column of a tag's rows, such as a thermostat's attribute, is the signal ``tag.column``.

    Args:
        sheet: Returned alone if it is no long table.
        signals: The names that are wanted; None for every tag, and the columns that only some have.
        keys: The names of the columns of times and episodes.
        findings: Where to enter the columns that are left out.
    """
    frame, labels = sheet.frame, list(sheet.frame.columns)
    if signals and all(map(sheet.has, signals)) and not is_history(sheet):
        return [sheet]
    taken = sorted({i for key in keys for i in matches(key, labels)})
    is_named = [bool(label) and bool(_TAG.fullmatch(simplify(label))) for label in labels]
    for i in sorted(set(range(len(labels))) - set(taken), key=lambda i: not is_named[i]):
        if frame.dtypes.iloc[i].kind in "fmM" or (sheet.is_numeric(i) and not is_named[i]):
            continue
        codes, spelled = pd.factorize(frame.iloc[:, i], use_na_sentinel=False)
        value = sheet.value_column([*keys, labels[i]])
        if len(spelled) > min(MAX_TAGS, len(codes) - 1) or value is None:
            continue
        merged, tags = pd.factorize(cells.labels(pd.Series(spelled).astype("string"))[0])
        is_long = is_history(sheet) or _is_narrow(sheet, i, taken, is_named[i])
        if signals is None and not (is_long and (is_named[i] or len(tags) > 1)):
            continue
        rows = pd.Series(codes).groupby(merged[codes]).indices
        # The rows and the column of each signal.
        found = [(tag, rows[k], value) for k, tag in enumerate(tags) if tag]
        for j in sorted(set(range(len(labels))) - {i, value, *taken}) if is_long else ():
            filled = cells.filled(frame.iloc[:, j])
            if signals is None and filled.all() and not is_history(sheet):
                (findings or Findings()).omit(sheet.origin, "A column beside the tags", [labels[j]])
                continue
            owners = [k for k in np.unique(merged[codes][filled]) if tags[k]]
            found += [(f"{tags[k]}.{labels[j]}", rows[k][filled[rows[k]]], j) for k in owners]
        names = [name for name, _, _ in found]
        wanted = set(range(len(names)) if signals is None else ())
        wanted |= {locate(n, names, sheet.origin) for n in signals or () if matches(n, names)}
        if wanted:
            untagged = frame.index[(tags == "")[merged[codes]]].tolist()
            (findings or Findings()).omit(sheet.origin, "Rows without a tag", untagged)
            others = tuple(name for k, name in enumerate(names) if k not in wanted)
            whole = replace(sheet, order=(), tags=others, on_change=is_history(sheet))
            header = [labels[k] for k in taken]
            return [
                replace(
                    whole,
                    frame=frame.iloc[own, [*taken, j]].set_axis([*header, name], axis=1),
                    name=name,
                )
                for name, own, j in map(found.__getitem__, sorted(wanted))
            ]
    return [sheet]


def _is_narrow(sheet: Sheet, tag: int, taken: Sequence[int], is_named: bool) -> bool:
    """A wide table may have a column of words, too, and one named ``state``."""
    numeric = [
        i for i in range(sheet.frame.shape[1]) if i not in (tag, *taken) and sheet.is_numeric(i)
    ]
    has_value = any("value" in sheet.header[i].lower() for i in numeric)
    return len(numeric) <= (2 if is_named else 1) or (is_named and has_value)


def is_history(sheet: Sheet) -> bool:
    """Whether it is Home Assistant's history, which has a row only when an entity changes."""
    return all(map(sheet.has, ("entity_id", "state", "last_changed")))

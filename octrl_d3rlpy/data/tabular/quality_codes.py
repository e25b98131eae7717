"""The columns in which a historian or an OPC server says how good each reading is."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...signals.names import simplify, split_unit
from ..findings import Findings
from ..rows import Mask
from . import cells
from .sheets import VALUE_NAMES, Sheet

_QUALITY = re.compile(r"(.*?)\W?(?:opc)?(?:quality|dataintegrity|status|validity)(?:code)?")


def without_bad_readings(sheet: Sheet, findings: Findings) -> Sheet:
    """Makes unavailable the values that ``quality``, or ``y quality`` beside ``y``, calls bad."""
    frame = sheet.frame
    names = [simplify(split_unit(label)[0]) for label in frame.columns]
    for k, name in enumerate(names):
        if not (found := _QUALITY.fullmatch(name)):
            continue
        own = (
            rf"{re.escape(found[1])}(\W?value)?" if found[1] else f".*value|{'|'.join(VALUE_NAMES)}"
        )
        rated = [i for i, other in enumerate(names) if re.fullmatch(own, other)]
        if found[1] and not rated:  # A signal of its own, such as the air's quality.
            continue
        bad, uncertain = _grades(frame.iloc[:, k], not name.endswith("status"))
        if not rated:
            fault = f"Readings were kept although {frame.columns[k]!r} calls their row bad."
            cure = "Name that column after the signal that it rates, as in 'y quality'."
            findings.add(f"{fault} {cure}", bad, sheet.place)
            continue
        findings.add("Readings of bad quality were left out.", bad, sheet.place)
        fault = f"Readings were kept although {frame.columns[k]!r} does not call them good."
        findings.add(f"{fault} Leave them out with exclude.", uncertain, sheet.place)
        for i in rated if bad.any() else ():
            frame = frame.copy(deep=False)
            frame.isetitem(i, frame.iloc[:, i].astype(object).mask(bad, cells.OFFLINE[0]))
    return replace(sheet, frame=frame)


def _grades(column: pd.Series, is_quality: bool) -> tuple[Mask, Mask]:
    """The rows that are bad, and those that are in doubt: by a word or by an OPC code."""
    codes, distinct = pd.factorize(cells.tidy(column).str.lower())
    words = pd.Series(distinct, dtype="string")
    bad = words.str.startswith("bad").to_numpy(bool)
    uncertain = words.str.match("uncertain|questionable").to_numpy(bool)
    values = cells.numbers(words, "", ".")[0]
    known = values[~np.isnan(values)]
    if (known >= 2**30).any():  # In OPC UA the two highest of 32 bits are the grade.
        bad, uncertain = bad | (values >= 2**31), uncertain | (values // 2**30 == 1)
    elif (known % 256 >= 192).any():  # In OPC DA those of the lowest byte are.
        bad, uncertain = bad | (values % 256 < 64), uncertain | (values % 256 // 64 == 1)
    elif is_quality and len(known) > 1:  # Of other codes, the commonest is taken to be good.
        uncertain = uncertain | (
            ~np.isnan(values) & (values != values[np.bincount(codes).argmax()])
        )
    return bad[codes], uncertain[codes]

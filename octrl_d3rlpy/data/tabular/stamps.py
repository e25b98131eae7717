"""Times that are written as text or as packed digits, and the layouts that they may have.

A stamp is a clock, and what stands around it: a date, a number of days, AM or PM, a zone. The
clocks are read together. The rest takes few values, and each of those is read once.
"""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..rows import Array, Mask

#: Each unit's name, how many of it make a second, and its other spellings.
UNITS = {
    "ns": ("nanoseconds", 1e9, "nsec nsecs nanos nanosec nanosecond"),
    "us": ("microseconds", 1e6, "\u03bcs usec usecs \u03bcsec micros microsec microsecond"),
    "ms": ("milliseconds", 1e3, "msec msecs millis millisec millisecond msek"),
    "s": ("seconds", 1.0, "sec secs second sek sekunden"),
    "min": ("minutes", 1 / 60, "mins minute minuten"),
    "h": ("hours", 1 / 3600, "hr hrs hour stunden"),
    "d": ("days", 1 / 86_400, "day datenum"),
}
#: The symbol for each spelling of a unit.
SPELLINGS = {
    word: unit
    for unit, (name, _, others) in UNITS.items()
    for word in (unit, name, *others.split())
}
#: The layouts of a number whose digits are a date or a time, as ``strptime`` has them.
PACKED = {
    "yyyymmddhhmmssfff": "%Y%m%d%H%M%S%f",
    "yyyymmddhhmmss": "%Y%m%d%H%M%S",
    "yyyymmddhhmm": "%Y%m%d%H%M",
    "yymmddhhmmss": "%y%m%d%H%M%S",
    "yyyymmddhh": "%Y%m%d%H",
    "yyyymmdd": "%Y%m%d",
    "hhmmss": "%H%M%S",
    "hhmm": "%H%M",
}
_ORDERS = ("mdy", "dmy", "ymd")
#: Every layout that a user may state.
LAYOUTS = ("hh:mm", "mm:ss", *_ORDERS, *PACKED)

# Seconds in a day.
_DAY = 86_400
_CALENDAR = (
    "january januar,february februar,march m\u00e4rz mrz,april,may mai,june juni,july juli,"
    "august,september,october oktober,november,december dezember"
)
# The number of each month, by its English and German names and their abbreviations.
_MONTHS = {
    name[:letters]: number
    for number, names in enumerate(_CALENDAR.split(","), start=1)
    for name in names.split()
    for letters in (3, 4, None)
}
# Hours ahead of UTC, and the zones that are.
_OFFSETS = {
    0: "z ut utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet sast", 3: "eest msk",
    5.5: "ist", 8: "awst hkt sgt", 9: "jst kst", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt",
    12: "nzst", 13: "nzdt", -3: "adt brt", -4: "edt ast", -5: "est cdt", -6: "cst mdt",
    -7: "mst pdt", -8: "pst akdt", -9: "akst", -10: "hst",
}  # fmt: skip
_ZONES = {zone: 3600 * hours for hours, zones in _OFFSETS.items() for zone in zones.split()}
_CLOCK = r"^(.*?)(?:(?<!\d)(\d{1,9}):([0-5]?\d)(?::([0-5]?\d|60))?([.,]\d+|:\d{3})?(?![\d:])(.*))?$"
_AFTER = re.compile(
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?P<zone>[a-z]+)? *"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)? *(?P<year>\d{4})? *(?:[(\[].*[)\]])?"
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t$)")
# The most characters in a stamp: a budget.
_LONGEST = 80


class Reading(NamedTuple):
    """Some stamps in seconds, NaN where a cell is none.

    Attributes:
        layout: Which of `LAYOUTS` they have; empty if they do not show it, or need none.
        doubtful: The rows that lie elsewhere in another layout, which fits as well.
    """

    seconds: Array
    layout: str
    doubtful: Mask


def layout_in(label: str) -> str:
    """The layout that a header such as ``t (mm:ss)`` or ``HHMMSS`` states; else empty."""
    label = re.sub(r"\bmin:s|\bm:s", "mm:ss", label.lower())
    found = re.search(r"(?<![a-z:])(mm:ss|hh:mm(?!:)|[ymdhsf]{4,}(?![a-z]))", label)
    return found[1] if found and found[1] in LAYOUTS else ""


def read(text: pd.Series, layout: str = "") -> Reading:
    """Reads trimmed cells. A ``layout`` decides between the readings that they allow."""
    none = np.zeros(len(text), bool)
    text = text.mask(text.str.len() > _LONGEST, "")
    first = next((cell for cell in text if cell), "")
    if layout in PACKED and first[:1].isdecimal() and ":" not in first:
        return Reading(unpacked(text, layout), layout, none)
    if re.match(r"\d{4}-\d\d-\d\d", first):
        seconds = since_1970(pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))
        if np.isnan(seconds).sum() == (text == "").sum():
            return Reading(seconds, "", none)
    text = text.str.lower().str.replace("[\u00a0\u202f]", " ", regex=True)
    if re.fullmatch(r"[-+\d.,e]+ ?[^\W\d]+", first):
        parts = text.str.replace(",", ".").str.extract(r"^([-+\d.e]+) ?([^\W\d]+)$")
        scales = {word: UNITS[unit][1] for word, unit in SPELLINGS.items()}
        units = parts[1].str.replace("\u00b5", "u").map(scales)
        return Reading(_floats(parts[0]) / _floats(units), "", none)
    compact = r"^(\d{4})-?(\d\d)-?(\d\d)[t _-](\d\d)[-_.]?(\d\d)[-_.]?(\d\d)"
    text = text.str.replace(compact, r"\1-\2-\3 \4:\5:\6", regex=True)
    readings = dict(_readings(text))
    failures = {name: np.isnan(seconds).sum() for name, seconds in readings.items()}
    readings = {name: s for name, s in readings.items() if failures[name] == min(failures.values())}
    if layout in readings:
        return Reading(readings[layout], layout, none)
    if "hh:mm" in readings or len(readings) == 1:
        name = next(iter(readings))
        return Reading(readings[name], name, none)
    return _likeliest(readings, "dmy" if re.match(r"\d+\.", first) else "mdy")


def unpacked(text: pd.Series, layout: str) -> Array:
    """Reads numbers such as 20240131120000, which may have lost their leading zeros."""
    parts = text.str.extract(r"^(\d+)(\.\d+)?$")
    fraction = np.nan_to_num(_floats(parts[1]))
    digits = parts[0].str.zfill(len(layout))
    digits = digits.where(digits.str.len() == len(layout))
    seconds = since_1970(pd.to_datetime(digits, format=PACKED[layout], utc=True, errors="coerce"))
    seconds = seconds % _DAY if layout.startswith("h") else seconds
    return seconds + fraction if layout.endswith("ss") else np.where(fraction, np.nan, seconds)


def _floats(cells: pd.Series) -> Array:
    return pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def since_1970(moments: pd.Series) -> Array:
    """The seconds of moments in UTC."""
    elapsed = moments.dt.tz_localize(None).to_numpy(f"M8[{moments.dt.unit}]") - np.datetime64(
        0, "s"
    )
    return elapsed / np.timedelta64(1, "s")


def _readings(text: pd.Series) -> Iterator[tuple[str, Array]]:
    """Yields the seconds in each layout that the stamps could have."""
    parts = text.str.extract(_CLOCK)
    first, second, third = (_floats(parts[i]) for i in (1, 2, 3))
    fraction = np.nan_to_num(_floats(parts[4].str.replace("^[,:]", ".", regex=True)))
    codes, contexts = pd.factorize(parts[0].fillna("") + "\n" + parts[5].fillna(""))
    leap = any(re.search(r"\b0?2\D29\b|\b29\D0?2\b|feb\D*29|29\D*feb", c) for c in contexts)
    known = [_context(context, 2000 if leap else 2001) for context in contexts]
    *starts, half, sign, is_dated = np.reshape(known, (-1, len(_ORDERS) + 3))[codes].T

    is_of_day, is_short = (is_dated == 1) | ~np.isnan(half), np.isnan(third) & ~np.isnan(first)
    hours = np.where(np.isnan(half), first, first % 12 + half)
    clock = 3600 * hours + 60 * second + np.nan_to_num(third) + fraction
    stopwatch = 60 * first + second + fraction
    # Spreadsheets show a short time as minutes, seconds and tenths.
    has_tenths = is_short & parts[4].notna().to_numpy()
    clock[is_of_day & (has_tenths | (clock > _DAY)) | (first > 12) & ~np.isnan(half)] = np.nan
    # A date alone is midnight, and an empty cell is nothing.
    clock[np.isnan(first) & (text.str.contains(r"\d")).to_numpy(bool)] = 0
    if (is_dated == 1).any():
        for order, start in zip(_ORDERS, starts, strict=True):
            yield order, np.where(is_dated == 1, start + clock, np.nan)
    elif is_short.any() and not is_of_day.any():
        if not has_tenths.any() and not (third > 0).any():
            yield "hh:mm", starts[0] + sign * clock
        # A stopwatch shows its hours only once there are some.
        is_minutes = is_short if has_tenths.any() or (first[~is_short] > 0).all() else False
        yield "mm:ss", starts[0] + sign * np.where(is_minutes, stopwatch, clock)
    else:
        yield "", starts[0] + sign * clock


def _context(context: str, year: int) -> tuple[float, ...]:
    """Reads what stands before a clock and, on a second line, after it.

    Returns:
        The second at which the clock starts in each order of a date, NaN if it has no such order;
        the hours that AM or PM adds, else NaN; the clock's sign; and whether there is a date.
    """
    before, _, rest = context.partition("\n")
    after, nothing = _AFTER.fullmatch(rest), (np.nan,) * len(_ORDERS)
    if not after or (after["zone"] or "z") not in _ZONES:
        return *nothing, np.nan, 1, np.nan
    half, ahead = {"a": 0, "p": 12}.get(after["half"], np.nan), _ZONES[after["zone"] or "z"]
    if after["sign"]:
        ahead = int(after["sign"] + "60") * (60 * int(after["hours"]) + int(after["minutes"] or 0))
    if duration := re.fullmatch(r"(?:(-?\d+) ?d(?:ays?)?,? *)?([-+]?)", before):
        start = _DAY * float(duration[1] or 0) - ahead
        return *[start] * len(_ORDERS), half, -1 if duration[2] == "-" else 1, 0
    words = re.findall(r"\d+|[^\W\d_]+|[^-/.,_ ]", _WEEKDAY.sub(" ", before))
    words += filter(None, [after["year"]])
    starts = [_midnight(words, order, year) - ahead for order in _ORDERS]
    return *starts, half, 1, np.nan if np.isnan(starts).all() else 1


def _midnight(words: list[str], order: str, year: int) -> float:
    """The second at which a date starts. One without a year is taken to be in ``year``."""
    if len(words) == 2 and order != "ymd":
        words = [*words, str(year)]
    with suppress(ValueError, OverflowError):
        date = dict(zip(order, words, strict=True))
        if len(date["y"]) in (2, 4) and len(date["d"]) <= 2:
            year = int(date["y"]) if len(date["y"]) == 4 else 1969 + (int(date["y"]) - 69) % 100
            day = dt.date(year, _MONTHS.get(date["m"]) or int(date["m"]), int(date["d"]))
            return (day - dt.date(1970, 1, 1)).days * _DAY
    return np.nan


def _likeliest(readings: dict[str, Array], usual: str) -> Reading:
    """Of several orders of the dates, the one in which the log is shortest.

    That leaves no doubt if it runs on across midnight at its own pace, or if another order would
    put years between the days. Only differences matter, so within one day any order will do.
    """
    rows = np.flatnonzero(np.isfinite(list(readings.values())).all(axis=0))
    steps = {name: np.abs(np.diff(seconds[rows])) for name, seconds in readings.items()}
    best = min(steps, key=lambda name: (round(steps[name].sum() / _DAY), name != usual))
    doubtful, layout = np.zeros(len(readings[best]), bool), ""
    for rival in steps.values():
        if (differs := np.abs(rival - steps[best]) > 1).any():
            layout, pace = best, 1.5 * steps[best][~differs].max(initial=0)
            if (
                steps[best][differs].min() > min(pace, _DAY / 2)
                and rival[differs].min() < 360 * _DAY
            ):
                doubtful[rows[1:][differs]] = True
    return Reading(readings[best], layout, doubtful)

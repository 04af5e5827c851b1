"""Reading numbers and dates that were left as text.

A notation is either a date format, or a decimal mark and then any unit, such as ".$".
"""

import re
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pandas as pd

_NUMBER = {
    ".": re.compile(r"[-+]?([1-9]\d?\d?(,\d\d\d?)*,\d{3}|\d*)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?([1-9]\d?\d?(\.\d{3})+|\d*)(,\d*)?"),
}
# A lone capital after a number is more often a code, such as seat 12A, than a unit.
_QUANTITY = re.compile(r"(\W*|[A-Z]{3} )\d[\d., ]*(?![AC-JLN-Z]$)[^\d\s]{0,8}")
_DATE = re.compile(
    r"(?i)(?<!\d)(\d{4}|\d\d?)([-/.]\d\d?[-/. ]|[-/]\d\d?$|/\d{4}$|:\d\d|-?[QW]\d)"
    r"|(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d"
)
_CLOCK = re.compile(r"(?i)(\d\d?):(\d\d)(?::(\d\d\.?\d*))? ?([AP]M)?$")
_FORMATS = ["%Y %m %d", "%y %m %d", "%Y %m", "%m %Y", "%b %Y", "%B %Y"] + [
    f"{day} {year}"
    for day in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
]
# A text without a digit, such as "?" or "refused", marks a missing value.
has_digit = re.compile(r"\d").search


def look_like_values(texts: list[str]) -> bool:
    """Whether most texts resemble dates or quantities, readable or not."""
    alike = [
        len(re.findall(r"[^\W\d]+", text)) <= 3
        and bool(_DATE.search(text) or _QUANTITY.fullmatch(text))
        for text in _some(texts)
    ]
    return 2 * sum(alike) > len(alike)


def best_notations(texts: list[str]) -> list[str]:
    """Return the notations that read the most of the distinct `texts`, if over half.

    There are several only for dates whose order of day, month and year is open.
    """
    some = _some(texts)
    quantities = filter(_QUANTITY.fullmatch, some)
    units = Counter(re.sub(r"[-+\u2212()\d.,\s]", "", text) for text in quantities)
    unit = "".join(unit for unit, count in units.items() if 2 * count > len(some))
    # Beside 987, the value 1.234 is more likely a thousand than one.
    hundreds = any(re.fullmatch(r"\D*\d{3}\D*", text) for text in some)
    marks = ",." if hundreds and "." in "".join(texts) else ".,"
    numbers = _best(texts, [mark + unit for mark in marks])
    return numbers[:1] or date_notations(texts)


def date_notations(texts: list[str]) -> list[str]:
    if not look_like_values(texts):
        return []
    has_years = any(re.match(r"\d{4}", text) for text in _some(texts))
    return _best(texts, ["ISO8601"] if has_years else []) or _best(texts, _FORMATS)


def read(texts: list[str], notation: str) -> np.ndarray:
    """Return numbers, or seconds since 1970, with NaN for what cannot be read."""
    if notation == "ISO8601":
        dates = pd.to_datetime(texts, format=notation, errors="coerce", utc=True)
        return seconds(pd.Series(dates))
    values = np.full(len(texts), np.nan)
    if notation == ".":  # several times faster, for those that it can read
        values[:] = pd.to_numeric(texts, errors="coerce")
    parse = _number if notation[0] in _NUMBER else _date
    left = np.flatnonzero(~np.isfinite(values))
    values[left] = [parse(texts[k], notation) for k in left]
    return values


def seconds(times: pd.Series) -> np.ndarray:
    """Return the length of durations, or the time of dates since 1970."""
    if times.dtype.kind == "M":
        times = times - pd.Timestamp(0, tz="UTC").as_unit("s")
    return times.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _some(texts: list[str]) -> list[str]:
    return texts[:: len(texts) // 50 + 1]


def _best(texts: list[str], notations: list[str]) -> list[str]:
    likely = [n for n in notations if np.isfinite(read(_some(texts), n)).mean() > 0.5]
    if len(likely) < 2:
        return likely
    values = {notation: read(texts, notation) for notation in likely}
    n_read = {notation: np.isfinite(values[notation]).sum() for notation in likely}
    best, *ties = (n for n in likely if n_read[n] == max(n_read.values()))
    return [best] + [n for n in ties if (np.abs(values[n] - values[best]) > 0).any()]


def _number(text: str, notation: str) -> float:
    mark, unit = notation[0], notation[1:]
    if unit.isalpha() and unit not in text:  # 500 beside 5k
        return np.nan
    text = "".join(text.replace(unit, "").replace("\u2212", "-").split())
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    if not (_NUMBER[mark].fullmatch(text) and re.match(r"\W*\d", text)):
        return np.nan
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))


def _date(text: str, notation: str) -> float:
    time = 0.0
    if clock := _CLOCK.search(text):
        hours, minutes, rest = (float(part or 0) for part in clock.groups()[:3])
        if clock[4]:
            hours = hours % 12 + 12 * (clock[4].upper() == "PM")
        time = 3600 * hours + 60 * minutes + rest
        text = re.sub(r"\W*$", "", text[: clock.start()]) or "1970 01 01"
    text = re.sub(r"Q([1-4])$", lambda quarter: f" {3 * int(quarter[1]) - 2}", text)
    fields = re.findall(r"\d+|[^\W\d]+", text)
    if len(fields) != notation.count("%"):
        return np.nan
    try:
        day = datetime.strptime(" ".join(fields), notation)
    except ValueError:
        return np.nan
    return day.replace(tzinfo=UTC).timestamp() + time

"""Reading numbers and dates that were left as text.

A notation is either a date format, or a decimal mark and then any unit, such as ".$".
"""

import re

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
_CLOCK = r"(?i)^(.*?)\W*(?:(\d\d?):(\d\d)(?::(\d\d\.?\d*))? ?([AP]M)?)?$"
_FORMATS = ["%Y %m %d", "%y %m %d", "%Y %m", "%m %Y", "%b %Y", "%B %Y"] + [
    f"{day} {year}"
    for day in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
]


def has_digits(texts: pd.Series) -> pd.Series:
    """Tell values from the marks of missing ones, such as "?" or "refused"."""
    return texts.str.contains(r"\d")


def look_like_values(texts: pd.Series) -> bool:
    """Whether most texts resemble dates or quantities, readable or not."""
    alike = [
        len(re.findall(r"[^\W\d]+", text)) <= 3
        and bool(_DATE.search(text) or _QUANTITY.fullmatch(text))
        for text in _some(texts)
    ]
    return 2 * sum(alike) > len(alike)


def best_notations(texts: pd.Series) -> list[str]:
    """Return the notations that read the most of the distinct `texts`, if over half.

    There are several only for dates whose order of day, month and year is open.
    """
    some = _some(texts)
    quantities = some[some.str.fullmatch(_QUANTITY)]
    units = quantities.str.replace(r"[-+\u2212()\d.,\s]", "", regex=True).value_counts()
    unit = "".join(units.index[2 * units > len(some)])
    # Beside 987, the value 1.234 is more likely a thousand than one.
    grouped = texts.str.contains(".", regex=False).any()
    marks = ",." if grouped and some.str.fullmatch(r"\D*\d{3}\D*").any() else ".,"
    if numbers := _best(texts, [mark + unit for mark in marks]):
        return numbers[:1]
    if not look_like_values(texts):
        return []
    return _best(texts, ["ISO8601"]) or _best(texts, _FORMATS)


def read(texts: pd.Series, notation: str) -> np.ndarray:
    """Return numbers, or seconds since 1970, with NaN for what cannot be read."""
    if notation[0] in _NUMBER:
        numbers = np.full(len(texts), np.nan)
        if notation == ".":  # several times faster, for those that it can read
            numbers[:] = pd.to_numeric(texts, errors="coerce")
        left = ~np.isfinite(numbers)
        numbers[left] = [_number(t, notation[0], notation[1:]) for t in texts[left]]
        return numbers
    clock = np.zeros(len(texts))
    if notation != "ISO8601":
        parts = texts.str.extract(_CLOCK)
        hours, minutes, rest = parts[[1, 2, 3]].astype(float).fillna(0).to_numpy().T
        afternoon = parts[4].astype(str).str.upper() == "PM"
        hours = np.where(parts[4].isna(), hours, hours % 12 + 12 * afternoon)
        clock = 3600 * hours + 60 * minutes + rest
        texts = parts[0].mask((parts[0] == "") & parts[1].notna(), "1970 01 01")
        texts = texts.str.replace(
            r"Q([1-4])$", lambda quarter: f" {3 * int(quarter[1]) - 2}", regex=True
        )
        texts = texts.str.findall(r"\d+|[^\W\d]+").str.join(" ")
    dates = pd.to_datetime(texts, format=notation, errors="coerce", utc=True)
    return seconds(dates) + clock


def seconds(times: pd.Series) -> np.ndarray:
    """Return the length of durations, or the time of dates since 1970."""
    if times.dtype.kind == "M":
        times = times - pd.Timestamp(0, tz="UTC").as_unit("s")
    return times.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _some(texts: pd.Series) -> pd.Series:
    return texts.iloc[:: len(texts) // 50 + 1]


def _best(texts: pd.Series, notations: list[str]) -> list[str]:
    likely = [n for n in notations if np.isfinite(read(_some(texts), n)).mean() > 0.5]
    if len(likely) < 2:
        return likely
    values = {notation: read(texts, notation) for notation in likely}
    best = max(likely, key=lambda notation: np.isfinite(values[notation]).sum())
    return [best] + [
        notation
        for notation in likely
        if np.isfinite(values[notation]).sum() == np.isfinite(values[best]).sum()
        and (np.abs(values[notation] - values[best]) > 0).any()
    ]


def _number(text: str, mark: str, unit: str) -> float:
    if unit.isalpha() and unit not in text:  # 500 beside 5k
        return np.nan
    text = "".join(text.replace(unit, "").replace("\u2212", "-").split())
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    if not (_NUMBER[mark].fullmatch(text) and re.match(r"\W*\d", text)):
        return np.nan
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))

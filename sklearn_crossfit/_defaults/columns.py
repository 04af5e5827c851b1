"""Deciding what a column holds, and saying so when it cannot be used well."""

import numpy as np
import pandas as pd

from .._messages import quote, warn
from .clusters import likeness, mates
from .text_values import best_notations, has_digits, look_like_values, read

_KINDS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float"], "number"),
    **dict.fromkeys(["decimal", "boolean", "empty"], "number"),
    **dict.fromkeys(["datetime64", "datetime", "date"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "duration"),
    "period": "period",
}
FEW_LEVELS = 20
_SMALL_LEVEL = 6
_STRAYS = (
    "holds numbers or dates as text, but {:.1%} of its rows are written differently "
    "from the rest, and count as missing"
)
_AMBIGUOUS = (
    "holds dates as text, and no value settles the order of day, month and year. It is "
    "read as categories, which adjusts for little"
)
_UNREADABLE = (
    "seems to hold numbers or dates as text, in a form that cannot be read. It is read "
    "as categories, which adjusts for little"
)


def labels(column: pd.Series) -> pd.Series:
    """Return each value as text, with "" for a missing one."""
    values = column.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(values) != "string":
        # A missing value turns integer codes into floats; 1.0 is still the level 1.
        values = [
            str(
                int(value) if isinstance(value, float) and value.is_integer() else value
            )
            for value in values
        ]
    return pd.Series(values, dtype=object).where(column.notna().to_numpy(), "")


def has_small_levels(column: pd.Series) -> bool:
    """Whether much of the column is in levels too small to learn one by one."""
    counts = column.value_counts().to_numpy(dtype=int)
    small = counts[(counts > 0) & (counts < _SMALL_LEVEL)]
    return bool(len(small) > 2 * FEW_LEVELS and small.sum() > 0.25 * len(column))


def column_kind(column: pd.Series) -> tuple[str, str | None]:
    """Return what `column` holds, and its notation if it is values left as text."""
    if column.dtype.kind in "biufMm":
        return {"M": "date", "m": "duration"}.get(column.dtype.kind, "number"), None
    inferred = pd.api.types.infer_dtype(column.dropna().to_numpy(dtype=object))
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    declared = is_category and not has_small_levels(column)
    if inferred in _KINDS:
        # Two codes stay numbers, so that a 0/1 treatment is recognised in any dtype.
        is_code = declared and _KINDS[inferred] == "number" and column.nunique() > 2
        return "category" if is_code else _KINDS[inferred], None
    if is_category and inferred != "string":
        return "category", None
    counts = labels(column).value_counts(sort=False).drop("", errors="ignore")
    texts = counts.index.to_series().str.strip()
    mostly_unique = len(counts) > counts.sum() / 2
    values = texts[has_digits(texts)]
    many = mostly_unique or len(values) > FEW_LEVELS
    is_code = (declared or not many or values.str.match(r"0\d").any()) and all(
        map(str.isdigit, values)
    )
    if 2 * len(values) > len(texts) and not is_code:
        notations = best_notations(values)
        if len(notations) == 1:
            unread = counts[values.index][np.isnan(read(values, notations[0]))].sum()
            if unread and many:
                _doubt(column, _STRAYS.format(unread / len(column)))
            if many or not unread:
                return "number", notations[0]
        elif len(values) > FEW_LEVELS and look_like_values(values):
            _doubt(column, _AMBIGUOUS if notations else _UNREADABLE)
            return "unread", None
    has_spaces = texts.str.contains(r"\S\s+\S").mean() > 0.5
    is_text = has_spaces and (mostly_unique or len(texts) > 50)
    return "text" if is_text else "category", None


def levels_matter(column: pd.Series, y: np.ndarray, trend: np.ndarray | None) -> bool:
    """Whether rows of one level have like targets, beyond a `trend` in their values.

    Warn if they do, and the levels are too small to learn.
    """
    levels = pd.factorize(labels(column))[0]
    if trend is not None and levels.max() >= FEW_LEVELS:
        bins = pd.Series(trend).rank(pct=True).mul(FEW_LEVELS).round().fillna(-1)
        rest = y - pd.Series(y).groupby(bins).transform("mean").to_numpy()
    else:
        rest = y - y.mean()

    def evidence(rows: np.ndarray) -> float:
        ones = np.ones(rows.sum())
        if not rows.any() or not (pairs := mates(ones, levels[rows]) * len(ones) / 2):
            return 0.0
        alike = likeness(rest[rows], ones, levels[rows])
        # The correlation's z-score, unless the levels explain too little to matter.
        return alike * pairs**0.5 if alike * rest[rows].var() > 0.03 * y.var() else 0.0

    small = np.bincount(levels)[levels] < _SMALL_LEVEL
    n_small = len(np.unique(levels[small]))
    if has_small_levels(pd.Series(levels)) and evidence(small) > 4:
        warn(
            f"Column {quote(column.name)} predicts the target, but {small.mean():.0%} "
            f"of its rows are in {n_small} levels with fewer than {_SMALL_LEVEL} rows "
            "each. The default models cannot learn so many small levels, so "
            "confounding by this column may remain. Merge them into larger levels, or "
            "add features that describe them."
        )
    return evidence(np.ones(len(y), dtype=bool)) > 3


def warn_if_digits_matter(column: pd.Series, y: np.ndarray) -> None:
    """Labels that hardly repeat teach nothing, yet may be quantities in disguise."""
    texts = labels(column)
    if 2 * texts.nunique() <= len(texts):
        return
    digits = pd.to_numeric(texts.str.replace(r"[^0-9]", "", regex=True).str[:15])
    bins = digits.rank(pct=True).mul(FEW_LEVELS).round()
    explained = pd.Series(y).groupby(bins).transform("mean").var(ddof=0) * bins.count()
    # Chance explains about one row's variance for each bin.
    if explained > max(4 * FEW_LEVELS, 0.03 * len(y)) * y.var() > 0:
        _doubt(column, _UNREADABLE)


def _doubt(column: pd.Series, evidence: str) -> None:
    warn(
        f"Column {quote(column.name)} {evidence}. Convert it with pandas.to_numeric "
        "or pandas.to_datetime(format=...)."
    )

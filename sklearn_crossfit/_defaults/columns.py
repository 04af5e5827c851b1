"""Deciding what a column holds, and saying so when it cannot be used well."""

import unicodedata
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._messages import quote, warn
from .clusters import cluster_mates, icc
from .text_values import best_notations, has_digit, look_like_values, read

# By the names of pandas' infer_dtype.
_KINDS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float"], "number"),
    **dict.fromkeys(["decimal", "boolean"], "number"),
    **dict.fromkeys(["datetime64", "datetime", "date"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "duration"),
    **{kind: kind for kind in ("period", "empty")},
}
FEW_LEVELS = 20
_SMALL_LEVEL = 6
_AMBIGUOUS = (
    "holds dates as text, and no value settles the order of day, month and year"
)
_UNREADABLE = "seems to hold numbers or dates as text, in a form that cannot be read"
_AS_CATEGORIES = ". It is read as categories, which adjusts for little"
# A kind of column, its notation if it is text, and its levels if they are ranked.
Reading = tuple[str, str | None, list[str] | None]


def labels(column: pd.Series, *, fold: bool = False) -> np.ndarray:
    """Return each value as text, "" if missing. To `fold` ignores case and spacing."""
    values = column.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(values) != "string":
        # A missing value turns integer codes into floats; 1.0 is still the level 1.
        whole = (int(v) if isinstance(v, float) and v % 1 == 0 else v for v in values)
        values = np.array(list(map(str, whole)), dtype=object)
    values = np.where(column.notna(), values, "")
    if not fold:
        return values
    codes, texts = pd.factorize(values)
    words = (unicodedata.normalize("NFKC", text).casefold().split() for text in texts)
    return np.array(list(map(" ".join, words)), dtype=object)[codes]


def _has_small_levels(counts: np.ndarray) -> bool:
    """Whether much of a column is in levels too small to learn one by one."""
    small = counts[(counts > 0) & (counts < _SMALL_LEVEL)]
    return bool(len(small) > 2 * FEW_LEVELS and small.sum() > 0.25 * counts.sum())


def typed_kind(column: pd.Series) -> str | None:
    """Return the kind that the values' own type gives; None for text and the like."""
    if column.dtype.kind in "biufMm":
        return {"M": "date", "m": "duration"}.get(column.dtype.kind, "number")
    return _KINDS.get(pd.api.types.infer_dtype(column.dropna().to_numpy(dtype=object)))


def column_reading(column: pd.Series) -> Reading:
    """Decide what `column` holds, from its values and not its container."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if is_category and column.cat.ordered and len(column.cat.categories) > FEW_LEVELS:
        return "number", None, labels(pd.Series(column.cat.categories)).tolist()
    declared = is_category and not _has_small_levels(column.value_counts().to_numpy())
    if kind := typed_kind(column):
        # Two codes stay numbers, so that a 0/1 treatment is recognised in any dtype.
        is_code = declared and kind == "number" and column.nunique() > 2
        return "category" if is_code else kind, None, None
    if is_category and column.cat.categories.inferred_type != "string":
        return "category", None, None
    counts = Counter(filter(None, map(str.strip, labels(column))))
    mostly_unique = len(counts) > counts.total() / 2
    values = list(filter(has_digit, counts))
    many = mostly_unique or len(values) > FEW_LEVELS
    is_code = all(map(str.isdigit, values)) and (
        declared or not many or any(v[0] == "0" and len(v) > 1 for v in values)
    )
    if 2 * len(values) > len(counts) and not is_code:
        notations = best_notations(values)
        if len(notations) == 1:
            if many or np.isfinite(read(values, notations[0])).all():
                return "number", notations[0], None
        elif len(values) > FEW_LEVELS and look_like_values(values):
            doubt = _AMBIGUOUS if notations else _UNREADABLE
            warn_to_convert(column, doubt + _AS_CATEGORIES)
            return "unread", None, None
    has_spaces = 2 * sum(len(text.split()) > 1 for text in counts) > len(counts)
    is_text = has_spaces and (mostly_unique or len(counts) > 50)
    return "text" if is_text else "category", None, None


def _level_means(y: np.ndarray, levels: np.ndarray) -> np.ndarray:
    codes = pd.factorize(levels, use_na_sentinel=False)[0]
    return (np.bincount(codes, y) / np.bincount(codes))[codes]


def _bins(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank(pct=True).mul(FEW_LEVELS).round().to_numpy()


def spelling_matters(column: pd.Series, y: np.ndarray) -> bool:
    """Whether an F-test tells apart labels like "Aa" and "AA" by their targets."""
    exact, folded = labels(column), labels(column, fold=True)
    extra, left = len(set(exact)) - len(set(folded)), len(y) - len(set(exact))
    if not (extra and left):
        return False
    fine, coarse = (np.sum((y - _level_means(y, k)) ** 2) for k in (exact, folded))
    ratio = (coarse - fine) / extra / (fine / left + 1e-12 * coarse + 1e-300)
    return bool(fdtrc(extra, left, ratio) < 1e-3)


def levels_matter(column: pd.Series, y: np.ndarray, trend: np.ndarray | None) -> bool:
    """Whether rows of one level have like targets, beyond a `trend` in their values.

    Warn if they do, and the levels are too small to learn.
    """
    levels = pd.factorize(labels(column))[0]
    counts = np.bincount(levels)
    has_trend = trend is not None and len(counts) > FEW_LEVELS
    rest = y - (_level_means(y, _bins(np.asarray(trend))) if has_trend else y.mean())

    def z_score(rows: np.ndarray) -> float:
        """Test the correlation within levels, unless it is too small to matter."""
        ones = np.ones(rows.sum())
        pairs = cluster_mates(ones, levels[rows]) * len(ones) / 2
        alike = icc(rest[rows], ones, levels[rows])
        return alike * pairs**0.5 if alike * rest[rows].var() > 0.03 * y.var() else 0.0

    small = counts[levels] < _SMALL_LEVEL
    if _has_small_levels(counts) and z_score(small) > 4:
        warn(
            f"Column {quote(column.name)} predicts the target, but {small.mean():.0%} "
            f"of its rows are in {np.sum(counts < _SMALL_LEVEL)} levels with fewer "
            f"than {_SMALL_LEVEL} rows each. The default models cannot learn so many "
            "small levels, so confounding by this column may remain. Merge them into "
            "larger levels, or add features that describe them."
        )
    return z_score(np.ones(len(y), dtype=bool)) > 3


def warn_if_digits_matter(column: pd.Series, y: np.ndarray) -> None:
    """Labels that hardly repeat teach nothing, yet may be quantities in disguise."""
    if 2 * len(set(texts := labels(column))) > len(texts):
        digits = pd.Series(texts).str.replace(r"[^0-9]", "", regex=True).str[:15]
        bins = _bins(pd.to_numeric(digits))
        known = np.isfinite(bins)
        explained = known.any() and _level_means(y, bins)[known].var() * known.sum()
        # Chance explains about one row's variance for each bin.
        if explained > max(4 * FEW_LEVELS, 0.03 * len(y)) * y.var() > 0:
            warn_to_convert(column, _UNREADABLE + _AS_CATEGORIES)


def warn_to_convert(column: pd.Series, evidence: str) -> None:
    warn(
        f"Column {quote(column.name)} {evidence}. Convert it with pandas.to_numeric "
        "or pandas.to_datetime(format=...)."
    )

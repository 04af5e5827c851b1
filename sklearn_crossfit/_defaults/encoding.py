"""Turning any table into a matrix of finite numbers.

Columns are told apart by their values and their position, not by their container,
so the same data give the same matrix however they are stored.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

from .columns import (
    FEW_LEVELS,
    column_kind,
    labels,
    levels_matter,
    warn_if_digits_matter,
)
from .text_values import has_digits, read, seconds

_MAX_TOKENS = 20_000
_LABELS = ("category", "text", "unread")

# A kind of column, its notation if it is text, and its levels if they are ranked.
Reading = tuple[str, str | None, list[str] | None]


def as_table(X: Any) -> Any:
    """Return `X` as a float array, a float CSR array or a pandas frame."""
    if sparse.issparse(X):
        table = sparse.csr_array(X)
    elif type(X).__module__.partition(".")[0] == "polars":
        columns = X.to_dict() if hasattr(X, "columns") else {0: X}
        # DataFrame.to_pandas would need pyarrow.
        table = pd.DataFrame({k: pd.Series(c.to_numpy()) for k, c in columns.items()})
    elif isinstance(X, pd.DataFrame | pd.Series):
        table = pd.DataFrame(X)
    else:
        # Without dtype=object, one string would turn a row's numbers into strings.
        table = np.asarray(X, dtype=None if hasattr(X, "__array__") else object)
        if table.ndim == 1 and any(isinstance(value, str) for value in table):
            table = table[:, None]
    if table.ndim != 2:
        raise ValueError(
            f"X must be a list of texts or a table, got shape {table.shape}. Reshape "
            "your data with X.reshape(-1, 1) if it is a single feature."
        )
    if 0 in table.shape:
        raise ValueError(
            f"X has {table.shape[0]} row(s) and {table.shape[1]} feature(s) "
            f"(shape={table.shape}) while a minimum of 1 is required of each."
        )
    is_frame = isinstance(table, pd.DataFrame)
    kinds = {dtype.kind for dtype in (table.dtypes if is_frame else [table.dtype])}
    if "c" in kinds:
        raise ValueError("Complex data not supported.")
    if is_frame or not kinds <= set("biuf"):
        return pd.DataFrame(table)
    return table.astype(float, copy=False)


def learn_encoding(table: Any, y: np.ndarray) -> dict[str, Any]:
    """Describe how to encode `table`, in built-in types and arrays only."""
    encoding: dict[str, Any] = {
        "kinds": {},
        "notations": {},
        "scales": {},
        "tokens": {},
    }
    for j in range(table.shape[1] if isinstance(table, pd.DataFrame) else 0):
        column = table.iloc[:, j]
        if _is_long_scale(column):
            encoding["scales"][j] = labels(pd.Series(column.cat.categories)).tolist()
            if levels_matter(column, y, _ranks(column, encoding["scales"][j])):
                encoding["tokens"][j] = _frequent_tokens(column, "category")
            continue
        kind, notation = column_kind(column)
        if notation:
            encoding["notations"][j] = notation
        if kind != "number":
            encoding["kinds"][j] = kind
        if kind in _LABELS:
            encoding["tokens"][j] = tokens = _frequent_tokens(column, kind)
            if len(tokens) > FEW_LEVELS and _are_names(column, kind, tokens):
                levels_matter(column, y, None)
            if kind == "category":
                warn_if_digits_matter(column, y)
        elif notation or kind == "period" or _declares_levels(column):
            # What reads as a number or a month may be a code with effects of its own.
            trend = _floats(column, kind, notation)
            if levels_matter(column, y, trend):
                encoding["tokens"][j] = _frequent_tokens(column, kind)
    numbers = _numbers(table, encoding)
    if sparse.issparse(numbers):
        gaps = np.isnan(numbers.data)
        n_missing = np.bincount(numbers.indices[gaps], minlength=numbers.shape[1])
    else:
        n_missing = np.isnan(numbers).sum(axis=0)
    total = (_zero_gaps(numbers) if n_missing.any() else numbers).sum(axis=0)
    fill = total / np.maximum(table.shape[0] - n_missing, 1)
    flagged = np.flatnonzero((n_missing > 0) & (n_missing < table.shape[0]))
    return {**encoding, "fill": fill, "flagged": flagged}


def encode(table: Any, encoding: dict[str, Any]) -> Any:
    """Return token indicators, missing-value flags and numbers, in that order.

    The numbers come last so that an appended treatment stays the last column.
    """
    blocks = [
        _indicators(pd.DataFrame(table).iloc[:, j], encoding["kinds"].get(j), tokens)
        for j, tokens in encoding["tokens"].items()
        if tokens
    ]
    numbers = _numbers(table, encoding)
    if sparse.issparse(numbers):
        gaps = numbers.copy()
        gaps.data = np.isnan(gaps.data).astype(float)
        gaps.eliminate_zeros()
        numbers = _zero_gaps(numbers) + gaps.multiply(encoding["fill"])
    else:
        gaps = np.isnan(numbers)
        if gaps.any():
            numbers = np.where(gaps, encoding["fill"], numbers)
    if not blocks and not numbers.shape[1]:
        # Nothing but identifiers: the models fall back on the mean.
        return np.zeros((table.shape[0], 1))
    stay_sparse = bool(blocks) or sparse.issparse(numbers)
    if len(encoding["flagged"]):
        blocks.append(gaps[:, encoding["flagged"]])
    blocks.append(numbers)
    if stay_sparse:
        # SciPy 1.11 stacks arrays into a matrix, whose ** is another operation.
        return sparse.csr_array(sparse.hstack([sparse.csr_array(b) for b in blocks]))
    return np.hstack(blocks) if len(blocks) > 1 else numbers


def reading_of(column: pd.Series) -> Reading | None:
    """Return how a column reads as numbers, or None if it holds labels or texts."""
    if _is_long_scale(column):
        return "number", None, labels(pd.Series(column.cat.categories)).tolist()
    kind, notation = column_kind(column)
    return None if kind in _LABELS else (kind, notation, None)


def read_as_numbers(column: pd.Series, reading: Reading) -> np.ndarray:
    kind, notation, scale = reading
    return _ranks(column, scale) if scale else _floats(column, kind, notation)


def _declares_levels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > 2


def _is_long_scale(column: pd.Series) -> bool:
    """Whether it is an ordered category with too many levels to learn one by one."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return bool(is_ordered and len(column.cat.categories) > FEW_LEVELS)


def _ranks(column: pd.Series, scale: list[str]) -> np.ndarray:
    codes = pd.Index(scale, dtype=object).get_indexer(labels(column))
    return np.where(codes >= 0, codes, np.nan)


def _frequent_tokens(column: pd.Series, kind: str) -> list[str]:
    texts = labels(column)
    if kind == "text":
        words = CountVectorizer().build_analyzer()
        counts = Counter(word for text in texts for word in set(words(text)))
    else:
        counts = Counter(texts)
    # A token seen once can only memorise its row.
    repeated = sorted((-count, token) for token, count in counts.items() if count > 1)
    return [token for _, token in repeated[:_MAX_TOKENS]]


def _are_names(column: pd.Series, kind: str, tokens: list[str]) -> bool:
    """Whether values are levels, as are texts that repeat and share few words."""
    if kind != "text":
        return kind == "category"
    return labels(column).nunique() < min(0.75 * len(column), 2 * len(tokens))


def _indicators(column: pd.Series, kind: str | None, tokens: list[str]) -> Any:
    texts = labels(column)
    if kind == "text":
        vectorizer = CountVectorizer(vocabulary=tokens, binary=True, dtype=float)
        return normalize(vectorizer.transform(texts))
    codes = pd.Index(tokens, dtype=object).get_indexer(texts)
    rows = np.flatnonzero(codes >= 0)
    shape = (len(column), len(tokens))
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=shape)


def _numbers(table: Any, encoding: dict[str, Any]) -> Any:
    # Format 1 has neither notations nor scales.
    scales = encoding.get("scales", {})
    kinds, notations = encoding["kinds"], encoding.get("notations", {})
    if kinds or notations or scales or isinstance(table, pd.DataFrame):
        frame = pd.DataFrame(table)
        kept = [j for j in range(frame.shape[1]) if kinds.get(j) not in _LABELS]
        table = np.empty((len(frame), len(kept)), order="F")
        for position, j in enumerate(kept):
            kind = kinds.get(j, "number")
            if j in scales:
                table[:, position] = _ranks(frame.iloc[:, j], scales[j])
                continue
            try:
                table[:, position] = _floats(frame.iloc[:, j], kind, notations.get(j))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Column {frame.columns[j]!r} of X held {kind}s "
                    f"during fit, but now holds something else: {error}"
                ) from error
    if np.isinf(table.data if sparse.issparse(table) else table).any():
        raise ValueError("X contains infinity. Use NaN for a missing value.")
    return table


def _floats(column: pd.Series, kind: str, notation: str | None) -> np.ndarray:
    if column.dtype.kind not in "biufMm":
        column = column.astype(object).where(column.notna(), None)
    if kind == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    if kind == "duration":
        return seconds(pd.to_timedelta(column))
    if kind != "number" or (notation and column.dtype.kind == "M"):
        return seconds(pd.to_datetime(column, utc=True))
    if notation is None or column.dtype.kind != "O":
        try:
            return column.to_numpy(dtype=float, na_value=np.nan)
        except ValueError:
            # The training rows may have had none of the column's marks for "missing".
            if np.isnan(read(labels(column), ".")).all():
                raise
    codes, distinct = pd.factorize(labels(column).str.strip())
    texts = pd.Series(distinct, dtype=object)
    values = read(texts, notation or ".")
    if np.isnan(values).all() and has_digits(texts).any():
        raise ValueError(f"cannot read {texts[has_digits(texts)].iloc[0]!r}")
    return values[codes]


def _zero_gaps(numbers: Any) -> Any:
    if not sparse.issparse(numbers):
        return np.nan_to_num(numbers)
    numbers = numbers.copy()
    numbers.data = np.nan_to_num(numbers.data)
    return numbers

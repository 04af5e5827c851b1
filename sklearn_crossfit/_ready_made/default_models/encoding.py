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

_MAX_TOKENS = 20_000
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date"}
_DURATIONS = {"timedelta64", "timedelta"}


def as_table(X: Any) -> Any:
    """Return `X` as a float array, a float CSR array or a pandas frame."""
    if sparse.issparse(X):
        table = sparse.csr_array(X)
    elif type(X).__module__.partition(".")[0] == "polars":
        columns = X.get_columns() if hasattr(X, "columns") else [X]
        table = pd.DataFrame(dict(enumerate(map(_from_polars, columns))))
    elif isinstance(X, pd.DataFrame | pd.Series):
        table = pd.DataFrame(X)
    else:
        # Without dtype=object, one string would turn a row's numbers into strings.
        table = np.asarray(X, dtype=None if hasattr(X, "__array__") else object)
        if table.ndim == 1 and any(isinstance(value, str) for value in table):
            table = table[:, None]
    if table.ndim != 2 or 0 in table.shape:
        raise ValueError(
            "X must be a list of texts or a table with at least one row and one "
            f"column, got shape {table.shape}. Reshape your data with "
            "X.reshape(-1, 1) if it is a single feature."
        )
    is_frame = isinstance(table, pd.DataFrame)
    kinds = {dtype.kind for dtype in (table.dtypes if is_frame else [table.dtype])}
    if "c" in kinds:
        raise ValueError("Complex data not supported.")
    if is_frame or not kinds <= set("biuf"):
        return pd.DataFrame(table)
    return table.astype(float, copy=False)


def learn_encoding(table: Any) -> dict[str, Any]:
    """Describe how to encode `table`, in built-in types and arrays only."""
    kinds: dict[int, str] = {}
    tokens: dict[int, list[str]] = {}
    if isinstance(table, pd.DataFrame):
        for j in range(table.shape[1]):
            column = table.iloc[:, j]
            kind = _kind(column)
            if kind != "number":
                kinds[j] = kind
            if kind in ("category", "text"):
                tokens[j] = _frequent_tokens(column, kind)
    numbers = _numbers(table, kinds)
    if sparse.issparse(numbers):
        gaps = np.isnan(numbers.data)
        n_missing = np.bincount(numbers.indices[gaps], minlength=numbers.shape[1])
    else:
        n_missing = np.isnan(numbers).sum(axis=0)
    total = (_zero_gaps(numbers) if n_missing.any() else numbers).sum(axis=0)
    fill = total / np.maximum(table.shape[0] - n_missing, 1)
    flagged = np.flatnonzero((n_missing > 0) & (n_missing < table.shape[0]))
    return {"kinds": kinds, "tokens": tokens, "fill": fill, "flagged": flagged}


def encode(table: Any, encoding: dict[str, Any]) -> Any:
    """Return token indicators, missing-value flags and numbers, in that order.

    The numbers come last so that an appended treatment stays the last column.
    """
    blocks = [
        _indicators(pd.DataFrame(table).iloc[:, j], encoding["kinds"][j], tokens)
        for j, tokens in encoding["tokens"].items()
        if tokens
    ]
    numbers = _numbers(table, encoding["kinds"])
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
        return sparse.hstack([sparse.csr_array(b) for b in blocks], format="csr")
    return np.hstack(blocks) if len(blocks) > 1 else numbers


def _from_polars(column: Any) -> pd.Series:
    # Series.to_pandas would need pyarrow.
    return pd.Series(column.to_numpy())


def _inferred(column: pd.Series) -> str:
    if column.dtype.kind in "biuf":
        return "floating"
    if column.dtype.kind in "Mm":
        return "datetime" if column.dtype.kind == "M" else "timedelta"
    return pd.api.types.infer_dtype(column.dropna().to_numpy(dtype=object))


def _kind(column: pd.Series) -> str:
    inferred = _inferred(column)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    # Two codes stay numbers, so that a 0/1 treatment is recognised in any dtype.
    if declared and inferred != "string" and column.nunique() > 2:
        return "category"
    if inferred in _NUMBERS:
        return "number"
    if inferred in _DATES:
        return "date"
    if inferred in _DURATIONS:
        return "duration"
    values = _labels(column).dropna()
    distinct = pd.Series(values.unique())
    mostly_unique = len(distinct) > len(values) / 2
    parsed = pd.to_numeric(distinct, errors="coerce")
    # As categories, measurements stored as strings would adjust for nothing.
    if parsed.notna().all() and (mostly_unique or (parsed % 1 != 0).any()):
        return "number"
    has_spaces = distinct.str.contains(r"\S\s+\S").mean() > 0.5
    is_text = has_spaces and (mostly_unique or len(distinct) > 50)
    return "text" if is_text else "category"


def _labels(column: pd.Series) -> pd.Series:
    return pd.Series([_label(value) for value in column.tolist()], dtype=object).where(
        column.notna().to_numpy()
    )


def _label(value: Any) -> str:
    # A missing value turns integer codes into floats; 1.0 is still the level 1.
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value)


def _frequent_tokens(column: pd.Series, kind: str) -> list[str]:
    labels = _labels(column).fillna("")
    if kind == "text":
        words = CountVectorizer().build_analyzer()
        counts = Counter(word for text in labels for word in set(words(text)))
    else:
        counts = Counter(labels)
    # A token seen once can only memorise its row.
    repeated = sorted((-count, token) for token, count in counts.items() if count > 1)
    return [token for _, token in repeated[:_MAX_TOKENS]]


def _indicators(column: pd.Series, kind: str, tokens: list[str]) -> Any:
    labels = _labels(column).fillna("")
    if kind == "text":
        vectorizer = CountVectorizer(vocabulary=tokens, binary=True, dtype=float)
        return normalize(vectorizer.transform(labels))
    codes = pd.Index(tokens, dtype=object).get_indexer(labels)
    rows = np.flatnonzero(codes >= 0)
    shape = (len(column), len(tokens))
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=shape)


def _numbers(table: Any, kinds: dict[int, str]) -> Any:
    if kinds or isinstance(table, pd.DataFrame):
        frame = pd.DataFrame(table)
        kept = [
            j for j in range(frame.shape[1]) if kinds.get(j) not in ("category", "text")
        ]
        table = np.empty((len(frame), len(kept)), order="F")
        for position, j in enumerate(kept):
            try:
                table[:, position] = _floats(frame.iloc[:, j], kinds.get(j, "number"))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Column {frame.columns[j]!r} of X held {kinds.get(j, 'number')}s "
                    f"during fit, but now holds something else: {error}"
                ) from error
    if np.isinf(table.data if sparse.issparse(table) else table).any():
        raise ValueError("X contains infinity. Use NaN for a missing value.")
    return table


def _floats(column: pd.Series, kind: str) -> np.ndarray:
    if column.dtype.kind not in "biufMm":
        column = column.astype(object).where(column.notna(), None)
    if kind == "date":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if kind != "number":
        column = pd.to_timedelta(column).dt.total_seconds()
    return column.to_numpy(dtype=float, na_value=np.nan)


def _zero_gaps(numbers: Any) -> Any:
    if not sparse.issparse(numbers):
        return np.nan_to_num(numbers)
    numbers = numbers.copy()
    numbers.data = np.nan_to_num(numbers.data)
    return numbers

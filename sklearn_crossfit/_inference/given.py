"""Reading influence values, leverage and dependence that a user supplies."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data import containers
from .._messages import counted
from .aggregation import as_numbers


def read_influence(
    estimate: object, influence: ArrayLike
) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Return the first repetition, all estimates (R, k) and a copy of (R, n, k)."""
    values, given = np.array(influence, dtype=float), [estimate]
    shape = values.shape
    if values.ndim == 3 and isinstance(estimate, list | tuple):
        given = list(estimate)
    elif values.ndim in (1, 2):
        values = (values[:, None] if values.ndim == 1 else values)[None]
    named = [
        as_numbers({"estimate": e}) if np.isscalar(e) else as_numbers(e) for e in given
    ]
    first = named[0] if named else None
    if not isinstance(first, pd.Series) or not all(
        isinstance(e, pd.Series) and e.index.equals(first.index) for e in named
    ):
        raise TypeError(
            "estimate must be a number, or a dict or Series of numbers. For influence "
            "values of shape (repetitions, n, k), it is a list of those, with the same "
            f"names. Got {estimate!r:.60}."
        )
    repeats = np.array(named)
    if values.ndim != 3 or values.shape[::2] != repeats.shape or values.shape[1] < 2:
        raise ValueError(
            "influence needs a row for each of several observations, and a column for "
            f"each of {counted(len(first), 'estimate')}, in "
            f"{counted(len(repeats), 'repetition')}; got shape {shape}."
        )
    values[:, :, np.isnan(repeats).any(axis=0)] = 0
    if not np.isfinite(values).all() or np.isinf(repeats).any():
        raise ValueError(
            "estimate and influence must be finite. Give a row that plays no part the "
            "influence 0, and an estimate that does not exist the value NaN."
        )
    return first, repeats, values


def read_leverage(leverage: ArrayLike, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return each repetition's, as (n, 1) or (n, k). `shape` is (R, n, k)."""
    values, (n_repeats, n, k) = np.array(leverage, dtype=float), shape
    if values.shape not in ((n,), (n, 1), (n, k), shape):
        raise ValueError(
            f"leverage needs a value for each row, or each row and parameter: shape "
            f"{(n,)} or {(n, k)}; got {values.shape}."
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("leverage must be finite and not negative, like a weight.")
    return list(values) if values.ndim == 3 else [values.reshape(n, -1)] * n_repeats


def read_dependence(groups: Any, time: Any, n: int) -> np.ndarray | None:
    """Number the groups, or the periods in order, from 0."""
    if groups is not None and time is not None:
        raise ValueError("Pass groups or time, not both. Rows may share a period.")
    name, labels = ("groups", groups) if time is None else ("time", time)
    if labels is None:
        return None
    if not isinstance(labels, pd.Series | pd.Index | pd.Categorical):
        labels = containers.to_numpy(labels)
    if labels.shape not in ((n,), (n, 1), (n, 2 if time is None else 1)):
        raise ValueError(
            f"{name} needs a label for each of {n:,} rows; got shape {labels.shape}."
        )
    columns = [labels] if labels.ndim == 1 else labels.T
    codes = np.column_stack(
        [pd.factorize(c, sort=time is not None)[0] for c in columns]
    )
    if codes.min() < 0 or codes.max(axis=0).min() < 1:
        raise ValueError(f"{name} needs several distinct labels, and no missing one.")
    return codes if codes.shape[1] == 2 else codes[:, 0]

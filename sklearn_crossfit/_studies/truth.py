"""Setting a fitted method's estimates or predictions beside the truth."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.aggregation import as_numbers
from .._messages import counted, listing
from .grids import Cell


class Row(NamedTuple):
    parameter: Hashable
    truth: float
    estimate: float = np.nan
    stderr: float = np.nan
    rmse: float = np.nan  # of a predictor


class WrongTruth(ValueError):
    """The design's truth does not fit a method: a mistake, and no failure."""


def estimate_rows(cell: Cell, fitted: Any, truth: Any) -> list[Row]:
    names = fitted._estimate_names()
    if names is None:
        raise TypeError("The estimate is not made of numbers, so it has no error.")
    estimates = np.ravel(as_numbers(fitted.estimate_))
    stderrs = np.ravel(getattr(fitted, "stderr_", np.full(len(names), np.nan)))
    columns = true_values(cell, truth, names), estimates.tolist(), stderrs.tolist()
    return [Row(*row) for row in zip(names, *columns, strict=True)]


def prediction_rows(cell: Cell, fitted: Any, X_test: Any, truth: Any) -> list[Row]:
    """The truth and the estimate of a predictor are means over the test rows."""
    predicted = np.asarray(fitted.predict(X_test), dtype=float)
    predicted = predicted.reshape(len(predicted), -1)
    if not np.isfinite(predicted).all():
        raise ValueError("The predictions for X_test are not all finite.")
    names = fitted._state["names"] or range(predicted.shape[1])
    names = ["effect"] if predicted.shape[1] == 1 else list(names)
    true = _numbers(_own(cell, truth, names))
    true = true[:, None] if true.ndim == 1 else true
    if true.ndim and true.shape not in (predicted.shape, (1, predicted.shape[1])):
        raise WrongTruth(
            f"Method {cell.method!r} predicts an array of shape {predicted.shape} for "
            f"X_test, but truth has shape {true.shape}. Give the truth of each row."
        )
    true = np.broadcast_to(true, predicted.shape)
    rmse = np.sqrt(np.mean((predicted - true) ** 2, axis=0))
    columns = true.mean(axis=0), predicted.mean(axis=0), rmse * np.nan, rmse
    return [
        Row(*row) for row in zip(names, *(c.tolist() for c in columns), strict=True)
    ]


def true_values(cell: Cell, truth: Any, names: Sequence[Hashable]) -> list[float]:
    values = _numbers(_own(cell, truth, names))
    if values.ndim and values.size != len(names):
        raise WrongTruth(
            f"Method {cell.method!r} estimates {counted(len(names), 'parameter')} "
            f"({listing(names)}), but truth has {counted(values.size, 'value')}. Give "
            "one number, one for each parameter, or a dict with an entry per method."
        )
    return list(np.broadcast_to(values.ravel(), len(names)).tolist())


def _own(cell: Cell, truth: Any, names: Sequence[Hashable]) -> Any:
    """Pick from a truth that is given by method or by parameter."""
    if isinstance(truth, Mapping) and cell.method in truth:
        is_by_parameter = len(names) > 1 and all(name in truth for name in names)
        truth = truth if is_by_parameter else truth[cell.method]
    is_named = isinstance(truth, pd.Series) and not cell.predicts
    is_named |= isinstance(truth, pd.DataFrame) and truth.shape[1] > 1
    if not (
        isinstance(truth, Mapping) or (is_named and truth.keys().dtype.kind not in "iu")
    ):
        return truth
    if not all(name in truth for name in names):
        raise WrongTruth(
            f"truth has the keys {listing(truth.keys())}, but method {cell.method!r} "
            f"estimates {listing(names)}. Name these, or the method."
        )
    columns = _numbers([truth[name] for name in names])
    return columns[None] if cell.predicts and columns.ndim == 1 else columns.T


def _numbers(truth: Any) -> np.ndarray:
    try:
        return np.asarray(truth, dtype=float)
    except (TypeError, ValueError) as error:
        raise WrongTruth(f"truth must be made of numbers: {error}.") from None

"""Putting outcomes, arms and known propensities in the form that formulas expect."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.variables import (
    MAX_NUMERIC_LEVELS,
    is_discrete,
    is_numeric,
    sorted_levels,
)
from .._messages import counted, listing, quote


def outcome_classes(y: np.ndarray, classifies: bool) -> list[Any] | None:
    if y.ndim != 1:
        raise ValueError(
            f"y should be a 1d array, with one outcome per row; got shape {y.shape}. "
            "Fit each outcome by itself."
        )
    if not classifies:
        if not is_numeric(y):
            raise ValueError(
                f"Unknown label type: y must be numeric; got {y[0]!r}. Code a binary "
                "outcome as 0 and 1, or pass a classifier as outcome_model."
            )
        return None
    classes = sorted_levels("y", y)
    if len(classes) != 2:
        raise ValueError(
            f"A classifier as outcome_model means a binary outcome, but y has "
            f"{counted(len(classes), 'distinct value')}. Use a regressor."
        )
    return classes


def check_varies(name: str, values: np.ndarray, weights: np.ndarray | None) -> None:
    rows = "rows" if weights is None else "rows with weight"
    values = values if weights is None else values[weights > 0]
    columns = values.reshape(len(values), -1)
    for position in np.flatnonzero((columns == columns[0]).all(axis=0)):
        where = f"Column {position} of {name}" if values.ndim > 1 else name
        raise ValueError(
            f"{where} is constant: it is {quote(columns[0, position])} in all "
            f"n_samples={len(values)} {rows}, so there is no effect to estimate. "
            "Check how it was coded or filtered."
        )


def has_arms(values: np.ndarray, wants_arms: bool) -> bool:
    """Tell arms from doses, for a model that takes both."""
    if values.ndim != 1:
        return False
    if wants_arms or not is_numeric(values):
        return True
    return is_discrete(values) and len(pd.unique(values)) == 2


def order_arms(name: str, values: np.ndarray, control: Any) -> list[Any]:
    """Return the arms: the control, then the others in sorted order."""
    levels = sorted_levels(name, values)
    if len(levels) > MAX_NUMERIC_LEVELS and is_numeric(values):
        whole = all(level == round(level) for level in levels)
        if not whole or 2 * len(levels) > len(values):
            raise ValueError(
                f"{name} looks continuous, with {len(levels):,} distinct values, but "
                "arms are needed here. Bin it, or use PartiallyLinear or RLearner with "
                "a regressor as treatment_model."
            )
    if is_numeric(values) and values.dtype != bool:
        levels = [int(level) if level == round(level) else level for level in levels]
    if control is None:
        if not is_numeric(values):
            raise ValueError(
                f"{name} has the levels {listing(levels)}. Say which is the reference "
                "with control=..., since a guess could flip the sign of the effect."
            )
        return levels
    if np.ndim(control) or control not in levels:
        raise ValueError(
            f"control={control!r} is not in the data. The levels of {name} are "
            f"{listing(levels)}."
        )
    first = levels.pop(levels.index(control))
    return [first, *levels]


def contrast_names(arms: list[Any]) -> list[str]:
    return [f"{arm} vs {arms[0]}" for arm in arms[1:]]


def dose_names(name: str, data: Dataset) -> list[Any]:
    """Return a name for each column of a treatment or instrument that has no arms."""
    values = data.variables[name]
    if values.ndim > 2 or not is_numeric(values):
        raise ValueError(
            f"Several columns of {name} must form a numeric table of shape (n, k). "
            "Code each as numbers, or combine them into one column of arms."
        )
    if values.ndim == 1:
        return [name]
    return data.labels.get(name) or [f"{name}_{j}" for j in range(values.shape[1])]


def is_known(model: Any) -> bool:
    """Tell whether a model parameter states probabilities instead of a learner."""
    return isinstance(model, str | Real | Mapping)


def known_columns(model: Any) -> list[str]:
    stated = list(model.values()) if isinstance(model, Mapping) else [model]
    return [value for value in stated if isinstance(value, str)]


def read_known(parameter: str, model: Any, arms: list[Any] | None) -> dict[str, Any]:
    """Return known probabilities as numbers by arm, or as an order of columns."""
    if arms is None:
        raise ValueError(
            f"{parameter}={model!r} states a probability, which needs discrete arms. "
            "Pass a regressor."
        )
    if not isinstance(model, Mapping):
        if len(arms) > 2:
            raise ValueError(
                f"With {len(arms)} arms, a known {parameter} must be a dict from each "
                f"of {listing(arms)} to a probability or a column's name."
            )
        model = {arms[1]: model}
    elif set(model) != set(arms):
        raise ValueError(
            f"{parameter} has probabilities for {listing(model)}, but the arms are "
            f"{listing(arms)}. Give one for each."
        )
    stated = [arm for arm in arms if arm in model]
    if len(known_columns(model)) == len(model):
        return {"order": [list(model).index(arm) for arm in stated]}
    numbers = [model[arm] for arm in stated]
    if not all(isinstance(p, Real) and 0 < float(p) < 1 for p in numbers):
        raise ValueError(
            f"A known {parameter} must hold only column names, or only numbers between "
            f"0 and 1; got {listing(numbers)}."
        )
    return {"numbers": [float(p) for p in numbers]}


def known_probabilities(
    known: dict[str, Any], columns: np.ndarray | None, n_rows: int
) -> np.ndarray | None:
    """Return what a classifier would: shape (n,) for two arms, else (n, n_arms)."""
    if "numbers" in known:
        table = np.tile(known["numbers"], (n_rows, 1))
    elif columns is None:
        return None
    elif not is_numeric(columns):
        raise ValueError("The column of known probabilities must be numeric.")
    else:
        table = columns.reshape(n_rows, -1)[:, known["order"]].astype(float)
    n_bad = int((~((table >= 0) & (table <= 1))).any(axis=1).sum())
    if n_bad:
        raise ValueError(
            f"The known propensity is missing or outside 0 to 1 in "
            f"{counted(n_bad, 'row')}. It must be a probability in every row."
        )
    if table.shape[1] > 1 and np.abs(table.sum(axis=1) - 1).max() > 0.011:
        raise ValueError("The known probabilities of the arms must add up to 1.")
    return table[:, -1].copy() if table.shape[1] <= 2 else table

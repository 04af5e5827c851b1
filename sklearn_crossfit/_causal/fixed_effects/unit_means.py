"""The features' unit means, without which a demeaned variable cannot be learned.

With several fixed effects, a feature's "unit mean" is all that they explain of it.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator

from ..._data import containers
from ..._data.variables import is_categorical, is_numeric
from ..._defaults.encoding import Reading, read_as_numbers, reading_of
from ..._learners import is_estimator
from ..._messages import quote, warn
from .absorbing import absorb, is_constant_within, share_of_others

# Rarer levels of a text feature move few units' means.
_LEAST_SHARE = 0.02
_LEAST_COVERED = 0.5
_MAX_COLUMNS = 2000
_PREFIX = "unit_mean_of_"


class Averaged(NamedTuple):
    """A feature that reads as numbers, or one level of another; pickled as a tuple."""

    name: str
    position: int
    level: Hashable = None
    reading: Reading | None = None  # of dates, and of numbers that are text


def choose_means(X: Any, factors: np.ndarray) -> list[tuple[Any, ...]]:
    """List the features that change within the levels of every factor."""
    width, chosen = containers.n_columns(X) or 0, dict[str, Averaged]()
    if width > _MAX_COLUMNS:
        raise ValueError(
            f"With fixed_effects each feature gets a dense column of unit means, so "
            f"the limit is {_MAX_COLUMNS:,} features; X has {width:,}. Use fewer."
        )
    for position, label in enumerate(containers.column_labels(X) or range(width)):
        column = containers.get_column(X, position)
        values, levels = containers.to_numpy(column), list[Hashable]([None])
        reading, covered = None, 1.0
        if is_numeric(values) and not is_categorical(column):
            values = np.nan_to_num(values)
        elif values.ndim > 1:
            continue
        elif reading := reading_of(_as_series(column, label)):
            values = np.nan_to_num(read_as_numbers(_as_series(column, label), reading))
        else:
            try:
                values, found = pd.factorize(values)
            except TypeError:  # its cells are lists or the like
                continue
            shares = np.bincount(values[values >= 0]) / len(values)
            covered = 1 - shares[shares < _LEAST_SHARE].sum()
            common = sorted(found[shares >= _LEAST_SHARE].tolist(), key=str)
            # Of a full set of shares, one is implied by the others.
            levels = common[int(len(common) == len(found) and values.min() >= 0) :]
        if any(is_constant_within(values, codes) for codes in factors.T):
            continue
        if covered < _LEAST_COVERED:
            warn(
                f"Column {quote(label)} changes within units, but {1 - covered:.0%} of "
                "its rows are in levels too rare to get unit means. Without those, "
                "confounding by it can remain. Merge its levels, describe them by "
                "numbers, or add it to fixed_effects."
            )
        for number, level in enumerate(levels):
            name = f"{_PREFIX}{label}" + ("" if level is None else f"_{number}")
            name += f"_at_{position}" * (name in chosen)
            chosen[name] = Averaged(name, position, level, reading)
    return [tuple(own) for own in chosen.values()]


def _as_series(column: Any, name: Hashable) -> pd.Series:
    is_series = isinstance(column, pd.Series)
    return column if is_series else pd.Series(containers.to_numpy(column), name=name)


def with_means(
    X: Any,
    chosen: list[tuple[Any, ...]],
    factors: np.ndarray,
    weights: np.ndarray,
) -> tuple[Any, Any]:
    """Return X with the means of all of a unit's rows, and with those of its others."""
    if not chosen:
        return X, X
    of_all, of_others = {}, {}
    for name, position, level, reading in chosen:
        column = containers.get_column(X, position)
        values = containers.to_numpy(column)
        if reading is not None:
            values = read_as_numbers(_as_series(column, name), reading)
        elif level is not None:
            values = pd.Series(values).isin([level]).to_numpy()
        known = np.isfinite(values := values.astype(float))
        centre = values[known].mean() if known.any() else 0.0
        centred = np.where(known, values - centre, 0)
        counted = known * weights
        within = absorb(centred, factors, counted)
        of_all[name] = centre + centred - within
        of_others[name] = centre + centred - within / share_of_others(factors, counted)
    return containers.append_columns(X, of_all), containers.append_columns(X, of_others)


def check_models(outcome_model: Any, treatment_model: Any) -> None:
    """Refuse a model that cannot take the unit means; warn of one that drops them."""
    for name, model in {"outcome": outcome_model, "treatment": treatment_model}.items():
        if isinstance(model, FrozenEstimator):
            raise ValueError(
                f"With fixed_effects, {name}_model learns from the features' unit "
                "means too, so it cannot be frozen. Remove the FrozenEstimator."
            )
        parts = model.get_params().values() if is_estimator(model) else ()
        if any(map(_drops_the_means, parts)):
            warn(
                f"{name}_model has a ColumnTransformer that drops the features' unit "
                "means, which fixed_effects appends to X. Without them the estimate "
                "can be biased. Set remainder='passthrough'."
            )


def _drops_the_means(part: Any) -> bool:
    if not (isinstance(part, ColumnTransformer) and part.remainder == "drop"):
        return False
    return not any(
        callable(columns) or isinstance(columns, slice) or _PREFIX in str(columns)
        for *_, columns in part.transformers
    )

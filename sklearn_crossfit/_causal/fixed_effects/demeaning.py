"""Reading the fixed effects in a data set, and taking them out of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.columns import select_features
from ..._data.containers import get_column, n_columns
from ..._data.dataset import Dataset
from ..._messages import counted, listing, quote
from ..coding import Coding, encode
from ..differences.features import warn_if_outcome_is_a_feature, without_columns
from ..differences.periods import factorise
from ..formulas import doses, squeezed
from ..overlap.variation import check_not_collinear
from .absorbing import (
    ROUNDING,
    absorb,
    count_effects,
    is_constant_within,
    not_singletons,
    share_of_others,
)
from .unit_means import choose_means, with_means


@dataclass(frozen=True, eq=False)
class WithinWindow:
    """A variable that is demeaned among the rows that are asked for, and no others.

    Means over all rows would carry held-out noise into a training window, where a
    flexible learner finds it and biases the estimate.
    """

    values: np.ndarray | None  # None stands for the mask of the rows that are not alone
    factors: np.ndarray
    weights: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        factors, weights = self.factors[rows], self.weights[rows]
        not_alone = not_singletons(factors, weights)
        if self.values is None:
            return not_alone
        weights = weights * not_alone
        within = absorb(self.values[rows], factors, weights)
        return np.asarray(within.T / share_of_others(factors, weights)).T


def read_effects(
    data: Dataset | None, coding: Coding, keys: Any, as_classes: list[str]
) -> dict[str, Any] | None:
    """`as_classes` are the variables whose models cannot learn demeaned values."""
    details: dict[str, Any] = {"as_classes": as_classes}
    is_several = isinstance(keys, list | tuple | np.ndarray | pd.Index)
    if keys is None or not (keys := list(keys) if is_several else [keys]):
        return None
    if data is None:
        return details
    if coding.treatment.is_known:
        raise ValueError(
            "With fixed_effects, treatment_model must be a learner or None. Leave a "
            "known probability that varies among the features."
        )
    columns = select_features(data.schema, data.X, keys, "fixed_effects") or []
    if len(set(columns)) < len(keys):
        raise ValueError(f"fixed_effects must name distinct columns; got {keys!r}.")
    factors, features = _factors(data.X, columns), without_columns(data.X, columns)
    weights = data.variables.get("sample_weight")
    used = not_singletons(factors, weights)
    warn_if_outcome_is_a_feature(data, features)
    fact = f"{listing(keys)}: {counted(count_effects(factors[used]), 'level')} absorbed"
    if n_alone := int(np.sum(~used if weights is None else ~used & (weights > 0))):
        fact += f"; {counted(n_alone, 'row')} alone in a level add nothing"
    details |= {
        "columns": columns,
        "factors": factors,
        "means": choose_means(features, factors),
        "has_groups": "groups" in data.variables,
        "inflation": _inflation(factors, used, data.variables.get("groups")),
        "facts": {"Fixed effects": fact},
    }
    _check_identified(encode(data, coding), coding, factors, keys)
    return details | {"has_features": n_columns(features) != 0}


def demeaned(data: Dataset, coding: Coding, details: dict[str, Any]) -> Dataset:
    """Return coded data with its variables demeaned, and the unit means in X.

    A row is part of its unit's mean, so demeaned values lack 1/T of what its features
    do, and demeaning the predictions would take that off once more. So a model trains
    against the mean of the unit's other rows, and predicts with the mean of all.
    """
    given = data.variables
    y, treatment = given["y"], given["treatment"]
    factors, weights = _factors(data.X, details["columns"]), given.get("sample_weight")
    treatment = squeezed(doses(treatment, coding.treatment.n_arms))
    raw = {"y": y, "treatment": treatment}
    within = {f"{n}_within": absorb(v, factors, weights) for n, v in raw.items()}
    features = without_columns(data.X, details["columns"])
    not_alone = not_singletons(factors, weights)
    weights = not_alone * (1.0 if weights is None else weights)
    X, against_others = with_means(features, details["means"], factors, weights)
    data = replace(
        data.with_variables(**within, not_alone=not_alone),
        X=X,
    )
    if not coding.has_features:
        return data
    lazy: dict[str, Any] = {
        name: WithinWindow(values, factors, weights)
        for name, values in zip(
            [*within, "not_alone"], [*raw.values(), None], strict=True
        )
    }
    training = replace(data.with_variables(**lazy), X=against_others)
    return replace(data, to_train=dict.fromkeys(within, training))


def _check_identified(
    data: Dataset, coding: Coding, factors: np.ndarray, keys: list[Any]
) -> None:
    """Refuse a treatment that the fixed effects explain."""
    weights, names = data.variables.get("sample_weight"), coding.treatment.names
    raw = doses(data.variables["treatment"], coding.treatment.n_arms)
    within = absorb(raw, factors, weights)
    centred = raw - np.average(raw, axis=0, weights=weights)
    left, total = (np.average(v**2, axis=0, weights=weights) for v in (within, centred))
    for position in np.flatnonzero(left <= ROUNDING * total):
        which = f" ({quote(names[position])})" if len(names) > 1 else ""
        raise ValueError(
            f"The treatment{which} does not vary within the levels of the fixed "
            f"effects {listing(keys)}, which absorb all of it. Drop the fixed "
            "effect that determines it; for clustered errors alone, pass groups."
        )
    if len(names) > 1:
        name = "the treatment, once the fixed effects are absorbed,"
        check_not_collinear(within, weights, name, names)


def _factors(X: Any, columns: list[int]) -> np.ndarray:
    """Return a column of codes for each, that with the most levels first."""
    codes = [
        factorise(get_column(X, p), "A column of fixed_effects")[0] for p in columns
    ]
    return np.array(sorted(codes, key=np.max, reverse=True)).T


def _inflation(
    factors: np.ndarray, used: np.ndarray, groups: np.ndarray | None
) -> float:
    """Return the factor on the standard error for the lost degrees of freedom.

    A level within one cluster costs none: the cluster's sum of scores is as it was.
    Without clusters, `restored` allows for the first factor's levels.
    """
    factors, nested = factors[used], np.arange(factors.shape[1]) == 0
    if groups is not None and used.any():
        clusters = pd.factorize(groups[used])[0]
        nested[:] = [is_constant_within(clusters, codes) for codes in factors.T]
    free = len(factors) - count_effects(factors[:, nested])
    return float(np.sqrt(free / max(len(factors) - count_effects(factors), 1)))

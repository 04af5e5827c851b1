"""What weighting by the propensity does to the arms: their balance and their size."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._data import containers
from ..._data.coding import Coding
from ..._data.columns import Schema
from ..._engine.results.estimate import variables_to_keep
from ..._engine.results.evidence import Evidence
from ..._engine.spec.settings import Aggregator
from ..._estimators.inference import kept
from ..._inference.pooling import over_repeats
from ..._inference.row_scores import check_rows
from ..formulas import as_columns, divisor, per_arm, untrimmed
from ..rows import repetitions
from .checks import assigned
from .standardised import kish_size, standardised_differences


def keep_propensities(seen: Evidence, clip: float) -> None:
    """Keep for a predictor what an estimator with a score keeps anyway."""
    exposure = seen.coding.treatment
    if exposure.arms is None:
        return
    data, coding = seen.data, seen.coding
    seen.keep("variables", None, lambda _: variables_to_keep(data, coding))
    seen.keep("index", data.index, lambda indexes: indexes[0])
    if not exposure.is_known:
        chances = seen["propensity"]
        if not any(exposure.floors or ()):  # the learner itself divides by nothing
            chances = np.clip(chances, clip, 1 - clip)
        seen.keep("predictions", chances, lambda each: {"propensity": each})


def balance(self: Any, X: Any) -> pd.DataFrame:
    """Compare the arms' features, before and after weighting by the propensity.

    A standardised difference is an arm's mean minus the control's, divided by the root
    of their mean variance before weighting. One beyond 0.1 or so after weighting
    suggests a better propensity model. With an instrument, its two sides are compared.

    Parameters
    ----------
    X : array, data frame or sparse matrix, with a row for each training row
        The columns to compare, which need not have been features. Those that held the
        treatment or another variable in ``fit`` are left out.

    Returns
    -------
    DataFrame
        The differences ``before`` and ``after``, for each numeric column, each level
        of any other, and each column's missing values. With more than two arms the
        index is (comparison, feature).
    """
    arms, rows, weigh = _weighting(self)
    state, X = self._state, containers.as_table(X)
    index = state["kept"].get("scores", state["kept"])["index"]
    check_rows("X", X, sum(map(len, rows)), index)
    tables = {}
    for arm in range(1, len(arms)):
        names, differences = standardised_differences(
            compared_columns(X, state["schema"]),
            (rows[0], rows[arm]),
            (weigh(0, arm), weigh(arm, arm)),
        )
        after = pooled_where_finite(differences[:, 1:].T, state["aggregators"][1])
        tables[f"{arms[arm]} vs {arms[0]}"] = pd.DataFrame(
            {"before": differences[:, 0], "after": after},
            pd.Index(names, name="feature", tupleize_cols=False),
        )
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["comparison"])


@property  # type: ignore[misc]
def effective_sizes_(self: Any) -> pd.Series:
    """Kish's effective number of rows in each arm, after weighting."""
    try:
        arms, _, weigh = _weighting(self)
    except ValueError as error:
        # Both an AttributeError and a ValueError, so that hasattr works.
        raise NotFittedError(*error.args) from None
    pairs, index = [(1, arm) for arm in range(len(arms))], pd.Index(arms, name="arm")
    if self._coding.estimand == "att" and len(arms) > 2:
        treated = range(1, len(arms))
        pairs = [(b, 0) for b in treated] + [(b, b) for b in treated]
        labels = [(arms[among], arms[arm]) for among, arm in pairs]
        index = pd.MultiIndex.from_tuples(labels, names=["among", "arm"])
    sizes = [[kish_size(w) for w in weigh(arm, among)[1:]] for among, arm in pairs]
    pooled = pooled_where_finite(np.transpose(sizes), self._state["aggregators"][1])
    return pd.Series(pooled, index, name="effective_size")


def _weighting(
    self: Any,
) -> tuple[list[Hashable], list[np.ndarray], Callable[[int, int], np.ndarray]]:
    """Return the arms, their rows, and a function for one arm's weights."""
    coding = self._coding
    variable = assigned(coding)
    exposure = coding.exposures[variable]
    if "factors" in coding.details:
        raise ValueError(
            "Balance is not available with fixed_effects, where the models predict "
            "deviations from each level's mean. Fit without fixed_effects to use it."
        )
    if exposure.arms is None:
        raise ValueError(
            f"The {variable} is read as a dose, which has no propensity to weigh by. "
            "To compare arms, pass a classifier as treatment_model."
        )
    variables = kept(self, "variables")
    rows = [np.flatnonzero(variables[variable] == a) for a in range(len(exposure.arms))]

    def weigh(arm: int, among: int) -> np.ndarray:
        """Return the sampling weights, then each repetition's weights in the score."""
        own = rows[arm]
        weights = np.ones((1 + self.n_repeats_done_, len(own)))
        for after, seen in zip(weights[1:], repetitions(self), strict=True):
            after[:] = _inverse(seen[str(exposure.nuisance)][own], coding, arm, among)
        if "sample_weight" in variables:
            weights *= variables["sample_weight"][own]
        return weights

    return exposure.arms, rows, weigh


def _inverse(predicted: np.ndarray, coding: Coding, arm: int, among: int) -> np.ndarray:
    """Return the weights of an arm's rows, in the comparison of `among` and control."""
    exposure = coding.exposures[assigned(coding)]
    if exposure.nuisance != "propensity":
        # A partially linear model favours rows that could have got any arm. Its model
        # may be a regressor, which has no column for the control and can leave 0 to 1.
        others = as_columns(predicted)[:, -len(exposure.names) :]
        inverses = 1 / np.maximum(np.c_[1 - others.sum(axis=1), others], 1e-12)
        return np.asarray(inverses[:, arm] / inverses.sum(axis=1))
    chances, stays = per_arm(predicted, exposure.floors), untrimmed(predicted, coding)
    is_att = coding.estimand == "att"
    if is_att and arm == among:
        return 1.0 * stays
    weights = stays / divisor(np.where(stays, chances[:, arm], 1))
    return np.asarray(weights * chances[:, among] if is_att else weights)


def pooled_where_finite(values: np.ndarray, aggregator: Aggregator) -> np.ndarray:
    """Aggregate over repetitions; a column that an arm lacks stays NaN."""
    pooled, finite = values[0].copy(), np.isfinite(values).all(axis=0)
    pooled[finite] = over_repeats(values[:, finite], aggregator)
    return pooled


def compared_columns(X: Any, schema: Schema) -> Iterator[tuple[Hashable, Any]]:
    width, labels = containers.n_columns(X), containers.column_labels(X)
    if width is None:
        yield getattr(X, "name", None) or "x0", X
        return
    held = {p for positions in schema["variables"].values() for p in positions}
    if labels is not None and schema["labels"] is not None:
        names = [schema["labels"][position] for position in held]
        held = {j for j, label in enumerate(labels) if label in names}
    elif width != schema["n_columns"]:
        held = set()
    X = X.tocsc() if containers.is_sparse(X) else X
    for j in range(width):
        if j not in held:
            yield f"x{j}" if labels is None else labels[j], containers.get_column(X, j)

"""What the propensities do to the comparison units, over all treated cells."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._data import containers
from ..._data.columns import feature_positions
from ..._inference.pooling import over_repeats
from ..._inference.row_scores import check_rows
from ..overlap.balance import compared_columns, pooled_where_finite
from ..overlap.standardised import kish_size, standardised_differences
from .breakdown import design_of, predictions, sample_of
from .cells import after_adoption, weigh


def balance(self: Any, X: Any) -> pd.DataFrame:
    """Compare treated and comparison units, before and after the propensities' weights.

    The treated cells are pooled as in ``estimate_``, each with the values in its
    cohort's last untreated period.

    Parameters
    ----------
    X : array, data frame or sparse matrix, with a row for each training row
        The columns to compare, which need not have been features.

    Returns
    -------
    DataFrame
        The standardised differences ``before`` and ``after``, for each numeric column
        and each level of any other.
    """
    design, schema, X = design_of(self), self._schema, containers.as_table(X)
    check_rows("X", X, len(design["unit_of_row"]), design["index"])
    masses = _masses(self)
    used = [side.any(axis=0) for side in masses]
    held = [feature_positions(schema)[column] for column in design["columns"]]
    names, differences = standardised_differences(
        compared_columns(
            X, schema | {"variables": schema["variables"] | {"unit": held}}
        ),
        (design["rows"][used[0]], design["rows"][used[1]]),
        (masses[0][:, used[0]], masses[1][:, used[1]]),
    )
    after = pooled_where_finite(differences[:, 1:].T, self._scores()["aggregator"])
    index = pd.Index(names, name="feature", tupleize_cols=False)
    return pd.DataFrame({"before": differences[:, 0], "after": after}, index)


@property  # type: ignore[misc]
def effective_sizes_(self: Any) -> pd.Series:
    """Kish's effective number of comparison units (0) and of treated ones (1)."""
    try:
        by_unit = _masses(self)[:, 1:].sum(axis=3)
    except ValueError as error:  # also an AttributeError, so that hasattr works
        raise NotFittedError(*error.args) from None
    sizes = np.apply_along_axis(kish_size, 2, by_unit).T
    pooled = over_repeats(sizes, self._scores()["aggregator"])
    return pd.Series(pooled, pd.Index([0, 1], name="arm"), name="effective_size")


def _masses(self: Any) -> np.ndarray:
    """Return weights by side, weighting, unit and period. The first uses no odds."""
    design, sample = design_of(self), sample_of(self)
    masses = np.zeros((2, 1 + self.n_repeats_done_, *sample.outcomes.shape))
    for cell in after_adoption(design["cells"]):
        for r, predicted in enumerate([{}, *predictions(self)]):
            _, own, other = weigh(sample, cell, predicted, design["clip"])
            masses[:, r, :, cell["cohort"] - 1] += sample.weights * [other, own]
    return masses

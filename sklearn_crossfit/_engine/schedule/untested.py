"""Values for each row, where a repetition leaves some rows untested."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse


def with_gaps(values: Any, labels: np.ndarray) -> Any:
    """Spread the tested rows' values over all rows; the others get NaN, if dense."""
    if values is None or values.shape[0] == len(labels):
        return values
    if sparse.issparse(values):
        return sparse.identity(len(labels), format="csr")[:, labels >= 0] @ values
    dtype = float if values.dtype.kind in "biuf" else object
    result = np.full((len(labels), *values.shape[1:]), np.nan, dtype=dtype)
    result[labels >= 0] = values
    return result


def over_tested(
    combine: Callable[[list[np.ndarray]], Any],
    values: list[np.ndarray],
    labels: Sequence[np.ndarray],
) -> np.ndarray:
    """Combine each row's values over the repetitions that tested it; else NaN."""
    is_untested = np.array(labels) < 0
    if not is_untested.any():
        return np.asarray(combine(values))
    tested_first = np.argsort(is_untested, axis=0, kind="stable")
    stacked = np.array(values)[tested_first, np.arange(len(values[0]))]
    counts, result = (~is_untested).sum(axis=0), stacked[0].copy()
    for count in np.unique(counts[counts > 0]):
        result[counts == count] = combine(list(stacked[:count, counts == count]))
    return np.asarray(result)

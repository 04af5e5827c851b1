"""Pooling repetitions, and the intervals and tests that follow."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._spec.settings import Aggregator
from .aggregation import aggregate, combine
from .linear_score import Solution

SUMMARY_COLUMNS = ["estimate", "stderr", "z", "p_value", "ci_low", "ci_high"]


def pool(solutions: list[Solution], aggregator: Aggregator) -> Solution:
    """Pool as in Chernozhukov et al. (2018): the spread over splits is variance too."""

    def over_repeats(values: list[np.ndarray]) -> np.ndarray:
        if not callable(aggregator):
            return np.asarray(combine(aggregator, values))
        # Parameter by parameter, so that a plain np.mean works for several.
        pooled = [
            aggregate("aggregate_repeats", aggregator, list(one))
            for one in np.transpose(values)
        ]
        return np.array([float(value) for value in pooled])

    estimate = over_repeats([solution.estimate for solution in solutions])
    variances = [s.stderr**2 + (s.estimate - estimate) ** 2 for s in solutions]
    leverage = max(solution.leverage for solution in solutions)
    return Solution(estimate, np.sqrt(over_repeats(variances)), leverage)


def interval(estimate: Any, stderr: Any, level: float) -> tuple[Any, Any]:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    margin = float(ndtri((1 + level) / 2)) * stderr
    return estimate - margin, estimate + margin


def summary_table(
    names: Any, estimate: np.ndarray, stderr: np.ndarray, level: float
) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / stderr
    columns = (
        estimate,
        stderr,
        z,
        2 * ndtr(-np.abs(z)),
        *interval(estimate, stderr, level),
    )
    return pd.DataFrame(np.column_stack(columns), index=names, columns=SUMMARY_COLUMNS)

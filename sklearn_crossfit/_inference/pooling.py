"""Pooling repetitions, and the intervals and tests that follow."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .aggregation import Aggregator, aggregate, combine
from .solving import Solution

SUMMARY_COLUMNS = ["estimate", "stderr", "z", "p_value", "ci_low", "ci_high"]


def over_repeats(values: np.ndarray, aggregator: Aggregator) -> np.ndarray:
    """Aggregate an array over its first axis."""
    if not callable(aggregator):
        return np.asarray(combine(aggregator, list(values)))
    # Number by number, so that a plain np.mean works for several.
    pooled = [
        float(aggregate("aggregate_repeats", aggregator, list(one)))
        for one in values.reshape(len(values), -1).T
    ]
    return np.reshape(pooled, values.shape[1:])


def pooled(
    estimates: np.ndarray, stderrs: np.ndarray, aggregator: Aggregator
) -> tuple[np.ndarray, np.ndarray]:
    """Pool as in Chernozhukov et al. (2018): the spread over splits is variance too."""
    estimate = over_repeats(estimates, aggregator)
    variances = stderrs**2 + (estimates - estimate) ** 2
    return estimate, np.sqrt(over_repeats(variances, aggregator))


def pool(solutions: list[Solution], aggregator: Aggregator) -> Solution:
    estimates = np.array([solution.estimate for solution in solutions])
    stderrs = np.array([solution.stderr for solution in solutions])
    leverage = max(solution.leverage for solution in solutions)
    return Solution(*pooled(estimates, stderrs, aggregator), leverage)


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")


def interval(estimate: Any, stderr: Any, level: float) -> tuple[Any, Any]:
    check_level(level)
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

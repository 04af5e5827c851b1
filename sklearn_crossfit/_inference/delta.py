"""The delta method: a user's function of estimates, and its gradient."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._messages import listing
from .aggregation import as_numbers


def linearise(
    function: Callable[[pd.Series], object],
    names: pd.Index,
    estimates: np.ndarray,
    stderrs: np.ndarray,
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Return the results' names, their values (R, m) and gradients (R, m, k)."""
    labels = _results(function, names, estimates[0]).index

    def at(point: np.ndarray) -> np.ndarray:
        results = _results(function, names, point)
        if not results.index.equals(labels):
            raise ValueError(
                "The function must return the same names for any estimates; got "
                f"{listing(labels)}, and then {listing(results.index)}."
            )
        return np.asarray(results)

    gradients = np.zeros((len(estimates), len(labels), len(names)))
    for r, j in np.argwhere((stderrs > 0) & ~np.isnan(estimates)):
        # A step in standard errors suits a parameter in any units.
        step = max(1e-5 * stderrs[r, j], 1e-10 * abs(estimates[r, j]))
        up, down = estimates[r].copy(), estimates[r].copy()
        up[j] += step
        down[j] -= step
        gradients[r, :, j] = (at(up) - at(down)) / (up[j] - down[j])
    return labels, np.array([at(p) for p in estimates]), np.nan_to_num(gradients)


def _results(
    function: Callable[[pd.Series], object], names: pd.Index, point: np.ndarray
) -> pd.Series:
    try:
        with np.errstate(all="ignore"):
            returned = function(pd.Series(point, names, copy=True))
    except KeyError as error:
        error.add_note(f"The estimates are named {listing(names)}.")
        raise
    numbers = as_numbers(returned)
    if numbers is None or np.ndim(numbers) > 1 or not np.size(numbers):
        raise ValueError(
            "The function must return a number, or a dict or Series of numbers; got "
            f"{returned!r}."
        )
    # What is computed from a missing estimate is missing too.
    if not np.all(np.isfinite(numbers) | np.isnan(numbers) & np.isnan(point).any()):
        raise ValueError(
            f"The function is not finite at or next to the estimates {listing(point)}. "
            "Does it divide by zero, or take the logarithm of a negative number?"
        )
    return pd.Series(numbers, ["derived"] if isinstance(numbers, float) else None)

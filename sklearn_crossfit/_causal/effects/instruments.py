"""Whether the instruments move the treatment enough."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._data.dataset import Dataset
from ..._engine.results.evidence import Evidence
from ..._inference.influence import cluster_sums, weighted
from ..formulas import dose_residuals, slopes

_WEAK_F = 10
_NOTABLE_BIAS = 0.4  # standard errors, at which a 95% interval covers 93%


def wald(values: np.ndarray, columns: np.ndarray, data: Dataset) -> float:
    """Return the robust statistic for "no column predicts this one value"."""
    weights, groups = (data.variables.get(n) for n in ("sample_weight", "groups"))
    pull = weighted(columns, weights)
    pull = pull / np.linalg.norm(pull, axis=0)
    moments = pull * (values - columns @ slopes(values, columns, weights))
    if groups is not None:
        moments = cluster_sums(moments, pd.factorize(groups)[0])
    total, spread = pull.T @ values[:, 0], moments.T @ moments
    if not spread.any():
        return np.inf
    return float(total @ np.linalg.lstsq(spread, total, rcond=None)[0])


def linear_first_stage(seen: Evidence) -> str | None:
    """Judge each treatment on the part of it that the others do not explain
    (Sanderson and Windmeijer 2016). With one, that is the usual robust F.
    """
    treatments, instruments = (
        dose_residuals(seen[name], seen[str(exposure.nuisance)], exposure.n_arms)
        for name, exposure in seen.coding.exposures.items()
    )
    weights, k = seen.data.variables.get("sample_weight"), treatments.shape[1]
    statistics = []
    for j in range(k):
        own, others = treatments[:, [j]], np.delete(treatments, j, axis=1)
        if others.size:
            fitted = instruments @ slopes(others, instruments, weights)
            own = own - others @ slopes(own, fitted, weights)
        statistics.append(wald(own, instruments, seen.data))
    statistic = min(statistics) / (instruments.shape[1] - k + 1)
    return is_weak(seen, statistic) or _are_many(seen, treatments, instruments)


def _are_many(
    seen: Evidence, treatments: np.ndarray, instruments: np.ndarray
) -> str | None:
    """Each instrument fits a little of the first stage's noise, which is confounded.

    The bias that this gives is estimated as by Nagar (1959).
    """
    (n_rows, k), n_instruments = treatments.shape, instruments.shape[1]
    if n_instruments <= k + 1:
        return None
    weights = seen.data.variables.get("sample_weight")
    fitted = instruments @ slopes(treatments, instruments, weights)
    outcome = (seen["y"] - seen["outcome"])[:, None]
    noise = (outcome - treatments @ slopes(outcome, fitted, weights))[:, 0]
    inverse = np.linalg.pinv(fitted.T @ fitted, hermitian=True)
    bias = (n_instruments - k - 1) * inverse @ (noise @ (treatments - fitted)) / n_rows
    size = float(
        np.max(np.abs(bias) / np.sqrt(inverse.diagonal())) / (noise.std() or 1)
    )
    if size < _NOTABLE_BIAS:
        return None
    return (
        f"Many instruments{seen.whose}: with {n_instruments}, two-stage least squares "
        f"is biased by about {size:.1f} standard errors, towards the confounded "
        "estimate. Keep the strong instruments, or merge them into a few."
    )


def is_weak(seen: Evidence, statistic: float) -> str | None:
    seen.keep("first_stage_f", statistic, np.median)
    if statistic >= _WEAK_F:
        return None
    return (
        f"Weak instrument{seen.whose}: the first-stage F is {statistic:.2f}, below "
        f"{_WEAK_F}. The estimate may be badly biased and its interval too short. "
        "Find a stronger instrument, or report the instrument's own effect."
    )


@property  # type: ignore[misc]
def first_stage_f_(self: Any) -> float:
    """The robust F statistic of the instruments."""
    if self._fitted_state()["about"] is None:
        raise NotFittedError(
            "An earlier release fitted this, and kept no F. Fit again."
        )
    return float(self._state["kept"].get("first_stage_f", np.nan))

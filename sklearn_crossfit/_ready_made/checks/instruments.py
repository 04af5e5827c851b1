"""Whether an instrument moves the treatment enough."""

import numpy as np
import pandas as pd

from ..._data.dataset import Dataset
from ..._inference.solving import solve
from ..._results.evidence import Evidence
from ..formulas import dose_residuals

_WEAK_F = 10


def robust_f(data: Dataset, a: np.ndarray, b: np.ndarray) -> float:
    """Return the squared t statistic of a linear score's parameter."""
    groups = data.variables.get("groups")
    clusters = None if groups is None else pd.factorize(groups)[0]
    weights = data.variables.get("sample_weight")
    estimate, stderr, _ = solve(a[:, None], b[:, None], weights, clusters)
    return float((estimate[0] / stderr[0]) ** 2) if stderr[0] else np.inf


def linear_first_stage(seen: Evidence) -> str | None:
    """Judge each treatment's residuals on what instruments it alone."""
    treatments, instruments = (
        dose_residuals(seen[name], seen[str(exposure.nuisance)], exposure.n_arms)
        for name, exposure in seen.coding.exposures.items()
    )
    fitted = instruments @ np.linalg.lstsq(instruments, treatments, rcond=None)[0]
    statistics = []
    for j, own in enumerate(fitted.T):
        others = np.delete(fitted, j, axis=1)
        if others.size:
            own = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
        statistics.append(robust_f(seen.data, -(own**2), own * treatments[:, j]))
    return is_weak(seen, min(statistics))


def is_weak(seen: Evidence, statistic: float) -> str | None:
    if statistic >= _WEAK_F:
        return None
    return (
        f"Weak instrument{seen.whose}: the first-stage F is {statistic:.2f}, below "
        f"{_WEAK_F}. The estimate may be badly biased and its interval too short. "
        "Find a stronger instrument, or report the instrument's own effect."
    )

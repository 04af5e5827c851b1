"""Warnings for a standard error that the data cannot support."""

import numpy as np

from ..._data.variables import is_numeric
from ..._inference.solving import Solution
from ..._messages import quote
from ..execution.jobs import Job

# With fewer, the cluster-robust variance is known to be too small.
_FEW_CLUSTERS = 20
# The estimate follows such a row or cluster, which hides its error from the variance.
_DOMINANT_SHARE = 0.5


def doubts_about_stderr(job: Job, solution: Solution) -> list[str]:
    causes = _too_few_units(job, solution.leverage), _no_variation(job)
    return [f"The standard error{job.whose} {cause}" for cause in causes if cause]


def _too_few_units(job: Job, leverage: float) -> str | None:
    groups, weights = job.folds.groups, job.data.variables.get("sample_weight")
    if groups is not None:
        n_clusters = np.count_nonzero(np.bincount(groups, weights))
        if n_clusters < _FEW_CLUSTERS:
            return (
                f"rests on only {n_clusters} clusters (groups), and is likely too "
                f"small. It needs about {_FEW_CLUSTERS} or more."
            )
        if not job.has_derived_features and (
            cause := _arm_in_few_clusters(job, groups)
        ):
            return cause
    if job.data.unit_of_row is not None:
        return None
    if leverage <= _DOMINANT_SHARE or job.data.n_rows < _FEW_CLUSTERS:
        return None
    unit = "row" if groups is None else "cluster (group)"
    return (
        f"is likely too small: a single {unit} has {leverage:.0%} of the say in the "
        f"estimate. Look for a {unit} with an outsized weight or treatment"
        f"{'' if groups is None else ', or with most of the rows'}."
    )


def _arm_in_few_clusters(job: Job, groups: np.ndarray) -> str | None:
    variables = job.data.variables
    for name, arms in job.data.level_names.items():
        for code, arm in enumerate(arms if name != "y" else []):
            members = (variables[name] == code) * variables.get("sample_weight", 1)
            n_clusters = np.count_nonzero(np.bincount(groups, members))
            if 2 * n_clusters < _FEW_CLUSTERS:
                return (
                    f"is likely too small: {name} = {quote(arm)} occurs in only "
                    f"{n_clusters} clusters (groups). It needs about "
                    f"{_FEW_CLUSTERS // 2} or more for each arm."
                )
    return None


def zero_stderr(job: Job, solution: Solution) -> str | None:
    rounding = 1e-12 * np.abs(solution.estimate)
    # An estimate of zero is rounding error itself, so the outcome sets the scale.
    if _reproducing(job, "y"):
        rounding = np.maximum(rounding, 1e-10 * _magnitude(job, "y"))
    if (solution.stderr > rounding).all():
        return None
    return (
        f"The standard error{job.whose} is zero, because the score is the same in "
        "every row. Is the outcome constant, or an exact function of the rest?"
    )


def _no_variation(job: Job) -> str | None:
    for variable in ("treatment", "instrument"):
        for name in _reproducing(job, variable):
            readout = job.bounds[name].readout
            # Given another variable it may well be certain, as under full compliance.
            if not (readout["by"] or readout["vary"] or readout["rows"]):
                return (
                    f"may mean nothing, like the estimate: nuisance {name!r} predicts "
                    f"the {variable} perfectly, so its residuals are rounding error. "
                    f"Is the {variable} constant, or determined by X?"
                )
    return None


def _reproducing(job: Job, variable: str) -> list[str]:
    """Name the nuisances that predict a variable exactly, out of fold."""
    return [
        name
        for name, quality in job.finished[0].quality.items()
        if job.bounds[name].readout["response"] == variable
        # A constant has no meaningful R².
        and (
            quality.score > 1 - 1e-10
            or quality.rmse <= 1e-13 * _magnitude(job, variable)
        )
    ]


def _magnitude(job: Job, variable: str) -> float:
    values = job.data.variables[variable]
    return max(float(values.max()), -float(values.min())) if is_numeric(values) else 1.0

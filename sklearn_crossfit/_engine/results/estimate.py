"""Estimate mode: the estimate and its standard error, from the repetitions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..._data.coding import Coding
from ..._data.dataset import Dataset
from ..._inference.aggregation import aggregate, labelled, present, tabulate
from ..._inference.pooling import pool
from ..._inference.row_scores import RowScores
from ..._inference.solving import Solution, Solved
from ..._messages import counted
from ..execution.jobs import Job
from .stderr_checks import doubts_about_stderr


def estimate_attributes(job: Job, names: list[Any] | None) -> dict[str, Any]:
    """`names` are the parameters to report, which are the first of the score's."""
    done, target = job.finished, job.method.target
    shape = (len(done), job.plan.n_folds)
    values = [repetition.value for repetition in done]
    if not done:
        several = names is not None and len(names) > 1
        estimate = pd.Series(np.nan, _named(job, names)) if several else np.nan
        return {
            "estimate_": estimate,
            "stderr_": estimate * np.nan,
            "repeat_estimates_": np.empty(0),
            "repeat_stderrs_": np.empty(0),
            "panel_estimates_": np.empty(shape),
        }
    if isinstance(values[0], Solved):
        k = len(values[0].solution.estimate)
        reported = _named(job, names or (["estimate"] if k == 1 else list(range(k))))
        return _from_solutions(job, reported) | _row_state(job, reported)
    asked = (*target.names, *target.optional)
    if "sample_weight" in job.data.variables and "sample_weight" not in asked:
        job.warnings.append(
            "sample_weight reached the learners, but the target has no such argument, "
            "so the estimate is not weighted. Add the argument, or return a "
            "LinearScore, which is weighted for you."
        )
    aggregator = job.method.settings.aggregate_repeats
    panels = [value for repetition in done for value in repetition.panel_values]
    return {
        "estimate_": present(aggregate("aggregate_repeats", aggregator, values)),
        "repeat_estimates_": tabulate(values, shape[:1]),
        "panel_estimates_": tabulate(panels, shape),
    }


def _named(job: Job, names: Any) -> list[Any] | pd.MultiIndex:
    if job.coding.outcomes is None:
        return list(names)
    return pd.MultiIndex.from_tuples(names, names=["outcome", "effect"])


def _from_solutions(job: Job, names: list[Any] | pd.MultiIndex) -> dict[str, Any]:
    done, chosen = job.finished, slice(len(names))
    shape = (len(done), job.plan.n_folds)
    solutions = [repetition.value.solution for repetition in done]
    pooled = pool(solutions, job.method.settings.aggregate_repeats)

    def arrange(values: Any, shape: tuple[int, ...] = ()) -> Any:
        values = np.asarray(values)[..., chosen]
        if len(names) == 1:
            return values.reshape(shape) if shape else float(values[0])
        return labelled(values, shape, names) if shape else pd.Series(values, names)

    job.warnings += doubts_about_stderr(
        job, Solution(pooled.estimate[chosen], pooled.stderr[chosen], pooled.leverage)
    )
    return {
        "estimate_": arrange(pooled.estimate),
        "stderr_": arrange(pooled.stderr),
        "repeat_estimates_": arrange([s.estimate for s in solutions], shape[:1]),
        "repeat_stderrs_": arrange([s.stderr for s in solutions], shape[:1]),
        "panel_estimates_": arrange([r.panel_values for r in done], shape),
        "unreported": np.array([pooled.estimate, pooled.stderr])[:, len(names) :],
    }


def _row_state(job: Job, names: list[Any] | pd.MultiIndex) -> dict[str, Any]:
    solved = [repetition.value for repetition in job.finished]
    variables = variables_to_keep(job.data, job.coding)
    unseen, note = np.empty(0, dtype=int), None
    if job.coding.trim:
        trimmed = [repetition.kept["n_trimmed"][0] for repetition in job.finished]
        unseen, n_trimmed = trimmed[0], len(np.unique(np.concatenate(trimmed)))
        note = f"{counted(n_trimmed, 'row')} trimmed"
    if "observed" in variables:
        observed = variables["observed"].reshape(job.data.n_rows, -1)
        unseen = np.union1d(unseen, np.flatnonzero(~observed.any(axis=1)))
    scores = RowScores(
        terms=[own.terms for own in solved],
        estimates=np.array([own.solution.estimate for own in solved]),
        names=names,
        weights=variables.get("sample_weight"),
        clusters=job.folds.groups,
        index=job.data.index,
        aggregator=job.method.settings.aggregate_repeats,
        unseen=unseen,
        note=note,
    )
    return {"scores": scores, "variables": variables}


def variables_to_keep(data: Dataset, coding: Coding) -> dict[str, np.ndarray]:
    """Copy what follow-up questions read, since the user may change the originals."""
    types: dict[str, DTypeLike] = {"sample_weight": float}
    for name, exposure in coding.exposures.items():
        types |= {"y": float, "observed": bool}
        types[name] = np.min_scalar_type(exposure.n_arms) if exposure.n_arms else float
        if exposure.is_known:
            types[str(exposure.nuisance)] = float
    given = data.variables
    return {
        name: given[name].astype(own) for name, own in types.items() if name in given
    }

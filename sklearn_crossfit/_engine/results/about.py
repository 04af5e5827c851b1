"""The facts about a fit that its report tells, and no attribute holds."""

from collections.abc import Hashable
from typing import Any, TypedDict

from sklearn.pipeline import Pipeline

from ..execution.jobs import Job


class About(TypedDict):
    estimand: str
    variables: dict[str, list[Hashable]]  # the user's names, where they have any
    n_clusters: int | None
    n_missing: int  # rows with a missing outcome
    learners: dict[str, str]  # by nuisance


def about(job: Job, estimand: str) -> About:
    data, groups = job.data, job.folds.groups
    n_missing = 0
    if job.coding.has_missing:
        observed = data.variables["observed"].reshape(data.n_rows, -1)
        n_missing = int((~observed.all(axis=1)).sum())
    return About(
        estimand=estimand,
        variables={name: list(data.labels.get(name, ())) for name in data.variables},
        n_clusters=None if groups is None else int(groups.max()) + 1,
        n_missing=n_missing,
        learners={name: _name(bound.learner) for name, bound in job.bounds.items()},
    )


def _name(learner: Any) -> str:
    if isinstance(learner, Pipeline):
        return f"Pipeline of {_name(learner.steps[-1][1])}"
    return "function" if learner is None else type(learner).__name__

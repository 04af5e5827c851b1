"""Limits on the threads that learners start."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._learners import set_parameter
from ..spec.learners import follow
from ..workers.conditions import applied_conditions
from .binding import BoundRecipe


@contextmanager
def capped_jobs(bound: BoundRecipe, learners: list[Any]) -> Iterator[None]:
    """Lower the learners' `n_jobs` to a worker's share of the cores, for a while."""
    limit, lowered = applied_conditions().max_threads, []
    for learner in learners:
        # A constant that stands in for the learner has none of its parts.
        if limit is None or type(learner) is not type(bound.learner):
            continue
        for path in bound.anatomy.threaded:
            part = follow(learner, path)
            n_jobs = follow(part, ("n_jobs",))
            if _exceeds(part, n_jobs, limit):
                lowered.append((learner, path, n_jobs))
                set_parameter(part, "n_jobs", limit)
    try:
        yield
    finally:
        for learner, path, n_jobs in lowered:
            set_parameter(follow(learner, path), "n_jobs", n_jobs)


def _exceeds(part: Any, n_jobs: int | None, limit: int) -> bool:
    if n_jobs is None:
        # One job in scikit-learn, but every core in these.
        packages = {base.__module__.partition(".")[0] for base in type(part).__mro__}
        return bool(packages & {"lightgbm", "xgboost"})
    return not 0 < n_jobs <= limit

"""The refit: one last fit on all rows, whose inputs are out-of-fold predictions."""

from functools import partial
from operator import itemgetter

import numpy as np

from ..._messages import CrossFitWarning
from ..execution.jobs import Failure, Job
from ..execution.partition import Partition
from ..execution.tasks import TaskInput, TaskResult, run_task
from ..training.moments import LinearSolver
from ..workers.notices import Digest
from ..workers.pools import open_pool


def refit(jobs: list[Job], seed: int, n_jobs: int | None) -> int:
    """Run the refits that the jobs' plans have, and return the number of fits."""
    jobs = [job for job in jobs if job.graph.refit is not None and job.finished]
    if not jobs:
        return 0
    bounds = [job.bounds[str(job.method.refit)] for job in jobs]
    work = partial(run_task, bounds, seed, LinearSolver())
    digest, n_fits = Digest(), 0
    with open_pool(work, n_jobs if len(jobs) > 1 else 1) as pool:
        for job, result in pool((job, _task(job, i)) for i, job in enumerate(jobs)):
            if isinstance(result, Exception):  # it could not leave its worker
                result = TaskResult(result, was_fitted=True)
            _record(job, result, digest)
            n_fits += result.was_fitted
    digest.show()
    return n_fits


def _task(job: Job, bound: int) -> TaskInput:
    assert job.graph.refit is not None
    # A mean of predictions that never saw a row has not seen it either.
    inputs = {
        name: [np.mean([repetition.oof[name] for repetition in job.finished], axis=0)]
        for name in job.graph.refit.fit_deps
    }
    all_rows = Partition(np.zeros(job.data.n_rows, dtype=np.int16), 1)
    folders = [job.cache_folder] if job.cache_folder else []
    return TaskInput(bound, 0, all_rows, (0,), inputs, [], True, folders)


def _record(job: Job, result: TaskResult, digest: Digest) -> None:
    name = str(job.method.refit)
    costs = job.costs.setdefault(name, [0, 0.0, 0.0])
    costs[0] += result.was_fitted
    costs[1] += result.fit_seconds
    job.notices += result.notices
    for notice in result.notices:
        if issubclass(notice.category, CrossFitWarning):
            job.add_doubt(notice.text, name)
        else:
            digest.add(job.describe(name), "refit", [notice])
    if (error := result.error) is None:
        for repetition in job.finished:
            repetition.kept["refit"] = (name, result.model), itemgetter(0)
        return
    error.add_note(f"Raised while refitting {job.describe(name)} on all rows.")
    failure = Failure(
        repeat=None,
        nuisance=name,
        train_folds=tuple(range(job.plan.n_folds)),
        n_rows=job.data.n_rows,
        error=f"{type(error).__name__}: {error}",
    )
    job.record_failure(failure, error)
    job.finished, job.stop_reason = [], "its refit failed"

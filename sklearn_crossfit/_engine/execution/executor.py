"""The one executor, under both `fit` and `crossfit_multi`.

It runs waves of attempts. Within a wave, the tasks of one level, from all jobs and
attempts, go to the pool as one flat list.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from ..._messages import CrossFitWarning
from ..schedule.layout import Scheme
from ..schedule.untested import over_tested
from ..training.binding import BoundRecipe
from ..training.shortcuts import LinearShortcuts
from ..workers.conditions import applied_conditions
from ..workers.notices import Digest, Notice, collecting
from ..workers.pools import Pool, count_workers, open_pool
from ..workers.progress import Progress
from .attempt import Attempt
from .jobs import AttemptResults, Job, failure_of
from .partition import Partition
from .program import Program, Task
from .tasks import TaskInput, TaskResult, run_task

_TASKS_PER_WORKER = 64  # in a wave, so that waiting for the last of them costs little
_PREDICTIONS_PER_WAVE = 2**24


Evaluate = Callable[[Job, AttemptResults], Any]


def execute(
    jobs: list[Job],
    evaluate_repetition: Evaluate,
    seed: int,
    n_jobs: int | None,
    verbose: int,
) -> int:
    """Run the jobs, which keep their own results; return the number of fits."""
    run = _Run(
        jobs, evaluate_repetition, n_jobs, Progress(verbose, "Cross-fitting", "fit")
    )
    work = partial(run_task, run.recipes, seed, LinearShortcuts())
    with closing(run.progress), open_pool(work, n_jobs) as pool:
        while wave := run.next_wave():
            run.compute(wave, pool)
            while wave:
                run.finish(wave.pop(0))
        run.refit(pool)
    run.digest.show()
    return run.n_fits


class _Run:
    def __init__(
        self,
        jobs: list[Job],
        evaluate_repetition: Evaluate,
        n_jobs: int | None,
        progress: Progress,
    ) -> None:
        self.evaluate_repetition = evaluate_repetition
        self.jobs, self.n_jobs, self.progress = jobs, n_jobs, progress
        self.recipes: list[BoundRecipe] = []
        by_folds = defaultdict(list)
        for job in jobs:
            by_folds[job.fold_source, job.plan.n_blocks].append(job)
        self.programs = [Program(group, self.recipes) for group in by_folds.values()]
        self.digest = Digest()
        self.n_attempts = 0
        self.n_fits = 0

    def next_wave(self) -> list[Attempt]:
        for job in self.jobs:
            is_replacement = job.n_missing and self.n_attempts >= job.n_repeats
            if is_replacement:
                job.stop_reason = _why_no_replacement(job, self.n_attempts)
        if self.progress.is_shown:
            self.progress.expect(self._fits_to_come())
        active = {p: [job for job in p.jobs if job.n_missing] for p in self.programs}
        active = {program: jobs for program, jobs in active.items() if jobs}
        if not active:
            return []
        first = self.n_attempts
        self.n_attempts += self._wave_size(active)
        return [
            Attempt(program, self.recipes, number, jobs)
            for number in range(first, self.n_attempts)
            for program, jobs in active.items()
        ]

    def _fits_to_come(self) -> int:
        return sum(
            max(job.n_missing for job in task.owners)
            for program in self.programs
            for task in program.tasks
            if task.folds
        )

    def _wave_size(self, active: dict[Program, list[Job]]) -> int:
        n_workers = count_workers(self.n_jobs)  # a cluster may have grown
        if not n_workers:
            return 1
        n_tasks = sum(len(program.tasks) for program in active)
        n_predictions = sum(
            len(task.requests) * jobs[0].data.n_rows // jobs[0].plan.n_folds
            for program, jobs in active.items()
            for task in program.tasks
        )
        # Only attempts that every job is sure to need: one that joined later would
        # have to run shared fits again.
        certain = min(job.n_repeats for js in active.values() for job in js)
        return max(
            1,
            min(
                certain - self.n_attempts,
                min(job.n_missing for js in active.values() for job in js),
                -(-_TASKS_PER_WORKER * n_workers // n_tasks),
                _PREDICTIONS_PER_WAVE // max(n_predictions, 1),
            ),
        )

    def compute(self, wave: list[Attempt], pool: Pool) -> None:
        levels: dict[int, list[tuple[Attempt, Task]]] = defaultdict(list)
        for attempt in wave:
            for task in attempt.program.tasks:
                levels[task.level].append((attempt, task))
        for level in sorted(levels):
            # Made as late as possible: a failure may make later tasks needless.
            inputs = (
                ((attempt, task), task_input)
                for attempt, task in levels[level]
                if (task_input := attempt.input_for(task)) is not None
            )
            with closing(pool(inputs)) as results:
                for (attempt, task), result in results:
                    n_failures = len(attempt.failures)
                    self._record(attempt, task, result)
                    if len(attempt.failures) > n_failures:
                        self.progress.count_failures(len(attempt.failures) - n_failures)
                        _withdraw_exhausted(wave)

    def _record(
        self, attempt: Attempt, task: Task, result: TaskResult | Exception
    ) -> None:
        if isinstance(result, Exception):  # it could not leave its worker
            result.add_note("With keep_models=False, fitted models need not travel.")
            result = TaskResult(result, was_fitted=True)
        if result.notices:
            owners = [pair for pair in task.owners.items() if pair[0] in attempt.alive]
            self._report(owners, "fit", result.notices)
        attempt.record(task, result)
        self.n_fits += result.was_fitted
        if task.folds:
            self.progress.advance()

    def _report(
        self, owners: Iterable[tuple[Job, str | None]], unit: str, notices: list[Notice]
    ) -> None:
        """Give doubts about the analysis to each job, and the rest to the digest."""
        doubts = [n for n in notices if issubclass(n.category, CrossFitWarning)]
        for position, (job, nuisance) in enumerate(owners):
            job.notices += notices
            if position == 0:
                others = (notice for notice in notices if notice not in doubts)
                self.digest.add(job.describe(nuisance), unit, others)
            for doubt in doubts:
                job.add_doubt(doubt.text, nuisance)

    def finish(self, attempt: Attempt) -> None:
        for job in attempt.jobs:
            if job.stop_reason:
                continue
            if job in attempt.alive:
                self._evaluate(job, attempt)
            if job in attempt.failures:
                job.record_failure(*attempt.failures[job])

    def _evaluate(self, job: Job, attempt: Attempt) -> None:
        with collecting(applied_conditions().filters) as notices:
            try:
                result = self.evaluate_repetition(job, attempt.repetition(job))
            except Exception as error:
                error.add_note(
                    f"Raised while computing {job.describe(None)} in repetition "
                    f"{attempt.number}."
                )
                attempt.fail(job, error)
                self.progress.count_failures(1)
            else:
                job.finished.append(result)
        self._report([(job, None)], "repetition", notices)

    def refit(self, pool: Pool) -> None:
        """Train on all rows the nuisances that the jobs' plans say to."""
        jobs = [job for job in self.jobs if job.graph.refit and job.finished]
        for job, result in pool((job, self._refit_task(job)) for job in jobs):
            if isinstance(result, Exception):  # it could not leave its worker
                result = TaskResult(result, was_fitted=True)
            name, job.refitted = str(job.spec.refit), result.model
            self._report([(job, name)], "refit", result.notices)
            job.add_costs(name, result)
            self.n_fits += result.was_fitted
            if (error := result.error) is not None:
                error.add_note(
                    f"Raised while refitting {job.describe(name)} on all rows."
                )
                folds = job.plan._layout.refit_folds()
                failure = failure_of(error, None, name, folds, job.data.n_rows)
                job.abandon(failure, "its refit failed")
                job.first_error = job.first_error or error

    def _refit_task(self, job: Job) -> TaskInput:
        assert job.graph.refit is not None
        # A mean of predictions that never saw a row has not seen it either.
        labels, mean = [done.labels for done in job.finished], partial(np.mean, axis=0)
        is_used = (np.max(labels, axis=0) >= 0) | (not job.graph.refit.deps)
        inputs = {
            name: [
                over_tested(mean, [r.oof[name] for r in job.finished], labels)[is_used]
            ]
            for name in job.graph.refit.fit_deps
        }
        bound = self.recipes.index(job.bound_recipes[job.graph.refit.name])
        all_rows = Partition(Scheme(1), is_used.astype(np.int16) - 1)
        folders = [job.cache_folder] if job.cache_folder else []
        return TaskInput(bound, 0, all_rows, (0,), inputs, [], True, folders)


def _why_no_replacement(job: Job, attempt: int) -> str | None:
    reason = "cv has no fresh split to replace a failed one"
    try:
        return None if job.fold_source.is_fresh(attempt) else reason
    except Exception as error:  # from the user's cv, which must not undo finished work
        return f"{reason} ({type(error).__name__}: {error})"


def _withdraw_exhausted(wave: list[Attempt]) -> None:
    """Take a job out of the attempts that a serial run would never have started."""
    n_failed: dict[Job, int] = {}
    for attempt in wave:
        for job in attempt.jobs:
            if n_failed.setdefault(job, len(job.failures)) > job.max_fail:
                attempt.alive -= {job}
            n_failed[job] += job in attempt.failures

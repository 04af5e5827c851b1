"""From estimators and data to jobs, and from finished jobs back to estimators."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from .._cache.store import cache_folder
from .._execution.executor import execute
from .._execution.jobs import Failure, Job
from .._messages import counted, warn
from .._plan import Plan, make_plan
from .._results.repetition import Summariser
from .._schedule.folds import FoldSource
from .._training.binding import bind
from . import data_checks
from .agreement import assign_folds, common_seed
from .counts import count_repeats
from .declaration import Declaration, Entry
from .entries import naming, read_entries
from .sharing import identities


class Batch:
    """Estimators that are checked and ready to run. `fit` has one, named None."""

    def __init__(
        self,
        estimators: Mapping[Any, Declaration],
        X: Any,
        given: Mapping[str, Any],
        cv: Any = None,
        random_state: Any = None,
    ) -> None:
        self.entries = read_entries(estimators, X, given, cv)
        self.cv = cv
        self.seed = common_seed(self.entries, random_state)
        self.sources = assign_folds(self.entries, cv, self.seed)
        self.plans: dict[Entry, Plan] = {}
        for entry in self.entries:
            with naming(entry.name):
                self.plans[entry] = make_plan(entry.design, self.sources[entry].n_folds)
        self.is_seeded = random_state is not None or any(
            entry.method.settings.random_state is not None for entry in self.entries
        )
        self.jobs: list[Job] = []

    def run(self, n_jobs: int | None, verbose: int, keep_rows: bool = False) -> int:
        """Run all jobs and return the number of fits."""
        n_repeats: dict[FoldSource, int] = defaultdict(int)
        for entry in self.entries:
            with naming(entry.name):
                job = self._job(entry, keep_rows)
            self.jobs.append(job)
            n_repeats[job.folds] = max(n_repeats[job.folds], job.n_repeats)
        for source, count in n_repeats.items():
            source.prepare(count)
        return execute(self.jobs, self.seed, n_jobs, verbose)

    def _job(self, entry: Entry, keep_rows: bool) -> Job:
        method, plan, source = entry.method, self.plans[entry], self.sources[entry]
        settings, layout = method.settings, plan._layout
        if keep_rows and not layout.held_out_folds(0):
            raise ValueError(
                "Out-of-fold predictions need a fold that a panel never trains on, but "
                f"the explicit train_folds cover all {plan.n_folds}. Raise n_folds, or "
                "narrow the windows."
            )
        bounds = {
            n: bind(recipe, method, entry.data) for n, recipe in method.recipes.items()
        }
        data_checks.check_arm_sizes(entry, bounds.values(), source)
        data_checks.warn_if_weights_are_ignored(entry)
        folder = cache_folder(settings.memory)
        is_random = source.cv is None or any(b.unseeded for b in bounds.values())
        if folder and is_random and not self.is_seeded:
            warn(
                "memory is set but random_state is None, so the next run will have "
                "other folds or seeds and may reuse nothing. Set random_state."
            )
        watched = [
            position
            for name, position in layout.representatives().items()
            if name in layout.outputs
            or bounds[name].readout["response"]
            or bounds[name].readout["vary"]
        ]
        return Job(
            entry.name,
            plan,
            entry.data,
            bounds,
            identities(entry, bounds, alone=len(self.entries) == 1),
            watched,
            source,
            count_repeats(settings, source, self.cv),
            settings.max_fail or 0,
            bool(settings.keep_models),
            folder,
            Summariser(method, entry.estimator._inspector(entry.coding), keep_rows),
        )

    def store(self, targets: Mapping[Any, Declaration]) -> None:
        for entry, job in zip(self.entries, self.jobs, strict=True):
            _store(targets[entry.name], entry, job)
        for job in self.jobs:
            if job.stop_reason:
                who = "The fit" if job.name is None else f"Method {job.name!r}"
                warn(
                    f"{who} stopped with {len(job.finished)} of "
                    f"{counted(job.n_repeats, 'repetition')} done, because "
                    f"{job.stop_reason}; see failures_. The first was in "
                    f"{job.describe(job.failures[0]['nuisance'])}: "
                    f"{job.failures[0]['error']}"
                )


def _store(target: Declaration, entry: Entry, job: Job) -> None:
    try:
        target._store(job, entry.method, entry.coding)
    except Exception as error:
        # Combining the repetitions runs the user's aggregator, which may fail too.
        if job.name is None or isinstance(error, Warning):
            raise
        text = f"{type(error).__name__}: {error}"
        job.failures.append(
            Failure(
                repeat=None, nuisance=None, train_folds=None, n_rows=None, error=text
            )
        )
        job.finished, job.stop_reason = [], "its repetitions could not be combined"
        target._store(job, entry.method, entry.coding)

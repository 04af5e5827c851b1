"""Giving jobs their folds and plans, and running them together."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._messages import recording, warn
from ..cache.store import cache_folder
from ..execution.executor import execute
from ..execution.jobs import Job
from ..schedule.folds import FoldSource
from ..schedule.plan import make_plan
from ..training.binding import bind
from . import data_checks
from .agreement import assign_folds, common_seed
from .counts import count_repeats
from .refit import refit
from .sharing import identities


@contextmanager
def on_behalf_of(name: Hashable, warned: list[str]) -> Iterator[None]:
    """Name a method in the errors raised within, and list the warnings."""
    try:
        with recording(warned):
            yield
    except Exception as error:
        if name is not None:
            error.add_note(f"In method {name!r}.")
        raise


def schedule(jobs: list[Job], cv: Any = None, random_state: Any = None) -> int:
    """Give each job its folds and its plan, and return the seed of them all."""
    seed = common_seed(jobs, random_state)
    for job, source in assign_folds(jobs, cv, seed).items():
        with on_behalf_of(job.name, job.warned):
            job.folds, job.plan = source, make_plan(job.graph, source.n_folds)
    return seed


def run(
    jobs: list[Job],
    n_jobs: int | None,
    verbose: int,
    cv: Any = None,
    random_state: Any = None,
    needs_held_out: bool = False,
) -> int:
    """Check and run the jobs, and return the number of fits."""
    seed = schedule(jobs, cv, random_state)
    seeds = [random_state, *(job.method.settings.random_state for job in jobs)]
    by_source: dict[FoldSource, list[Job]] = defaultdict(list)
    for job in jobs:
        with on_behalf_of(job.name, job.warned):
            if needs_held_out and not job.plan._layout.held_out_folds(0):
                raise ValueError(
                    "Out-of-fold predictions need a fold that a panel never trains on, "
                    f"but the explicit train_folds cover all {job.plan.n_folds}. Raise "
                    "n_folds, or narrow the windows."
                )
            job.n_repeats = count_repeats(job.method.settings, job.folds, cv)
            _bind(job, is_seeded=any(state is not None for state in seeds))
            job.identities = identities(job, alone=len(jobs) == 1)
        by_source[job.folds].append(job)
    for source, group in by_source.items():
        with recording(*(job.warned for job in group if job.n_repeats > 1)):
            source.prepare(max(job.n_repeats for job in group))
    return execute(jobs, seed, n_jobs, verbose) + refit(jobs, seed, n_jobs)


def _bind(job: Job, is_seeded: bool) -> None:
    method, layout = job.method, job.plan._layout
    job.bounds = {n: bind(r, method, job.data) for n, r in method.recipes.items()}
    data_checks.check_against_data(job)
    job.cache_folder = cache_folder(method.settings.memory)
    is_random = job.folds.cv is None or any(
        b.anatomy.unseeded for b in job.bounds.values()
    )
    if job.cache_folder and is_random and not is_seeded:
        warn(
            "memory is set but random_state is None, so the next run will have "
            "other folds or seeds and may reuse nothing. Set random_state."
        )
    job.watched = [
        position
        for name, position in layout.representatives().items()
        if name in layout.outputs
        or job.bounds[name].readout["response"]
        or job.bounds[name].readout["vary"]
    ]

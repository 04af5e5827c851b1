"""Limits on the threads that learners start."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .._spec.learners import Path, follow, set_parameter


class ProcessWide:
    """Holds a context that changes the whole process while any thread needs it."""

    def __init__(self, context: Callable[..., AbstractContextManager[Any]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    @contextmanager
    def __call__(self, *arguments: Any) -> Iterator[None]:
        """Enter the context; only the first user's arguments count."""
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context(*arguments))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    before = [(library, library.num_threads) for library in _blas_libraries()]
    try:
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        for library, n_threads in before:
            library.set_num_threads(n_threads)


# BLAS adds in an order that depends on its number of threads. One thread everywhere
# is the only count that a serial run and every worker can agree on.
one_blas_thread = ProcessWide(_single_threaded_blas)


def capped_jobs(
    learners: Iterable[Any], paths: list[Path], limit: int | None
) -> AbstractContextManager[None]:
    """Lower the learners' `n_jobs` to a worker's share of the cores, for a while."""
    return nullcontext() if limit is None else _capped(learners, paths, limit)


@contextmanager
def _capped(learners: Iterable[Any], paths: list[Path], limit: int) -> Iterator[None]:
    lowered = []
    for learner in learners:
        for path in paths:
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

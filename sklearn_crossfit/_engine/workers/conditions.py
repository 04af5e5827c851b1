"""What a worker takes over from its caller, so that it computes the same bits."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from sklearn import config_context, get_config
from threadpoolctl import LibController, ThreadpoolController

from .notices import Filter, current_filters

BLAS_VARIABLE = "SKLEARN_CROSSFIT_BLAS_THREADS"


class Conditions(NamedTuple):
    """The process-wide settings under which a task runs."""

    config: dict[str, Any]  # scikit-learn's
    filters: list[Filter]
    # BLAS adds in an order that depends on its number of threads. One thread is the
    # count that a serial run and every worker can afford, and so the default.
    blas_threads: int
    max_threads: int | None  # a worker's share of the cores; None outside workers
    caller_pid: int

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put these settings in force for the body of a `with`."""
        token = _applied.set(self)
        try:
            with config_context(**self.config), _blas_limit(self.blas_threads):
                yield
        finally:
            _applied.reset(token)


_applied: ContextVar[Conditions] = ContextVar("conditions")


def applied_conditions() -> Conditions:
    """Return the conditions of the pool that runs this code."""
    return _applied.get()


def callers_conditions() -> Conditions:
    """Read the settings that are in force in this thread."""
    if outer := _applied.get(None):  # a run inside a task of another
        return outer._replace(config=get_config(), filters=current_filters())
    blas_threads = os.environ.get(BLAS_VARIABLE) or "1"
    if not blas_threads.isdecimal() or int(blas_threads) < 1:
        raise ValueError(
            f"{BLAS_VARIABLE} must be a whole number of at least 1; got "
            f"{blas_threads!r}."
        )
    return Conditions(
        get_config(), current_filters(), int(blas_threads), None, os.getpid()
    )


@cache
def _blas_libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_lock = threading.Lock()
_counts_before: list[list[int]] = []  # an entry for each thread that holds the limit


@contextmanager
def _blas_limit(n_threads: int) -> Iterator[None]:
    """The limit is process-wide, so only the last thread to leave may lift it."""
    with _lock:
        libraries = _blas_libraries()
        _counts_before.append([library.num_threads for library in libraries])
        for library in libraries:
            library.set_num_threads(n_threads)
    try:
        yield
    finally:
        with _lock:
            counts = _counts_before.pop()
            if not _counts_before:
                for library, count in zip(libraries, counts, strict=True):
                    library.set_num_threads(count)

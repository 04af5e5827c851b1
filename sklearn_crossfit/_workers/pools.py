"""Running orders on joblib's active backend.

A pool maps tickets to outcomes, in order. It asks for a ticket's order as late as it
can, and skips a ticket that has none any more because its repetition has failed.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import joblib
from joblib.parallel import get_active_backend
from sklearn import get_config

from .._compat import import_extra
from .._execution.tasks import Workload, run_here, run_order
from .._training.binding import BoundRecipe
from . import pickling
from .notices import portable_filters
from .shipping import run_batch, run_received, run_shipped, shipped

Prepare = Callable[[Any], Any]  # gives a ticket's order, or None
Results = Generator[tuple[Any, Any], None, None]  # tickets with outcomes
Pool = Callable[[Sequence[Any], Prepare], Results]


def count_workers(n_jobs: int | None) -> int:
    """Return how many orders can run at once; 0 if they run in this thread."""
    backend, configured = get_active_backend()
    if _dask_client(backend) is not None:
        if (configured if n_jobs is None else n_jobs) == 1 or _inside_dask_worker():
            return 0
        return max(1, joblib.effective_n_jobs(-1))
    n_workers = int(joblib.effective_n_jobs(n_jobs))
    return 0 if n_workers == 1 else n_workers


@contextmanager
def open_pool(bounds: list[BoundRecipe], seed: int, n_workers: int) -> Iterator[Pool]:
    threads = max(1, joblib.cpu_count() // n_workers) if n_workers else None
    filters = portable_filters() if n_workers else []
    workload = Workload(bounds, seed, threads, get_config(), filters, os.getpid())
    if not n_workers:
        yield partial(_serial, workload)
        return
    backend, _ = get_active_backend()
    client, kind = _dask_client(backend), type(backend).__name__
    with ExitStack() as stack:

        def parallel(**options: Any) -> Any:
            return stack.enter_context(joblib.Parallel(n_workers, **options))

        if client is None and kind == "ThreadingBackend":
            work = partial(run_order, workload)
            yield partial(_streamed, parallel(return_as="generator"), work)
            return
        if client is not None:
            # Each of a Dask worker's threads runs an order.
            exported, known = pickling.export(workload._replace(max_threads=1))
            held = stack.enter_context(_held_by(client, exported))
            remote = partial(_on_dask, client, held, n_workers)
        elif kind in ("LokyBackend", "MultiprocessingBackend"):
            parcel, known = stack.enter_context(shipped(workload))
            call = partial(run_shipped, parcel)
            if kind == "LokyBackend":
                pool = parallel(return_as="generator")
                remote = partial(_streamed, pool, call)
            else:
                remote = partial(_in_rounds, parallel(), call, n_workers)
        else:
            exported, known = pickling.export(workload)
            remote = partial(_in_batches, parallel(), exported, n_workers)
        yield partial(_through_pickles, remote, known)


def _through_pickles(
    remote: Pool, known: pickling.Definitions, tickets: Sequence[Any], prepare: Prepare
) -> Results:
    # As bytes, or joblib would dump an order's arrays to disk and Dask search them.
    def packed(ticket: Any) -> bytes | None:
        order = prepare(ticket)
        return None if order is None else pickling.dumps(order, known)

    with closing(remote(tickets, packed)) as results:
        for ticket, content in results:
            yield ticket, pickling.loads(content, known)


def _wanted(tickets: Sequence[Any], prepare: Prepare) -> Iterator[tuple[Any, Any]]:
    for ticket in tickets:
        order = prepare(ticket)
        if order is not None:
            yield ticket, order


def _serial(workload: Workload, tickets: Sequence[Any], prepare: Prepare) -> Results:
    for ticket, order in _wanted(tickets, prepare):
        yield ticket, run_here(workload, order)


def _streamed(
    parallel: Any, work: Any, tickets: Sequence[Any], prepare: Prepare
) -> Results:
    sent: deque[Any] = deque()

    def calls() -> Iterator[Any]:
        for ticket, order in _wanted(tickets, prepare):
            sent.append(ticket)
            yield joblib.delayed(work)(order)

    with closing(parallel(calls())) as outcomes:
        for outcome in outcomes:
            yield sent.popleft(), outcome


def _in_rounds(
    parallel: Any, work: Any, n_workers: int, tickets: Sequence[Any], prepare: Prepare
) -> Results:
    """Without a generator, rounds are what keeps the progress bar moving."""
    wanted = _wanted(tickets, prepare)
    while chunk := list(islice(wanted, 4 * n_workers)):
        results = parallel(joblib.delayed(work)(order) for _, order in chunk)
        for (ticket, _), result in zip(chunk, results, strict=True):
            yield ticket, result


def _in_batches(
    parallel: Any,
    exported: bytes,
    n_workers: int,
    tickets: Sequence[Any],
    prepare: Prepare,
) -> Results:
    """One batch per worker, since an unknown backend gets the data with each call."""
    wanted = list(_wanted(tickets, prepare))
    n_batches = min(n_workers, len(wanted))
    results = parallel(
        joblib.delayed(run_batch)(exported, [o for _, o in wanted[i::n_batches]])
        for i in range(n_batches)
    )
    for i, (ticket, _) in enumerate(wanted):
        yield ticket, results[i % n_batches][i // n_batches]


def _dask_client(backend: Any) -> Any:
    is_dask = any(c.__name__ == "DaskDistributedBackend" for c in type(backend).__mro__)
    return backend.client if is_dask else None


def _inside_dask_worker() -> bool:
    try:
        import_extra("distributed", "dask").get_worker()
    except ValueError:
        return False
    return True


@contextmanager
def _held_by(client: Any, exported: bytes) -> Iterator[Any]:
    # Submitted, not scattered: the scheduler can then restore it if its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = client.submit(pickling.receive, exported, pure=False)
    try:
        yield held
    finally:
        held.cancel()


def _on_dask(
    client: Any, held: Any, n_workers: int, tickets: Sequence[Any], prepare: Prepare
) -> Results:
    wanted = _wanted(tickets, prepare)
    running: deque[tuple[Any, Any]] = deque()
    try:
        while True:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                for ticket, order in islice(wanted, 4 * n_workers - len(running)):
                    future = client.submit(run_received, held, order, pure=False)
                    running.append((ticket, future))
            if not running:
                return
            outcome = running[0][1].result()
            yield running.popleft()[0], outcome
    finally:
        client.cancel([future for _, future in running])

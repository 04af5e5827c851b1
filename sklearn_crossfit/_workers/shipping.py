"""Getting a workload to other processes once, and their outcomes back."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from .._execution.tasks import TaskResult, Workload, run_order
from . import pickling

_ALIGNMENT = 64

Received = tuple[Workload, pickling.Definitions]


class Parcel(NamedTuple):
    path: str
    spans: tuple[tuple[int, int], ...]  # of the pickle, then of each array in it


@contextmanager
def shipped(workload: Workload) -> Iterator[tuple[Parcel, pickling.Definitions]]:
    """Put a workload in a file that local workers map into memory."""
    buffers: list[pickle.PickleBuffer] = []
    head, known = pickling.export(workload, buffers.append)
    with tempfile.TemporaryDirectory(
        prefix="sklearn_crossfit-",
        dir=os.environ.get("JOBLIB_TEMP_FOLDER"),
        ignore_cleanup_errors=True,  # Windows will not delete a mapped file
    ) as folder:
        path, spans = os.path.join(folder, "workload"), []
        with open(path, "wb") as file:
            for chunk in (memoryview(head), *(buffer.raw() for buffer in buffers)):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                start = file.tell()
                file.write(chunk)
                spans.append((start, file.tell()))
        yield Parcel(path, tuple(spans)), known


@lru_cache(maxsize=1)
def _unpack(parcel: Parcel) -> Received:
    with open(parcel.path, "rb") as file:
        # Copy on write: workers share the pages, and compiled code may ask to write.
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    head, *buffers = (content[start:stop] for start, stop in parcel.spans)
    return pickling.receive(head, buffers)


def run_received(received: Received, order: bytes) -> bytes:
    workload, known = received
    outcome = run_order(workload, pickling.loads(order, known))
    try:
        return pickling.dumps(outcome, known)
    except Exception as cause:  # anything that pickling can raise
        error = TypeError(
            f"The fit cannot be sent back from its worker: {cause}. Make the model "
            "picklable, or use keep_models=False, the threading backend or n_jobs=1."
        )
        return pickling.dumps(TaskResult(error, was_fitted=outcome.was_fitted), known)


def run_shipped(parcel: Parcel, order: bytes) -> bytes:
    return run_received(_unpack(parcel), order)


def run_batch(exported: bytes, orders: list[bytes]) -> list[bytes]:
    """For backends whose workers may be on other machines."""
    received = pickling.receive(exported)
    return [run_received(received, order) for order in orders]

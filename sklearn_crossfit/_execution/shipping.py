"""Handing a workload to local worker processes once, through a mapped file."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import cloudpickle

from .worker import Order, Outcome, Workload, run_order

_ALIGNMENT = 64


class Parcel(NamedTuple):
    path: str
    spans: tuple[tuple[int, int], ...]  # of the pickle, then of each array in it


@contextmanager
def shipped(workload: Workload) -> Iterator[Parcel]:
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(workload, protocol=5, buffer_callback=buffers.append)
    with tempfile.TemporaryDirectory(
        prefix="sklearn_crossfit-",
        dir=os.environ.get("JOBLIB_TEMP_FOLDER"),
        ignore_cleanup_errors=True,  # Windows will not delete a mapped file
    ) as folder:
        path, spans = os.path.join(folder, "workload"), []
        with open(path, "wb") as file:
            for chunk in (head, *(buffer.raw() for buffer in buffers)):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                start = file.tell()
                file.write(chunk)
                spans.append((start, file.tell()))
        yield Parcel(path, tuple(spans))


@lru_cache(maxsize=1)
def _unpack(parcel: Parcel) -> Workload:
    with open(parcel.path, "rb") as file:
        # Copy on write: workers share the pages, and compiled code may ask to write.
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    head, *buffers = (content[start:stop] for start, stop in parcel.spans)
    workload: Workload = pickle.loads(head, buffers=buffers)
    return workload


def run_shipped(parcel: Parcel, order: Order) -> Outcome:
    return run_order(_unpack(parcel), order)


def run_shipped_as_bytes(parcel: Parcel, order: Order) -> bytes:
    """For backends whose plain pickle cannot return a model that holds a lambda."""
    return bytes(cloudpickle.dumps(run_shipped(parcel, order)))


def run_batch_as_bytes(packed: bytes, orders: list[Order]) -> bytes:
    """For backends whose workers may be on other machines."""
    workload = pickle.loads(packed)
    return bytes(cloudpickle.dumps([run_order(workload, order) for order in orders]))

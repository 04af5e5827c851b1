"""Getting a function and its data to other processes once, and results back."""

import mmap
import os
import pickle
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import cloudpickle
import joblib
from joblib.externals.loky.backend import resource_tracker

from . import pickling
from .conditions import applied_conditions

_ALIGNMENT = 64
_MAX_RECEIVED = 2  # a Dask worker may serve several runs at once

Spans = list[tuple[int, int]]  # of a pickle, then of each array in it

# In a worker: by run, the function and this process's copies of its definitions.
_received: dict[str, tuple[Callable[[Any], Any], pickling.Definitions]] = {}
_lock = threading.Lock()


def write(
    work: Callable[[Any], Any], file: IO[bytes]
) -> tuple[Spans, pickling.Definitions]:
    """Lay out a function and its data so that a reader need not copy the arrays."""
    buffers: list[pickle.PickleBuffer] = []
    head, known = pickling.export(work, buffers.append)
    spans = []
    for chunk in (memoryview(head), *(buffer.raw() for buffer in buffers)):
        file.write(bytes(-file.tell() % _ALIGNMENT))
        start = file.tell()
        file.write(chunk)
        spans.append((start, file.tell()))
    file.flush()
    return spans, known


@contextmanager
def shared_file() -> Iterator[tuple[IO[bytes], str]]:
    """Open a temporary file that workers on this machine can read."""
    with joblib.parallel_config() as config:
        folder = config["temp_folder"]
    if not isinstance(folder, str | os.PathLike):
        folder = os.environ.get("JOBLIB_TEMP_FOLDER")
    if folder:
        os.makedirs(folder, exist_ok=True)
    own = tempfile.mkdtemp(prefix="crossfit-", dir=folder or None)
    # joblib's tracker is a process that outlives this one, and clears up after a crash.
    resource_tracker.register(own, "folder")
    try:
        with open(os.path.join(own, "work"), "wb") as file:
            yield file, file.name
    finally:
        shutil.rmtree(own, ignore_errors=True)
        if not os.path.exists(own):
            resource_tracker.unregister(own, "folder")


def run_shipped(run: str, spans: Spans, source: str | bytes, item: bytes) -> bytes:
    """Apply the function in `source`, a path or its content, to a pickled item."""
    with _lock:
        if run not in _received:
            for oldest in list(_received)[: -_MAX_RECEIVED + 1]:
                del _received[oldest]
            content = _writable(source)
            head, *buffers = (content[start:stop] for start, stop in spans)
            _received[run] = pickling.receive(head, buffers)
        work, known = _received[run]
    result = work(pickling.loads(item, known))
    try:
        return pickling.dumps(result, known)
    except Exception as cause:  # anything that pickling can raise
        error = TypeError(
            f"The result cannot be sent back from its worker: {cause}. Make the model "
            "picklable, or use keep_models=False, the threading backend or n_jobs=1."
        )
        return pickling.dumps(error, known)


def forget(run: str) -> None:
    """Free a worker's copy of the data of a run."""
    _received.pop(run, None)


def _writable(source: str | bytes) -> memoryview:
    """Compiled code may ask to write. Until it does, workers share a file's pages."""
    if not isinstance(source, str):
        return memoryview(bytearray(source))
    if sys.platform == "win32":  # where a mapped file cannot be deleted
        return _writable(Path(source).read_bytes())
    with open(source, "rb") as file:
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))


def portable(error: Exception) -> Exception:
    """Prepare an exception to be kept: without the data, and able to travel."""
    traceback.clear_frames(error.__traceback__)
    if os.getpid() == applied_conditions().caller_pid:
        return error
    trace = "".join(traceback.format_exception(error)).rstrip()
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error

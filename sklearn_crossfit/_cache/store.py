"""Finished fits on disk, keyed by content."""

import contextlib
import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import joblib
from sklearn import get_config

from .._workers import pickling
from .._workers.notices import collecting, replay
from .fingerprint import fingerprint

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder(memory: Any) -> str | None:
    """Create the folder for `memory=`, so that a bad path shows before any fit."""
    location = memory.location if isinstance(memory, joblib.Memory) else memory
    if location is None:
        return None
    # Inside joblib's own folder, so that Memory.clear() empties it too.
    folder = Path(location, "joblib", "crossfit").expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"memory={str(location)!r} cannot be used as a folder: {error.strerror}. "
            "Give a path that can be written to."
        ) from error
    return str(folder)


class FitCache:
    """The cache as one task sees it, with a folder for each method that wants one."""

    def __init__(self, folders: Sequence[str]) -> None:
        self.folders = folders
        self.ran = False  # whether anything was fitted rather than loaded

    def fetch_or_run(self, identity: Any, fit: Callable[[], Any]) -> Any:
        paths, known = self._locate(identity)
        found = {path: _load(path, known) for path in paths}
        entry = next(filter(None, found.values()), None)
        if entry is None:
            self.ran = True
            if not paths:
                return fit()
            with collecting() as notices:
                entry = fit(), notices
        for path in (path for path in paths if found[path] is None):
            try:
                _save(path, pickling.dumps(entry, known))
            except Exception as error:  # the fit itself is good
                _warn_not_cached(error)
        model, notices = entry
        replay(notices)
        return model

    def _locate(self, identity: Any) -> tuple[list[Path], pickling.Definitions]:
        if not self.folders:
            return [], ()
        try:
            key, known = fingerprint((identity, get_config()["transform_output"]))
        except Exception as error:  # anything that pickling can raise
            _warn_not_cached(error)
            return [], ()
        return [Path(folder, key[:2], f"{key}.pkl") for folder in self.folders], known


def _warn_not_cached(error: Exception) -> None:
    warnings.warn(f"A fit cannot be kept in memory=: {error!r}", stacklevel=1)


def _load(path: Path, known: pickling.Definitions) -> Any:
    # A missing, damaged or stale entry is a miss.
    with contextlib.suppress(Exception):
        content = memoryview(path.read_bytes())
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() == checksum:
            return pickling.loads(payload, known)
    return None


def _save(path: Path, payload: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Renaming is atomic, so another process never reads half an entry.
    handle, draft = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(payload).digest())
            file.write(payload)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise

"""Collecting the warnings of many fits, to show each of them once."""

import re
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._messages import counted
from .threads import ProcessWide


class Notice(NamedTuple):
    category: type[Warning]
    text: str
    filename: str
    lineno: int


_local = threading.local()


@contextmanager
def _diverted() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def divert(message: Any, category: Any, *place: Any, **more: Any) -> None:
            sink = getattr(_local, "sink", None)
            if sink is None:
                show(message, category, *place, **more)
            else:
                sink.append(Notice(category, str(message), *place[:2]))

        # The user's filters apply later, once, to the summary.
        warnings.simplefilter("always")
        warnings.showwarning = divert
        yield


# catch_warnings alone would mix up the threads of a threading or Dask backend.
diverting = ProcessWide(_diverted)


@contextmanager
def collecting() -> Iterator[list[Notice]]:
    """Collect this thread's warnings instead of showing them."""
    outer, sink = getattr(_local, "sink", None), list[Notice]()
    _local.sink = sink
    try:
        with diverting:
            yield sink
    finally:
        _local.sink = outer


def replay(notices: Iterable[Notice]) -> None:
    """Hand notices to the collection that is open in this thread."""
    _local.sink.extend(notices)


class Digest:
    """Warnings by source and kind, with the number of fits that gave each."""

    def __init__(self) -> None:
        self._first: dict[Any, Notice] = {}
        self._counts: Counter[Any] = Counter()

    def add(self, source: str, unit: str, notices: list[Notice]) -> None:
        # Figures such as a duality gap differ from fold to fold.
        kinds = {
            (source, unit, n.category, re.sub(r"[-+]?\d[\d.e+-]*", "#", n.text)): n
            for n in notices
        }
        for kind, notice in kinds.items():
            self._first.setdefault(kind, notice)
            self._counts[kind] += 1

    def show(self) -> None:
        for kind, notice in self._first.items():
            source, unit = kind[:2]
            text = f"{notice.text} [{source}, in {counted(self._counts[kind], unit)}]"
            try:
                warning = notice.category(text)
            except TypeError:  # a category with arguments of its own
                warning = UserWarning(text)
            module = _module_of(notice.filename)
            warnings.warn_explicit(
                warning, None, notice.filename, notice.lineno, module
            )


def _module_of(filename: str) -> str:
    """Find the name that a filter on `module` would have matched."""
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename.removesuffix(".py")

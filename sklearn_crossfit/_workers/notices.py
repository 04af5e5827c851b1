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


# A warning filter, with its category as a module's name and a class's.
Filter = tuple[str, Any, tuple[str, str], Any, int]

_local = threading.local()
_open_sinks: dict[int, list[Notice]] = {}


def portable_filters() -> list[Filter]:
    """Return the user's filters in a form that needs no import in a worker."""
    return [
        (action, text, (category.__module__, category.__name__), module, line)
        for action, text, given, module, line in warnings.filters
        for category in (given if isinstance(given, tuple) else [given])
    ]


@contextmanager
def _diverted(filters: list[Filter] | None) -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def divert(message: Any, category: Any, *place: Any, **more: Any) -> None:
            # A thread that a learner started has no collection of its own.
            sinks = [*_open_sinks.values(), getattr(_local, "sink", None)]
            sink = next((s for s in reversed(sinks) if s is not None), None)
            if sink is None:
                show(message, category, *place, **more)
            else:
                sink.append(Notice(category, str(message), *place[:2]))

        active: Any = warnings.filters
        if filters is not None:
            active[:] = [
                (action, text, category, *rest)
                for action, text, (module, name), *rest in filters
                if (category := getattr(sys.modules.get(module), name, None))
            ]
        # "error" still fails a fit. Whatever would be shown is counted every time.
        active[:] = [
            item if item[0] in ("error", "ignore") else ("always", *item[1:])
            for item in active
        ]
        warnings.simplefilter("always", append=True)
        warnings.showwarning = divert
        yield


# catch_warnings alone would mix up the threads of a threading or Dask backend.
diverting = ProcessWide(_diverted)


class collecting:
    """Within `diverting`, add this thread's warnings to a list."""

    def __init__(self, sink: list[Notice]) -> None:
        self._sink = sink

    def __enter__(self) -> list[Notice]:
        self._outer, _local.sink = getattr(_local, "sink", None), self._sink
        _open_sinks[id(self)] = self._sink
        return self._sink

    def __exit__(self, *_: object) -> None:
        _local.sink = self._outer
        del _open_sinks[id(self)]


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

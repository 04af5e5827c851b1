"""Collecting the warnings of one thread, to show those of many tasks once.

By default Python keeps one list of filters for all threads, so `catch_warnings` would
take other threads' warnings and undo their filters. Instead one filter is added that
matches only in a collecting thread, and the user's filters are applied here. They are
plain data, so they hold in any worker.
"""

import inspect
import re
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, cast

from ..._compat import active_warning_filters
from ..._messages import CrossFitWarning, counted

Pattern = re.Pattern[str] | str | None
# As in `warnings.filters`, but with the category by name, which needs no import.
Filter = tuple[str, Pattern, tuple[str, str], Pattern, int]


class RunWarning(UserWarning):
    """About a run as a whole: it fails no task, and is shown once for all sources."""


class Notice(NamedTuple):
    """A warning as plain data, which can be pickled and shown later."""

    category: type[Warning]
    text: str
    filename: str
    lineno: int
    is_ignored: bool = False

    def as_warning(self, suffix: str = "") -> Warning:
        try:
            return self.category(self.text + suffix)
        except TypeError:  # it has arguments of its own; filters also match a subclass
            plain = {"__init__": Warning.__init__, "__str__": Warning.__str__}
            subclass = type(self.category.__name__, (self.category,), plain)
            return cast(Warning, subclass(self.text + suffix))


# By collecting thread: its warnings so far, and the user's filters.
_open: dict[threading.Thread, tuple[list[Notice], list[Filter]]] = {}
_lock = threading.Lock()


def _collection() -> tuple[list[Notice], list[Filter]] | None:
    """Return the entry in `_open` of this thread, or of the one that started it."""
    thread: Any = threading.current_thread()
    while thread is not None and thread not in _open:
        # The threads of joblib's pools, as in a forest, know who started them.
        thread = getattr(thread, "_parent", None)
    return _open.get(thread)


class _WhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _collection() is not None


class _Collected(Warning, metaclass=_WhileCollecting):
    """In a filter, this matches every warning of a collecting thread."""


_CATCH_ALL = ("always", None, _Collected, None, 0)


def current_filters() -> list[Filter]:
    """Return the user's warning filters, as plain data."""
    if collection := _collection():
        return collection[1]
    return [
        (action, text, (category.__module__, category.__name__), module, line)
        for action, text, given, module, line in active_warning_filters()
        for category in (given if isinstance(given, tuple) else [given])
    ]


@contextmanager
def collecting(filters: list[Filter] | None = None) -> Iterator[list[Notice]]:
    """Collect this thread's warnings; raise those that `filters` make errors."""
    thread, notices = threading.current_thread(), list[Notice]()
    outer = _open.get(thread)
    with _lock:
        _open[thread] = notices, current_filters() if filters is None else filters
        if active_warning_filters()[:1] != [_CATCH_ALL]:
            warnings.simplefilter("always", _Collected)
        if not _is_diverted():
            warnings.showwarning = partial(_divert, warnings.showwarning)
    try:
        yield notices
    finally:
        with _lock:
            if outer:
                _open[thread] = outer
            else:
                del _open[thread]
            if not _open:
                _stop_diverting()


def _is_diverted() -> bool:
    return getattr(warnings.showwarning, "func", None) is _divert


def _stop_diverting() -> None:
    with suppress(ValueError):
        active_warning_filters().remove(_CATCH_ALL)
    if _is_diverted():
        warnings.showwarning = cast(Any, warnings.showwarning).args[0]


def _divert(
    show: Callable[..., None], message: Warning, category: type[Warning], *place: Any
) -> None:
    """Stand in for `warnings.showwarning`, which is `show`."""
    if _collection() is None:
        show(message, category, *place)
    else:
        _record(Notice(category, str(message), *place[:2]), message)


def replay(notices: Iterable[Notice]) -> None:
    """Hand earlier notices to this thread's collection, under its filters."""
    for notice in notices:
        _record(notice, notice.as_warning())


def _record(notice: Notice, warning: Warning) -> None:
    notices, filters = _collection() or ([], [])
    action = _action(notice, filters)
    if action == "error":
        raise warning
    notice = notice._replace(is_ignored=action == "ignore")
    if notice not in notices[-8:]:  # a loop may repeat a warning without end
        notices.append(notice)


def _action(notice: Notice, filters: list[Filter]) -> str:
    """Return the action of the first filter that matches, as `warnings` would."""
    if issubclass(notice.category, CrossFitWarning | RunWarning):
        return "always"  # filters apply when it is issued, after the run
    names = {(base.__module__, base.__name__) for base in notice.category.__mro__}
    for action, text, category, module, line in filters:
        if (
            category in names
            and line in (0, notice.lineno)
            and (text is None or _matches(text, notice.text))
            and (module is None or _matches(module, _module_of(notice.filename)))
        ):
            return action
    return "default"


def _matches(pattern: re.Pattern[str] | str, text: str) -> bool:
    return pattern == text if isinstance(pattern, str) else bool(pattern.match(text))


def _module_of(filename: str) -> str:
    """Find the name that a filter on `module` would have matched."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_filename == filename:
            return str(frame.f_globals.get("__name__"))
        frame = frame.f_back
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename.removesuffix(".py")


def without_figures(text: str) -> str:
    """Blank what differs from task to task, such as a duality gap."""
    return re.sub(r"(?<![\w'])[-+]?\d[\d.,e+-]*", "#", text)


class Digest:
    """Warnings by source and kind, with the number of tasks that gave each."""

    def __init__(self) -> None:
        self._first: dict[tuple[object, ...], tuple[str, str, Notice]] = {}
        self._counts: Counter[tuple[object, ...]] = Counter()

    def add(self, source: str, unit: str, notices: Iterable[Notice]) -> None:
        """Count the warnings of one task; `unit` is the noun for such a task."""
        kinds = {
            (n.category is RunWarning or source, n.category, without_figures(n.text)): n
            for n in notices
            if not n.is_ignored
        }
        for kind, notice in kinds.items():
            self._first.setdefault(kind, (source, unit, notice))
            self._counts[kind] += 1

    def show(self) -> None:
        """Issue each kind of warning once, with its source and its count."""
        for kind, (source, unit, notice) in self._first.items():
            suffix = f" [{source}, in {counted(self._counts[kind], unit)}]"
            place = notice.filename, notice.lineno, _module_of(notice.filename)
            warnings.warn_explicit(notice.as_warning(suffix), notice.category, *place)

"""Helpers for errors and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class CrossFitWarning(UserWarning):
    """A doubt about an analysis, with its evidence and its cure.

    A fitted estimator keeps the text of each in ``warnings_``, whatever the filters.
    """


def quote(value: Any) -> str:
    """Return the repr of a value, without NumPy's type prefix."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], limit: int = 12) -> str:
    quoted = [quote(value) for value in values]
    if len(quoted) > limit:
        return ", ".join(quoted[:limit]) + f" and {len(quoted) - limit} more"
    return ", ".join(quoted)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: Any, candidates: Iterable[Any]) -> Any:
    """Return the candidate that `name` most likely misspells, or None."""
    by_text = {str(candidate).casefold(): candidate for candidate in candidates}
    matches = get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.6)
    return by_text[matches[0]] if matches else None


def suggestion(name: Any, candidates: Iterable[Any]) -> str:
    """Return a sentence with the nearest candidate, or else with all of them."""
    candidates = list(candidates)
    match = nearest(name, candidates)
    if match is not None:
        return f" Did you mean {quote(match)}?"
    return f" Available: {listing(candidates)}." if candidates else ""


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but None or an integer of at least `least`."""
    if value is not None and not (is_integer(value) and value >= least):
        raise ValueError(
            f"{name} must be None or an integer of at least {least}; got {value!r}."
        )


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")


@contextmanager
def recording(*records: list[str]) -> Iterator[None]:
    """Within, `warn` also adds its message to these lists."""
    token = _records.set(records)
    try:
        yield
    finally:
        _records.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    for record in _records.get():
        record.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CrossFitWarning, stacklevel=level)

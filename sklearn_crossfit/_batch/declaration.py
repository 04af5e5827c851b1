"""What the engine needs from an estimator, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._data.dataset import Dataset
from .._execution.jobs import Job
from .._results.repetition import Evidence
from .._schedule.allocation import Design
from .._schedule.graph import build_graph
from .._spec.method import Method, read_method
from .._spec.settings import Settings

# What an estimator learns about its variables before any fit, such as the arms.
# It holds only built-in types, because it is pickled.
Coding = dict[str, Any]

_SETTINGS = tuple(field.name for field in fields(Settings))


class Declaration:
    """The hooks through which an estimator declares its graph."""

    _mode = "estimate"  # unless `mode` is a parameter

    def _declare(self, coding: Coding | None) -> tuple[Any, Any]:
        """Return the target and the nuisances. `coding` is None without data."""
        raise NotImplementedError

    def _variable_columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _own_keywords(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the keywords of fit that may be meant for this estimator."""
        return given

    def _learn_coding(self, data: Dataset) -> Coding:
        return {}

    def _encode(self, data: Dataset, coding: Coding) -> Dataset:
        return data

    def _inspector(self, coding: Coding) -> Callable[[Evidence], Any] | None:
        """Return a check of each repetition's predictions, which may fail it."""
        return None

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        raise NotImplementedError

    def _settings(self) -> Settings:
        own = {name: getattr(self, name) for name in _SETTINGS if hasattr(self, name)}
        return Settings(**{"mode": self._mode, **own})

    def _method(self, coding: Coding | None, settings: Settings) -> Method:
        return read_method(*self._declare(coding), settings)


@dataclass(eq=False)
class Entry:
    """An estimator with its data, on its way to becoming a job."""

    name: Any
    estimator: Declaration
    method: Method
    coding: Coding
    data: Dataset
    design: Design


def design_of(method: Method, named_inputs: bool = True) -> Design:
    settings = method.settings
    return Design(
        build_graph(method, named_inputs),
        settings.fold_allocation,
        settings.n_eval_folds,
        bool(settings.nested),
    )

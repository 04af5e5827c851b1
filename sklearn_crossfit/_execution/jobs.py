"""A job: one method's share of a run, and the record of how it went."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from .._data.dataset import Dataset
from .._plan import Plan
from .._schedule.folds import FoldSource
from .._training.binding import BoundRecipe


class Failure(TypedDict):
    repeat: int | None  # None if combining the repetitions failed
    nuisance: str | None  # None if the target failed
    train_folds: tuple[int, ...] | None
    n_rows: int | None
    error: str


@dataclass(frozen=True)
class Repetition:
    """A job's view of one finished attempt, in its own plan's numbering."""

    labels: np.ndarray
    fold_rows: list[np.ndarray]
    predictions: Mapping[tuple[int, int], Any]  # by predictor and fold
    models: Mapping[int, Any]  # by fit; only those that are kept


@dataclass(eq=False)
class Job:
    name: Hashable  # None outside crossfit_multi
    plan: Plan
    data: Dataset
    bounds: dict[str, BoundRecipe]
    # For each nuisance, what identifies its fits and its predictions across jobs.
    identities: dict[str, tuple[Hashable, Hashable]]
    watched: list[int]  # instances that predict each panel's held-out folds
    folds: FoldSource
    n_repeats: int
    max_fail: int
    keep_models: bool
    cache_folder: str | None
    summarise: Callable[["Job", Repetition], Any]

    finished: list[Any] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # to be CrossFitWarnings
    first_error: Exception | None = None
    stop_reason: str | None = None
    # For each nuisance: fits, seconds to fit, seconds to predict.
    costs: dict[str, list[float]] = field(default_factory=dict)

    @property
    def n_missing(self) -> int:
        return 0 if self.stop_reason else self.n_repeats - len(self.finished)

    def record_failure(self, failure: Failure, error: Exception) -> None:
        self.failures.append(failure)
        if self.first_error is None:
            self.first_error = error
        if len(self.failures) > self.max_fail:
            self.stop_reason = f"more than max_fail={self.max_fail} repetitions failed"

    def describe(self, nuisance: str | None) -> str:
        what = "the target" if nuisance is None else f"nuisance {nuisance!r}"
        return what if self.name is None else f"{what} of method {self.name!r}"

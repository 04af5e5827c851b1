"""A job: one method with its data, and the record of how its run went."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from ..._data.coding import Coding
from ..._data.dataset import Dataset
from ..schedule.folds import FoldSource
from ..schedule.graph import Graph
from ..schedule.plan import Plan
from ..spec.method import Method
from ..training.binding import BoundRecipe
from ..workers.notices import Notice, without_figures
from .partition import Partition


class Failure(TypedDict):
    repeat: int | None  # None if combining the repetitions failed
    nuisance: str | None  # None if the target failed
    train_folds: tuple[int, ...] | None
    n_rows: int | None
    error: str


@dataclass(frozen=True)
class Harvest:
    """What the tasks of one attempt made for a job, in its own plan's numbering."""

    partition: Partition
    predictions: Mapping[tuple[int, int], Any]  # by predictor and fold
    models: Mapping[int, Any]  # by fit; only those that are kept


@dataclass(eq=False)
class Job:
    name: Hashable  # None outside crossfit_multi
    method: Method
    graph: Graph
    data: Dataset
    coding: Coding
    summarise: Callable[["Job", Harvest], Any]

    # Set by the batch.
    folds: FoldSource = field(init=False)
    plan: Plan = field(init=False)
    n_repeats: int = field(init=False)
    bounds: dict[str, BoundRecipe] = field(init=False)
    # For each nuisance, what identifies its fits and its predictions across jobs.
    identities: dict[str, tuple[Hashable, Hashable]] = field(init=False)
    watched: list[int] = field(init=False)  # instances that predict held-out folds
    cache_folder: str | None = field(init=False)

    finished: list[Any] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)  # before the run, already shown
    warnings: list[str] = field(default_factory=list)  # to be shown after it
    notices: list[Notice] = field(default_factory=list)  # all that its tasks gave
    first_error: Exception | None = None
    stop_reason: str | None = None
    # For each nuisance: fits, seconds to fit, seconds to predict.
    costs: dict[str, list[float]] = field(default_factory=dict)

    @property
    def max_fail(self) -> int:
        return self.method.settings.max_fail or 0

    @property
    def keep_models(self) -> bool:
        return bool(self.method.settings.keep_models)

    @property
    def n_missing(self) -> int:
        return 0 if self.stop_reason else self.n_repeats - len(self.finished)

    def record_failure(self, failure: Failure, error: Exception) -> None:
        self.failures.append(failure)
        if self.first_error is None:
            self.first_error = error
        if len(self.failures) > self.max_fail:
            self.stop_reason = f"more than max_fail={self.max_fail} repetitions failed"

    def add_doubt(self, text: str, nuisance: str | None) -> None:
        """Keep a warning, unless an earlier one differs only in its figures."""
        text += "" if nuisance is None else f" [nuisance {nuisance!r}]"
        if without_figures(text) not in map(without_figures, self.warnings):
            self.warnings.append(text)

    @property
    def whose(self) -> str:
        return "" if self.name is None else f" in method {self.name!r}"

    def describe(self, nuisance: str | None) -> str:
        what = "the target" if nuisance is None else f"nuisance {nuisance!r}"
        return what if self.name is None else f"{what} of method {self.name!r}"

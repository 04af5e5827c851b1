"""What a worker does in a study: draw one data set, and run the methods on it."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.dataset import training_data
from .._data.isolation import private_copy
from .._data.variables import MAX_NUMERIC_LEVELS
from .._engine.batch import batch
from .._engine.batch.data_checks import ALWAYS_USED, check_all_used
from .._engine.execution.jobs import Job
from .._engine.schedule.folds import function_variables, is_default
from .._engine.spec.learners import identify
from .._engine.workers.conditions import applied_conditions
from .._engine.workers.notices import (
    Filter,
    Notice,
    RunWarning,
    collecting,
    without_figures,
)
from .._engine.workers.shipping import portable
from .._estimators.fitting import read_jobs, store
from .._messages import CrossFitWarning, listing
from .grids import Cell, Design, Scenario
from .truth import Row, WrongTruth, estimate_rows, prediction_rows

# Python's own defaults, so that the user's filters cannot change a study's results.
_FILTERS: list[Filter] = [
    ("ignore", None, ("builtins", f"{name}Warning"), None, 0)
    for name in ("Deprecation", "PendingDeprecation", "Import", "Resource")
]
_BUGS = TypeError | NameError | AttributeError | ImportError


class Outcome(NamedTuple):
    """How one cell did on one data set."""

    rows: list[Row]  # none if it failed
    error: str | None = None
    truth: Any = None  # if it failed, when its parameters are not known yet
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


@dataclass
class Trials:
    """Called with a data set's place and the cells to run, gives their outcomes."""

    design: Design
    scenarios: list[Scenario]
    cells: list[Cell]
    seed: int
    # Cells that were refused before run apart, or the others would be read twice.
    refused: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.streams = [scenario.stream for scenario in self.scenarios]
        self.variables = [_variables(cell.estimator) for cell in self.cells]
        self.companies = [_company(cell.estimator) for cell in self.cells]
        self.companies = list(map(self.companies.index, self.companies))

    def __call__(
        self, item: tuple[int, int, list[int]]
    ) -> tuple[dict[int, Outcome], list[Notice]]:
        """Also return the design's warnings."""
        try:
            return self._trial(*item)
        except Exception as error:
            arguments = self.scenarios[item[0]].labels
            where = f" of the scenario {arguments}" if arguments else ""
            error.add_note(f"In data set {item[1]}{where}.")
            raise portable(error) from error.__cause__

    def _trial(
        self, scenario: int, number: int, wanted: list[int]
    ) -> tuple[dict[int, Outcome], list[Notice]]:
        root = np.random.SeedSequence([self.streams[scenario], self.seed, number])
        for_data, for_fits = root.spawn(2)
        with collecting(applied_conditions().filters) as notices:
            try:
                rng = np.random.default_rng(for_data)
                arguments = private_copy(self.scenarios[scenario].arguments)
                data = private_copy(self.design)(rng, **arguments)
            except Exception as error:
                if number == 0:
                    raise
                failure = Outcome([], f"The design raised {_text(error)}")
                return dict.fromkeys(wanted, failure), notices
        self._check(data)
        companies = defaultdict(list)
        for i in wanted:
            companies[self.companies[i], i if i in self.refused else None].append(i)
        outcomes: dict[int, Outcome] = {}
        errors: dict[int, Exception] = {}
        with collecting(_FILTERS):
            seed = int(for_fits.generate_state(1)[0])
            for company in companies.values():
                self._run(company, data, seed, outcomes, errors)
            if number == 0:
                self._raise_mistakes(errors, data, is_first=scenario == 0)
        return outcomes, notices

    def _check(self, data: Any) -> None:
        needed = ["X", "truth", *["X_test"] * any(cell.predicts for cell in self.cells)]
        if not isinstance(data, Mapping) or not data.keys() >= set(needed):
            got = listing(data) if isinstance(data, Mapping) else type(data).__name__
            raise ValueError(
                f"design must return a dict with {listing(needed)} and the other "
                f"arguments of fit; got {got}."
            )
        given = [name for name, values in data.items() if values is not None]
        check_all_used(given, {"X", "truth", "X_test"}.union(*self.variables))

    def _run(
        self,
        company: list[int],
        data: Mapping[str, Any],
        seed: int,
        outcomes: dict[int, Outcome],
        errors: dict[int, Exception],
    ) -> None:
        """Run cells as one batch, in which each gets the bits that it would alone."""
        estimators = {self.cells[i].name: self.cells[i].estimator for i in company}
        used = set().union(*(self.variables[i] for i in company))
        given = {name: values for name, values in data.items() if name in used}
        fitted = {name: _shallow_copy(value) for name, value in estimators.items()}
        try:
            jobs = read_jobs(estimators, data["X"], given)
            batch.run(jobs, 1, 0, random_state=seed)
            store(jobs, fitted)
        except Exception as error:
            if len(company) == 1:
                self.refused.add(company[0])
                errors[company[0]] = error
                outcomes[company[0]] = _failed(error, data)
                return
            half = len(company) // 2
            for part in (company[:half], company[half:]):
                self._run(part, data, seed, outcomes, errors)
            return
        for i, job in zip(company, jobs, strict=True):
            outcomes[i], failure = _outcome(self.cells[i], job, fitted[job.name], data)
            self.refused.discard(i)
            if failure is not None:
                errors[i] = failure

    def _raise_mistakes(
        self, errors: dict[int, Exception], data: Mapping[str, Any], is_first: bool
    ) -> None:
        for error in errors.values():
            if isinstance(error, WrongTruth):
                raise ValueError(str(error))
        if is_first and len(errors) == len(self.cells):
            is_typical = len(self.scenarios) == 1
            if all(
                _is_mistake(self.cells[i], error, data, is_typical)
                for i, error in errors.items()
            ):
                raise next(iter(errors.values()))


def _variables(estimator: Any) -> set[str]:
    for_cv = function_variables(getattr(estimator, "cv", None))
    return {*ALWAYS_USED, *estimator._requested_variables(), *for_cv}


def _company(estimator: Any) -> Hashable:
    """Methods that differ in these would change each other's folds in a batch."""
    cv = getattr(estimator, "cv", None)
    return None if is_default(cv) else identify(cv), repr(estimator._variable_columns())


def _shallow_copy(estimator: Any) -> Any:
    twin = object.__new__(type(estimator))
    vars(twin).update(vars(estimator))
    return twin


def _outcome(
    cell: Cell, job: Job, fitted: Any, data: Mapping[str, Any]
) -> tuple[Outcome, Exception | None]:
    start, texts = perf_counter(), list(fitted.warnings_)
    failure: Exception | None = None
    with collecting() as notices:
        try:
            if not job.finished:
                texts.pop()  # which says that it stopped
                failure = job.first_error or ValueError(job.failures[0]["error"])
            elif cell.predicts:
                rows = prediction_rows(cell, fitted, data["X_test"], data["truth"])
            else:
                rows = estimate_rows(cell, fitted, data["truth"])
        except Exception as error:
            failure = error
    others = {
        (n.category, without_figures(n.text)): f"{n.category.__name__}: {n.text}"
        for n in job.notices + notices
        if not (n.is_ignored or issubclass(n.category, CrossFitWarning | RunWarning))
    }
    seconds = perf_counter() - start + sum(c[1] + c[2] for c in job.costs.values())
    outcome = Outcome(rows) if failure is None else _failed(failure, data)
    warnings = (*texts, *others.values())
    return outcome._replace(warnings=warnings, seconds=seconds), failure


def _failed(error: Exception, data: Mapping[str, Any]) -> Outcome:
    # A predictor's truth is as long as X_test, which is too much to keep.
    return Outcome([], _text(error), None if "X_test" in data else data["truth"])


def _text(error: Exception) -> str:
    kind = ValueError if isinstance(error, WrongTruth) else type(error)
    return f"{kind.__name__}: {error}"


def _is_mistake(
    cell: Cell, error: Exception, data: Mapping[str, Any], is_typical: bool
) -> bool:
    """Tell an error that no other draw could avoid from, say, an arm left empty.

    If the data are typical of the study, so are the kinds of their variables.
    """
    estimator, variables = cell.estimator, _variables(cell.estimator)
    given = {k: v for k, v in data.items() if k in variables and v is not None}
    try:
        estimator.plan()
        columns, gaps = estimator._variable_columns(), estimator._accepts_missing_y
        read = training_data(data["X"], given, columns, gaps)
        # Whether cohorts can be compared is luck, however many rows they have.
        is_lucky = hasattr(estimator, "unit_column") or any(
            map(_has_a_rare_level, read.variables.values())
        )
        if is_typical and not is_lucky:
            estimator._read(read)
    except (TypeError, ValueError):
        return True
    absent = estimator._requested_variables() - read.variables.keys()
    return bool(absent) or isinstance(error, _BUGS)


def _has_a_rare_level(values: np.ndarray) -> bool:
    """Tell whether luck may have made a variable constant, or nearly so."""
    counts = pd.Series(values.ravel()).value_counts()
    return len(counts) <= MAX_NUMERIC_LEVELS and (len(counts) < 2 or counts.min() < 10)

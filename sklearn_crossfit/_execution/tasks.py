"""What a worker does: one fit, and the predictions that are wanted from it."""

import os
import pickle
import traceback
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from sklearn import config_context

from .._cache.store import FitCache
from .._data.containers import stack_rows
from .._data.rows import Rows
from .._training.binding import BoundRecipe
from .._training.readout import predict_rows
from .._training.training import Training
from .._workers.notices import Filter, Notice, collecting, diverting
from .._workers.threads import capped_jobs, one_blas_thread
from .partition import Partition


class Workload(NamedTuple):
    """What all orders of a run have in common. A worker gets it once."""

    bounds: list[BoundRecipe]
    seed: int
    max_threads: int | None
    config: dict[str, Any]
    filters: list[Filter]
    home: int  # the process that runs the schedule


class Request(NamedTuple):
    """One prediction: of one fold, by one nuisance that uses the order's model."""

    bound: int
    fold: int
    inputs: dict[str, Any]


class TaskInput(NamedTuple):
    bound: int
    repeat: int
    partition: Partition
    folds: tuple[int, ...]  # none for a frozen estimator
    inputs: dict[str, list[Any]]  # for each dependency, its values fold by fold
    requests: list[Request]
    keep_model: bool
    cache_folders: list[str]


@dataclass
class TaskResult:
    error: Exception | None = None  # of the fit
    predictions: list[Any] = field(default_factory=list)  # values or exceptions
    model: Any = None
    classes: list[Any] | None = None
    was_fitted: bool = False
    fit_seconds: float = 0.0
    predict_seconds: float = 0.0
    notices: list[Notice] = field(default_factory=list)


def run_order(workload: Workload, order: TaskInput) -> TaskResult:
    """Run an order in a worker, under the conditions that a serial run has."""
    with (
        config_context(**workload.config),
        one_blas_thread(),
        diverting(workload.filters),
    ):
        return run_here(workload, order)


def run_here(workload: Workload, order: TaskInput) -> TaskResult:
    outcome, bound = TaskResult(), workload.bounds[order.bound]
    with collecting(outcome.notices):
        start = perf_counter()
        model = bound.learner
        if order.folds:
            seed = (workload.seed, order.repeat, order.folds)
            cache = FitCache(order.cache_folders)
            training = Training(bound, seed, cache, workload.max_threads)
            try:
                model = training.run(_training_rows(bound, order))
            except Exception as error:
                outcome.error = _portable(error, workload)
            outcome.classes, outcome.was_fitted = training.classes, cache.ran
            outcome.model = model if order.keep_model else None
        fitted = perf_counter()
        outcome.fit_seconds = fitted - start
        if outcome.error is None:
            with capped_jobs(
                _parts(bound, model), bound.threaded, workload.max_threads
            ):
                outcome.predictions = [
                    _predict(workload, order, model, request)
                    for request in order.requests
                ]
            outcome.predict_seconds = perf_counter() - fitted
    return outcome


def _parts(bound: BoundRecipe, model: Any) -> list[Any]:
    if bound.readout["by"] is not None:
        return list(model.values())
    return list(model) if bound.readout["columnwise"] else [model]


def _training_rows(bound: BoundRecipe, order: TaskInput) -> Rows:
    positions = order.partition.window_rows(order.folds)
    if not order.inputs:
        return Rows(bound.data, positions)
    # The inputs come fold by fold; the learner gets rows in their original order.
    by_fold = np.argsort(order.partition.labels[positions], kind="stable")
    restore = np.empty_like(by_fold)
    restore[by_fold] = np.arange(len(by_fold))
    inputs = {name: stack_rows(parts)[restore] for name, parts in order.inputs.items()}
    return Rows(bound.data, positions, inputs)


def _predict(workload: Workload, order: TaskInput, model: Any, request: Request) -> Any:
    bound = workload.bounds[request.bound]
    rows = Rows(bound.data, order.partition.fold_rows(request.fold), request.inputs)
    try:
        return predict_rows(bound.readout, model, rows)
    except Exception as error:
        return _portable(error, workload)


def _portable(error: Exception, workload: Workload) -> Exception:
    """Prepare an exception to be kept: without the data, and able to travel."""
    traceback.clear_frames(error.__traceback__)
    if os.getpid() == workload.home:
        return error
    trace = "".join(traceback.format_exception(error)).rstrip()
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error

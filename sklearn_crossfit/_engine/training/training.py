"""One fit of a nuisance on the rows of a window."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.dummy import DummyClassifier

from ..._data.containers import take_rows
from ..._data.isolation import private_copy
from ..._data.rows import Rows
from ..._learners import set_parameter
from ..._messages import counted, warn
from ..cache.store import FitCache
from ..spec.learners import follow, fresh_clone
from ..workers.notices import collecting
from .binding import BoundRecipe
from .cells import Cell, classes_in, split_window
from .moments import LinearSolver
from .readout import training_matrix
from .seeds import derive_seed
from .threads import capped_jobs

_FEW_EVENTS = 10  # fewer may be too few for a learner's own cross-validation


class Occasion(NamedTuple):
    """All that a fit depends on or draws on, besides its recipe and its rows."""

    seeds: tuple[Any, ...]  # what the learners' seeds come from, besides the response
    labels: np.ndarray  # the fold of every row of the data
    cache: FitCache
    solver: LinearSolver


def train(
    bound: BoundRecipe, rows: Rows, occasion: Occasion
) -> tuple[Any, list[Any] | None]:
    """Return the model, and the classes that it saw if it is a classifier."""
    if bound.learner is None:
        call = bound.calls["fit"]
        work = partial(call.private_function(), **call.arguments(rows))
        return occasion.cache.fetch_or_run(work, work), None
    models, classes = [], None
    for cell in split_window(bound, rows):
        if bound.is_event:
            models.append(_fit_events(bound, cell, occasion))
            continue
        if bound.is_classifier and cell.response is not None:
            classes = classes_in(bound, cell, classes)
        models.append(_fit(bound, cell, occasion))
    if bound.readout["by"] is not None:
        levels = bound.readout["levels"]
        models = [
            dict(zip(levels, models[first:], strict=False))
            for first in range(0, len(models), len(levels))
        ]
    return models if bound.readout["columnwise"] else models[0], classes


def _fit_events(bound: BoundRecipe, cell: Cell, occasion: Occasion) -> Any:
    """Fit the classifier, or the share of events if there are too few to learn from."""
    response = cell.counted_response
    n_events = int(np.count_nonzero(response))
    n_rare = min(n_events, len(response) - n_events)
    if n_rare:
        try:
            return _fit(bound, cell, occasion)
        except Exception as error:
            if n_rare >= _FEW_EVENTS or not _fits_if_balanced(bound, cell, occasion):
                raise
            warn(
                f"The classifier could not learn from {counted(n_rare, 'row')} of the "
                f"rarer class in a window ({type(error).__name__}), so it predicts the "
                "share of events there and adjusts for no feature. Use a classifier "
                "without cross-validation of its own."
            )
    shares = np.bincount(np.asarray(cell.response, dtype=int), cell.weight, minlength=2)
    classes = np.array([0, 1], dtype=response.dtype)
    X = take_rows(training_matrix(bound.readout, cell.rows), np.zeros(2, dtype=int))
    constant = partial(DummyClassifier().fit, X, classes, shares)
    return occasion.cache.fetch_or_run(constant, constant)


def _fits_if_balanced(bound: BoundRecipe, cell: Cell, occasion: Occasion) -> bool:
    """Tell whether rarity made a fit fail, rather than the features or a parameter."""
    balanced = cell._replace(response=np.arange(len(cell.rows)) % 2)
    try:
        with collecting():
            _fit(bound, balanced, occasion._replace(cache=FitCache([])))
    except Exception:
        return False
    return True


def _fit(bound: BoundRecipe, cell: Cell, occasion: Occasion) -> Any:
    learner = fresh_clone(bound.learner, bound.anatomy.clones_share)
    for slot, path in enumerate(bound.anatomy.unseeded):
        seed = derive_seed(*occasion.seeds, bound.response_label, cell.column, slot)
        set_parameter(follow(learner, path), "random_state", seed)
    rows, solver, folds = cell.rows, occasion.solver, None
    if solver.features(bound, rows):
        folds = occasion.labels.take(rows.positions)

    def routed(name: str) -> np.ndarray:
        if name == "groups":  # a learner takes one column, the first of two-way groups
            return np.asarray(rows[name].reshape(len(rows), -1)[:, 0])
        return np.asarray(rows[name])

    def gather() -> tuple[Any, ...]:
        X = training_matrix(bound.readout, rows)
        keywords = {
            keyword: cell.weight if name == "sample_weight" else routed(name)
            for keyword, name in bound.routes.keywords.items()
        }
        groups = routed("groups") if bound.routes.needing_splits else None
        return (X,) if cell.response is None else (X, cell.response), keywords, groups

    def fit() -> Any:
        if folds is not None:
            with np.errstate(all="ignore"):  # the learner's own fit reports a NaN
                if solver.fit(bound, learner, cell, folds):
                    return learner
        return _call_fit(bound, learner, *(given or gather()))

    given = gather() if occasion.cache.folders else None  # only a cache needs it first
    # The folds within the window shape the rounding of a fit from moments.
    return occasion.cache.fetch_or_run((learner, given, bound.fit_params, folds), fit)


def _call_fit(
    bound: BoundRecipe,
    learner: Any,
    arguments: tuple[Any, ...],
    keywords: dict[str, np.ndarray | None],
    groups: np.ndarray | None,
) -> Any:
    paths = bound.routes.needing_splits
    splitters = [follow(learner, path).cv for path in paths]
    for path, splitter in zip(paths, splitters, strict=True):
        X, response = (*arguments, None)[:2]
        follow(learner, path).set_params(cv=list(splitter.split(X, response, groups)))
    config = {"skip_parameter_validation": True} if bound.is_validated else {}
    if keywords:
        config["enable_metadata_routing"] = bound.routes.by_request
    with config_context(**config), capped_jobs(bound, [learner]):
        learner.fit(*arguments, **keywords, **private_copy(bound.fit_params))
    for path, splitter in zip(paths, splitters, strict=True):
        follow(learner, path).set_params(cv=splitter)
    return learner

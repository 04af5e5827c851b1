"""One fit of a nuisance on the rows of a window."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.dummy import DummyClassifier

from .._cache.store import FitCache
from .._data.containers import take_rows
from .._data.isolation import private_copy
from .._data.rows import Rows
from .._messages import counted, warn
from .._spec.learners import follow, fresh_clone, set_parameter
from .._workers.notices import collecting
from .binding import BoundRecipe
from .cells import Cell, classes_in, split_window
from .readout import design_matrix
from .seeds import derive_seed
from .threads import capped_jobs

_FEW_EVENTS = 10  # fewer may be too few for a learner's own cross-validation


def train(
    bound: BoundRecipe, rows: Rows, seeds: tuple[Any, ...], cache: FitCache
) -> tuple[Any, list[Any] | None]:
    """Return the model, and the classes that it saw if it is a classifier.

    `seeds` is what the learners' seeds depend on, besides the response.
    """
    if bound.learner is None:
        call = bound.calls["fit"]
        work = partial(call.private_function(), **call.arguments(rows))
        return cache.fetch_or_run(work, work), None
    models, classes = [], None
    for cell in split_window(bound, rows):
        if bound.is_event:
            models.append(_fit_events(bound, cell, seeds, cache))
            continue
        if bound.is_classifier and cell.response is not None:
            classes = classes_in(bound, cell, classes)
        models.append(_fit(bound, cell, seeds, cache))
    if bound.readout["by"] is not None:
        levels = bound.readout["levels"]
        models = [
            dict(zip(levels, models[first:], strict=False))
            for first in range(0, len(models), len(levels))
        ]
    return models if bound.readout["columnwise"] else models[0], classes


def _fit_events(
    bound: BoundRecipe, cell: Cell, seeds: tuple[Any, ...], cache: FitCache
) -> Any:
    """Fit the classifier, or the share of events if there are too few to learn from."""
    response = cell.counted_response
    n_events = int(np.count_nonzero(response))
    n_rare = min(n_events, len(response) - n_events)
    if n_rare:
        try:
            return _fit(bound, cell, seeds, cache)
        except Exception as error:
            if n_rare >= _FEW_EVENTS or not _fits_if_balanced(bound, cell, seeds):
                raise
            warn(
                f"The classifier could not learn from {counted(n_rare, 'row')} of the "
                f"rarer class in a window ({type(error).__name__}), so it predicts the "
                "share of events there and adjusts for no feature. Use a classifier "
                "without cross-validation of its own."
            )
    shares = np.bincount(np.asarray(cell.response, dtype=int), cell.weight, minlength=2)
    classes = np.array([0, 1], dtype=response.dtype)
    X = take_rows(_features(bound, cell.rows), np.zeros(2, dtype=int))
    constant = partial(DummyClassifier().fit, X, classes, shares)
    return cache.fetch_or_run(constant, constant)


def _fits_if_balanced(bound: BoundRecipe, cell: Cell, seeds: tuple[Any, ...]) -> bool:
    """Tell whether rarity made a fit fail, rather than the features or a parameter."""
    balanced = cell._replace(response=np.arange(len(cell.rows)) % 2)
    try:
        with collecting():
            _fit(bound, balanced, seeds, FitCache([]))
    except Exception:
        return False
    return True


def _features(bound: BoundRecipe, rows: Rows) -> Any:
    vary = bound.readout["vary"]
    return design_matrix(bound.readout, rows, None if vary is None else rows[vary])


def _fit(
    bound: BoundRecipe, cell: Cell, seeds: tuple[Any, ...], cache: FitCache
) -> Any:
    learner = fresh_clone(bound.learner, bound.anatomy.has_own_clone)
    for slot, path in enumerate(bound.anatomy.unseeded):
        seed = derive_seed(*seeds, bound.response_label, cell.column, slot)
        set_parameter(follow(learner, path), "random_state", seed)
    X = _features(bound, cell.rows)
    arguments = (X,) if cell.response is None else (X, cell.response)
    keywords = {
        keyword: cell.weight if name == "sample_weight" else cell.rows[name]
        for keyword, name in bound.routes.keywords.items()
    }
    groups = cell.rows["groups"] if bound.routes.needing_splits else None
    return cache.fetch_or_run(
        (learner, arguments, keywords, bound.fit_params, groups),
        partial(_call_fit, bound, learner, arguments, keywords, groups),
    )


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
    routing: AbstractContextManager[Any] = nullcontext()
    if keywords:
        routing = config_context(enable_metadata_routing=bound.routes.by_request)
    with routing, capped_jobs(bound, [learner]):
        learner.fit(*arguments, **keywords, **private_copy(bound.fit_params))
    for path, splitter in zip(paths, splitters, strict=True):
        follow(learner, path).set_params(cv=splitter)
    return learner

"""How many folds and repetitions a method gets, given what `cv` yields."""

from typing import Any

from ..schedule.allocation import least_folds
from ..schedule.folds import (
    DEFAULT_FOLDS,
    FoldSource,
    asks_for_n_folds,
    folds_without_data,
    is_default,
)
from ..schedule.graph import Graph
from ..spec.settings import Settings


def asked_folds(settings: Settings, graph: Graph) -> int | None:
    if settings.n_folds == "min":
        return least_folds(graph)
    return None if settings.n_folds is None else int(settings.n_folds)


def reconcile(asked: int | None, yielded: int | None) -> int | None:
    if None not in (asked, yielded) and asked != yielded:
        raise ValueError(
            f"n_folds asks for {asked} folds, but cv has {yielded} non-empty folds. "
            "Leave n_folds at None to follow cv."
        )
    return asked or yielded


def folds_before_data(settings: Settings, graph: Graph) -> int:
    cv = settings.cv
    n_folds = reconcile(asked_folds(settings, graph), folds_without_data(cv))
    if n_folds is None and not (cv is None or asks_for_n_folds(cv)):
        raise ValueError(
            "The number of folds of this cv depends on the data. Call plan(X, y, ...) "
            "with the arguments of fit, or set n_folds."
        )
    return n_folds or DEFAULT_FOLDS


def count_repeats(settings: Settings, source: FoldSource, batch_cv: Any) -> int:
    asked, held = settings.n_repeats, source.n_partitions
    if is_default(settings.cv) and is_default(batch_cv):
        # Another method's cv lends this one its folds, but not its repetitions.
        asked = asked or 1
        if source.can_draw_more or asked <= (held or 0):
            return int(asked)
    if None not in (asked, held) and asked != held:
        raise ValueError(
            f"n_repeats is {asked}, but cv holds {held} partition(s) of the rows. "
            "Leave n_repeats at None to follow cv."
        )
    return int(asked or held or 1)

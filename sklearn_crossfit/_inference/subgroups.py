"""A linear score, solved within each subgroup of the rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._messages import counted, listing, quote, warn
from .estimates import Estimates, assemble
from .labels import read_labels
from .names import as_index, crossed
from .row_scores import Exposures, RowScores, influence_like, n_rows, separate_terms
from .solving import SINGULAR
from .units import cluster_sums, coarsest

# Rows or clusters. With 10 a 95% interval for a mean covers 90%, and with 20, 93%.
TOO_FEW, FEW = 10, 20
_FEW_IN_AN_ARM = 5
_FEW_EVENTS = 10
_WEAK = 10  # as for an instrument's first-stage F

_MERGE = "Merge it with another subgroup, or use project for a smooth trend."


def effects_by(
    scores: RowScores, labels: Any, exposures: Exposures, y: np.ndarray | None = None
) -> Estimates:
    pairs = separate_terms(scores, "effects_by")
    codes, levels = read_labels(labels, n_rows(scores), scores["index"])
    used, counting = rows_in_use(*pairs[0]), rows_seen(scores)
    doubts = _check_sizes(codes[used], levels, _of(scores["clusters"], used))
    clusters = _of(scores["clusters"], counting)
    for name, (values, arms) in exposures.items():
        own = name, values[counting], arms
        doubts += _check_varies(codes[counting], levels, clusters, *own)
    if y is not None:
        doubts += _check_events(codes[counting], levels, y[counting])
    estimates, terms = [], []
    for a, b in pairs:
        slope = cluster_sums(a, codes)
        flat = np.abs(slope) <= SINGULAR * cluster_sums(np.abs(a), codes)
        for level in levels[flat.any(axis=1)]:
            raise ValueError(
                f"The score's `a` sums to zero in the subgroup {quote(level)}, so its "
                f"effect is not identified. {_MERGE}"
            )
        estimate = -cluster_sums(b, codes) / slope
        estimates.append(estimate.ravel())
        terms.append((a * estimate[codes] + b) / -slope[codes])
    for doubt in doubts or _weakly_identified(pairs[0][0], codes, levels):
        warn(f"{doubt} {_MERGE}")
    return assemble(
        np.array(estimates),
        influence_like(scores, terms, codes),
        crossed(levels, as_index(scores["names"])),
        scores["aggregator"],
        quantity="effect",
        note=scores["note"],
    )


def rows_in_use(a: np.ndarray, b: np.ndarray) -> np.ndarray | slice:
    """Leave out rows that have no weight or were trimmed."""
    used = np.asarray(a.any(axis=1) | b.any(axis=1))
    return slice(None) if used.all() else used


def rows_seen(scores: RowScores) -> np.ndarray | slice:
    """A control with no event may have terms of zero, and yet it counts for its arm."""
    weights = scores["weights"]
    if weights is None and not len(scores["unseen"]):
        return slice(None)
    seen = np.ones(n_rows(scores), dtype=bool) if weights is None else weights > 0
    seen[scores["unseen"]] = False
    return seen


def _of(clusters: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if clusters is None else coarsest(clusters)[rows]


def unit_name(clusters: np.ndarray | None) -> str:
    return "row" if clusters is None else "cluster"


def _count_units(
    cells: np.ndarray, n_cells: int, clusters: np.ndarray | None
) -> np.ndarray:
    if clusters is not None:
        cells = pd.unique(clusters * np.int64(n_cells) + cells) % n_cells
    return np.bincount(cells, minlength=n_cells)


def _check_sizes(
    codes: np.ndarray, levels: pd.Index, clusters: np.ndarray | None
) -> list[str]:
    counts, unit = _count_units(codes, len(levels), clusters), unit_name(clusters)
    if counts.min() < TOO_FEW:
        n_others = int((counts < TOO_FEW).sum()) - 1
        others = f" So it is with {counted(n_others, 'other')}." if n_others else ""
        raise ValueError(
            f"The subgroup {quote(levels[counts.argmin()])} has only "
            f"{counted(counts.min(), unit)} in the score, too few for an interval, "
            f"which needs {TOO_FEW}.{others} {_MERGE}"
        )
    if counts.min() >= FEW:
        return []
    return [
        f"A subgroup with fewer than {FEW} {unit}s gets a standard error that is "
        f"likely too small: {listing(levels[counts < FEW])}."
    ]


def _check_varies(
    codes: np.ndarray,
    levels: pd.Index,
    clusters: np.ndarray | None,
    name: str,
    values: np.ndarray,
    arms: list[Hashable] | None,
) -> list[str]:
    if arms is None:
        values = values.reshape(len(codes), -1)  # of several instruments, one will do
        example = np.empty((len(levels), values.shape[1]))
        example[codes] = values
        differs = (values != example[codes]).any(axis=1)
        for level in levels[np.bincount(codes, differs, len(levels)) == 0]:
            raise ValueError(
                f"The {name} is constant in the subgroup {quote(level)}, so there is "
                f"no effect to estimate there. {_MERGE}"
            )
        return []
    cells = codes * len(arms) + values.astype(int, copy=False)
    counts = _count_units(cells, len(levels) * len(arms), clusters)
    level, arm = divmod(int(counts.argmin()), len(arms))
    subgroup, given = quote(levels[level]), f"with {name} = {quote(arms[arm])}"
    if not counts.min():
        raise ValueError(
            f"The subgroup {subgroup} has no row {given} in the score, so the arms "
            f"cannot be compared there. {_MERGE}"
        )
    if counts.min() >= _FEW_IN_AN_ARM:
        return []
    few = counted(counts.min(), unit_name(clusters))
    return [
        f"The subgroup {subgroup} has only {few} {given}, so its standard error is "
        "likely too small."
    ]


def _check_events(codes: np.ndarray, levels: pd.Index, y: np.ndarray) -> list[str]:
    for outcome in y.reshape(len(y), -1).T:
        is_high = outcome == outcome.max()
        if (is_high | (outcome == outcome.min())).all():
            high, sizes = np.bincount(codes, is_high), np.bincount(codes)
            if (few := np.minimum(high, sizes - high) < _FEW_EVENTS).any():
                return [
                    f"A subgroup in which one value of the outcome occurs fewer than "
                    f"{_FEW_EVENTS} times gets a standard error that is likely too "
                    f"small: {listing(levels[few])}."
                ]
    return []


def _weakly_identified(a: np.ndarray, codes: np.ndarray, levels: pd.Index) -> list[str]:
    """An estimate is a ratio, which is far from normal if `a` may be near zero."""
    total = cluster_sums(a, codes)
    noise = cluster_sums(a**2, codes) - total**2 / np.bincount(codes)[:, None]
    weak = (total**2 < _WEAK * noise).any(axis=1)
    if not weak.any():
        return []
    return [
        "A subgroup's interval is unreliable where the instrument is weak, or where a "
        f"few rows have most of the weight or treatment: {listing(levels[weak])}."
    ]

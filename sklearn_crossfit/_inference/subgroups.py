"""A linear score, solved within each subgroup of the rows."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import counted, listing, quote, warn
from .estimates import Estimates, assemble
from .labels import read_labels
from .names import as_index, crossed
from .row_scores import RowScores, influence_like, n_rows, separate_terms
from .solving import SINGULAR
from .units import TOO_FEW, cluster_sums, coarsest, intersect, unit_name

# Independent rows get no correction: with 20, a 95% interval for a mean covers 93%.
FEW = 20
_WEAK = 10  # as for an instrument's first-stage F

MERGE = "Merge it with another subgroup, or use project for a smooth trend."


def effects_by(scores: RowScores, labels: Any) -> Estimates:
    pairs = separate_terms(scores, "effects_by")
    codes, levels = read_labels(labels, n_rows(scores), scores["index"])
    counts = _count_units(codes, rows_in_use(*pairs[0]), scores["clusters"])
    slopes, missing = [cluster_sums(a, codes) for a, _ in pairs], counts < TOO_FEW
    for slope, (a, _) in zip(slopes, pairs, strict=True):
        is_flat = np.abs(slope) <= SINGULAR * cluster_sums(np.abs(a), codes)
        missing |= is_flat.any(axis=1)
    unit = unit_name(scores["clusters"])
    if missing.any():
        _report_missing(levels[missing], counts[missing], unit, all(missing))
    estimates, terms = [], []
    for slope, (a, b) in zip(slopes, pairs, strict=True):
        slope[missing] = np.inf
        estimate = -cluster_sums(b, codes) / slope
        terms.append((a * estimate[codes] + b) / -slope[codes])
        estimates.append(np.where(missing[:, None], np.nan, estimate).ravel())
    result = assemble(
        np.array(estimates),
        influence_like(scores, terms, codes),
        crossed(levels, as_index(scores["names"])),
        scores["aggregator"],
        quantity="effect",
        note=scores["note"],
    )
    is_small = (counts < FEW) & ~missing & ("leverage" not in scores["terms"][0])
    is_weak = _weakly_identified(pairs[0][0], codes) & ~missing
    if doubt := few_units(result, "subgroup"):
        warn(f"{doubt} {MERGE}")
    elif is_small.any():
        warn(
            f"A subgroup with fewer than {FEW} {unit}s gets a standard error that is "
            f"likely too small: {listing(levels[is_small])}. {MERGE}"
        )
    elif is_weak.any():
        warn(
            "A subgroup's interval is unreliable where the instrument is weak, or "
            "where a few rows have most of the weight or treatment: "
            f"{listing(levels[is_weak])}. {MERGE}"
        )
    return result


def few_units(result: Estimates, noun: str) -> str | None:
    """Name the estimates whose intervals rest on too few units to be trusted."""
    df = result.df[result.df < TOO_FEW - 1].sort_values()
    if df.empty:
        return None
    least = f"{np.floor(10 * df.iloc[0]) / 10 + 1:g}" if df.iloc[0] > 1 else "1 or 2"
    return (
        f"A {noun} with under {TOO_FEW} effective units gets an unreliable interval: "
        f"{listing(df.index)}. The first has only {least}."
    )


def rows_in_use(a: np.ndarray, b: np.ndarray) -> np.ndarray | slice:
    """Leave out rows that have no weight or were trimmed."""
    used = np.asarray(a.any(axis=1) | b.any(axis=1))
    return slice(None) if used.all() else used


def _count_units(
    codes: np.ndarray, used: np.ndarray | slice, clusters: np.ndarray | None
) -> np.ndarray:
    own = codes[used]
    if clusters is not None:
        cells = intersect(coarsest(clusters)[used], own)
        own = own[~pd.Index(cells).duplicated()]
    return np.bincount(own, minlength=codes.max() + 1)


def _report_missing(
    levels: pd.Index, counts: np.ndarray, unit: str, is_all: bool
) -> None:
    """Warn of the subgroups that have no estimate; refuse if that is all of them."""
    cause = "has a score whose `a` sums to zero, so its effect is not identified"
    if counts[0] < TOO_FEW:
        cause = (
            f"has only {counted(counts[0], unit)} in the score, too few for an "
            f"interval, which needs {TOO_FEW}"
        )
    text = f"The subgroup {quote(levels[0])} {cause}."
    if is_all:
        raise ValueError(f"{text} No subgroup has an estimate. {MERGE}")
    warn(f"{text} The estimate is NaN for {listing(levels)}. {MERGE}")


def _weakly_identified(a: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """An estimate is a ratio, which is far from normal if `a` may be near zero."""
    total = cluster_sums(a, codes)
    noise = cluster_sums(a**2, codes) - total**2 / np.bincount(codes)[:, None]
    return np.asarray((total**2 < _WEAK * noise).any(axis=1))

"""Whether every row could have got the arms that it is compared under."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.special import bdtrc

from ..coding import Coding
from ..formulas import as_columns, per_arm, untrimmed
from ..propensities import rarity
from .plot import Histograms, bin_edges, count_rows
from .variation import assignable

Check = Callable[..., str | None]

EXTREME = 0.01  # a propensity below this is poor overlap, clipped or not
NOTABLE_SHARE = 0.02
_TOO_OFTEN = 3  # an overfitted model's unlikely arms occur this many times too often


def overlap_checks(coding: Coding) -> tuple[list[Check], dict[str, Callable[..., Any]]]:
    """Return the checks and the measures of a method that has a propensity."""
    checks: list[Check] = [partial(propensity_varies, coding=coding)]
    if coding.exposures[coding.assigned].arms is None:
        return checks, {}
    return [*checks, partial(overlap, coding=coding)], {
        "clipped": partial(clipped_rows, coding=coding),
        "histograms": histograms,
    }


def propensity_varies(
    coding: Coding,
    propensity: np.ndarray,
    treatment: np.ndarray,
    instrument: np.ndarray | None = None,
    sample_weight: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> str | None:
    arms = treatment if instrument is None else instrument
    return assignable(coding, coding.assigned, arms, propensity, sample_weight, groups)


def clipped_rows(
    coding: Coding,
    propensity: np.ndarray,
    uses: Callable[[str], Iterable[tuple[np.ndarray, np.ndarray]]],
) -> np.ndarray:
    """Return the untrimmed rows whose propensity was clipped in any of its uses."""
    exposure, found = coding.exposures[coding.assigned], [np.empty(0, dtype=int)]
    highest = max(exposure.floors or [0])
    for rows, values in () if exposure.is_known else uses("propensity"):
        if min(values.min(initial=1), 1 - values.max(initial=0)) < highest:
            found.append(rows[(per_arm(values) < exposure.floors).any(axis=1)])
    clipped = np.unique(np.concatenate(found))
    return np.asarray(clipped[untrimmed(propensity[clipped], coding)])


def histograms(
    propensity: np.ndarray,
    treatment: np.ndarray,
    instrument: np.ndarray | None = None,
    sample_weight: np.ndarray | None = None,
) -> Histograms:
    arms = treatment if instrument is None else instrument
    edges = bin_edges(rarity(arms, sample_weight).min() < 1, len(arms))
    return Histograms(edges=edges, counts=count_rows(arms, per_arm(propensity), edges))


def overlap(
    coding: Coding,
    clipped: np.ndarray,
    propensity: np.ndarray,
    treatment: np.ndarray,
    instrument: np.ndarray | None = None,
    sample_weight: np.ndarray | None = None,
) -> str | None:
    """Warn if a notable share of the rows has almost no chance of some arm."""
    variable, arms = coding.assigned, treatment if instrument is None else instrument
    exposure = coding.exposures[variable]
    assert exposure.arms is not None
    chances, floors = per_arm(propensity), np.array(exposure.floors)
    stays, scale = untrimmed(chances, coding), rarity(arms, sample_weight)
    bounds, noun = np.maximum(floors, EXTREME * scale), "rows"
    if coding.estimand == "att":  # only the treated need others like them
        bounds[1:] = 0
    is_extreme = (chances < bounds) & stays[:, None]
    n_unlikely = int(is_extreme[np.arange(len(arms)), arms].sum())
    is_overfitted = not exposure.is_known and _occur_too_often(
        n_unlikely, is_extreme, bounds
    )
    if coding.estimand == "att":
        stays, noun = stays & (arms > 0), "treated rows"
    n_extreme = max(stays[clipped].sum(), is_extreme[stays].any(axis=1).sum())
    if n_extreme <= NOTABLE_SHARE * stays.sum():
        return None
    if is_overfitted:
        advice = (
            f"Yet {n_unlikely:,} rows got such an arm, so the cause is an overfitted "
            f"{variable}_model, and not the data. Regularise it. In a randomised "
            f"trial, pass the known probability, as in {variable}_model=0.5."
        )
    else:
        advice = (
            "The result leans on extrapolation there. See plot_overlap(), and keep "
            "only the rows where every arm occurs"
            + ", as trim=0.05 does" * (coding.estimand is not None)
            + "."
        )
    rarest = int(is_extreme.sum(axis=0).argmax())
    return (
        f"Poor overlap: {n_extreme:,} of {stays.sum():,} {noun} "
        f"({n_extreme / stays.sum():.1%}) have almost no chance of some arm, mostly of "
        f"{variable} = {exposure.arms[rarest]}: below {bounds[rarest]:.2g} (lowest "
        f"{chances[stays][:, bounds > 0].min():.2g}), and {len(clipped):,} were "
        f"clipped. {advice}"
    )


def _occur_too_often(
    n_unlikely: int, is_extreme: np.ndarray, bounds: np.ndarray
) -> bool:
    """Tell whether unlikely arms occur far more often than their bounds allow."""
    n_cases, expected = int(is_extreme.sum()), float(is_extreme.sum(axis=0) @ bounds)
    if n_unlikely <= _TOO_OFTEN * expected:
        return False
    return bool(bdtrc(n_unlikely - 1, n_cases, expected / n_cases) < 0.01)


def trimmed_rows(coding: Coding, propensity: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~untrimmed(propensity, coding))


def trimming(
    coding: Coding,
    treatment: np.ndarray,
    propensity: np.ndarray,
    sample_weight: np.ndarray | None = None,
) -> None:
    """Refuse to trim away a whole arm."""
    stays = untrimmed(propensity, coding)
    weights = stays * (1 if sample_weight is None else sample_weight)
    for arm in np.flatnonzero(np.bincount(treatment, weights) == 0):
        raise ValueError(
            f"trim={coding.trim:g} leaves out {(~stays).sum():,} of {len(stays):,} "
            f"rows, and with them all of arm {(coding.treatment.arms or [])[arm]!r}. "
            "Lower trim."
        )


def observability(
    coding: Coding, y: np.ndarray, treatment: np.ndarray, observation: np.ndarray
) -> str | None:
    """Overlap, for the chance that an outcome is observed."""
    n_rows, by_arm = len(y), observation.reshape(*as_columns(y).shape, -1)
    bound = max(EXTREME, coding.least_observation)
    n_rare = int((by_arm[np.arange(n_rows), :, treatment] < bound).any(axis=1).sum())
    if n_rare <= NOTABLE_SHARE * n_rows:
        return None
    return (
        f"The outcome is hardly ever observed for some kinds of row: "
        f"{n_rare:,} of {n_rows:,} have a chance below {bound:g}. The result leans on "
        "extrapolation there. Leave out those kinds, or regularise the model given as "
        "missing=."
    )


def count_distinct(rows: list[np.ndarray]) -> int:
    return len(reduce(np.union1d, rows)) if rows else 0

"""Fixed effects in a partially linear model: its score and its graph.

The outcome and the treatment are demeaned, and learned from the features and their unit
means. The predictions are demeaned too, since they have unit means of their own.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.spec.method import Method
from ..._engine.spec.nuisance import Nuisance
from ..._inference.influence import cluster_sums, per_unit, weighted
from ..._inference.linear_score import LinearScore
from ..._inference.subgroups import FEW, TOO_FEW
from ..coding import Coding, Exposure
from ..formulas import as_columns, doses, residual_score, slopes
from ..overlap.standardised import kish_size
from ..overlap.variation import varies
from .absorbing import ROUNDING, absorb

# A clustered variance must be this many times the plain one, and beyond chance.
_NOTABLE_RATIO, _Z = 1.3, 4


def within_score(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    treatment_mean: np.ndarray,
    treatment_twin: np.ndarray | None,
    coding: Coding,
    details: dict[str, Any],
    sample_weight: np.ndarray | None = None,
) -> LinearScore:
    treatment, how = (
        doses(treatment, coding.treatment.n_arms),
        (coding, details, sample_weight),
    )
    left = right = residuals(treatment, treatment_mean, *how)
    if treatment_twin is not None:
        right = residuals(treatment, treatment_twin, *how)
    outcomes = residuals(y, outcome, *how)
    pull = weighted(left, sample_weight)
    fitted = right @ np.linalg.solve(pull.T @ right, pull.T @ outcomes)
    # Enlarging the noise leaves the root where it is, and corrects its variance.
    noise = restored(outcomes - fitted, pull, *how)
    return residual_score(fitted + noise, right, left)


def restored(
    noise: np.ndarray,
    pull: np.ndarray,
    coding: Coding,
    details: dict[str, Any],
    weights: np.ndarray | None,
) -> np.ndarray:
    """Scale each outcome's residuals up by what fitting the levels has taken away.

    Without clusters, a squared residual holds too little of its row's variance and some
    of its unit's others. Stock and Watson (2008) take that apart; a count of degrees of
    freedom cannot, where variances or weights differ within a short panel.
    """
    factor = 1.0
    if not details["has_groups"]:
        units = details["factors"][:, 0]
        used = np.ones(len(units)) if weights is None else 1.0 * (weights > 0)
        n = np.bincount(units, used)[units, None]
        squares = weighted(absorb(noise, units[:, None], used) ** 2, used)
        others = cluster_sums(squares, units)[units] / np.maximum(n - 1, 1)
        own = np.where(
            n > 2, (n * squares - others) / np.maximum(n - 2, 1), 2 * squares
        )
        ratios = per_unit(pull.T**2 @ own, pull.T**2 @ noise**2)
        factor = np.sqrt(np.maximum(ratios.mean(axis=0), 1))
    return np.asarray(noise * factor * details["inflation"])


def residuals(
    values: np.ndarray,
    predicted: np.ndarray,
    coding: Coding,
    details: dict[str, Any],
    weights: np.ndarray | None,
) -> np.ndarray:
    """Demean values and predictions, and subtract those, stretched if that fits better.

    A learner that makes too little use of the unit means shrinks what the features do
    within units, which would leave some confounding in both residuals.
    """
    demeaned = absorb(as_columns(values), details["factors"], weights)
    if not coding.has_features:
        return demeaned
    # A classifier of several arms has a first column, for the control, to spare.
    predicted = as_columns(predicted)[:, -demeaned.shape[1] :]
    fitted = absorb(predicted, details["factors"], weights)
    spread, overlap, total = (
        np.average(product, axis=0, weights=weights)
        for product in (fitted**2, fitted * demeaned, demeaned**2)
    )
    slope = overlap / np.where(spread > ROUNDING * total, spread, np.inf)
    return np.asarray(demeaned - np.maximum(slope, 1) * fitted)


def as_doses(coding: Coding) -> Coding:
    """Return the coding in which the treatment is what demeaning has made of it."""
    dose = Exposure(None, coding.treatment.names, "treatment_mean")
    return replace(coding, exposures={"treatment": dose})


def within_method(
    graph: dict[str, Nuisance],
    coding: Coding,
    details: dict[str, Any],
    absent: dict[str, Any],
) -> Method:
    """A classifier needs its classes, so it learns the variable as it is."""
    for name, nuisance in graph.items():
        variable = "y" if name == "outcome" else "treatment"
        if variable not in details["as_classes"]:
            nuisance.response = f"{variable}_within"
        if coding.has_features:
            nuisance.rows = "not_alone"
    own: dict[str, Any] = {"coding": coding, "details": details}
    return Method(
        partial(within_score, **own, **absent),
        graph,
        checks=[
            partial(varies_within, **own),
            partial(errors_are_independent, **own),
            partial(enough_clusters_switch, details=details),
        ],
        measures={"with_levels": partial(with_levels, **own)},
        all_rows=True,
        parameters=coding.parameter_names,
    )


def with_levels(
    coding: Coding,
    details: dict[str, Any],
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    sample_weight: np.ndarray | None = None,
    **of_treatment: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return predictions that have the fixed effects in them."""
    treatment, how = doses(treatment, coding.treatment.n_arms), (coding, details)
    whole = {
        name: treatment - residuals(treatment, values, *how, sample_weight)
        for name, values in of_treatment.items()
    }
    left = residuals(y, outcome, *how, sample_weight)
    return whole | {"outcome": y - left.reshape(y.shape)}


def varies_within(
    coding: Coding,
    details: dict[str, Any],
    treatment: np.ndarray,
    treatment_within: np.ndarray,
    with_levels: dict[str, np.ndarray],
    sample_weight: np.ndarray | None = None,
) -> str | None:
    """Judge the treatment's model by the variation that the fixed effects leave."""
    left = doses(treatment, coding.treatment.n_arms) - with_levels["treatment_mean"]
    predicted = as_columns(treatment_within) - left
    return varies("treatment", treatment_within, predicted, None, sample_weight)


def errors_are_independent(
    coding: Coding,
    details: dict[str, Any],
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    treatment_mean: np.ndarray,
    sample_weight: np.ndarray | None = None,
) -> str | None:
    """Without groups, compare the variance with one that is clustered by unit."""
    weights = sample_weight
    if details["has_groups"]:
        return None
    treatment = doses(treatment, coding.treatment.n_arms)
    left = residuals(treatment, treatment_mean, coding, details, weights)
    outcomes = residuals(y, outcome, coding, details, weights)
    noise = outcomes - left @ slopes(outcomes, left, weights)
    terms = (weighted(left, weights)[:, :, None] * noise[:, None]).reshape(
        len(left), -1
    )
    units = details["factors"][:, 0]
    sizes = np.bincount(units, None if weights is None else weights > 0)[:, None]
    # Demeaning takes one row's worth of variance out of each unit.
    plain = cluster_sums(terms**2, units) * sizes / np.maximum(sizes - 1, 1)
    clustered, total = (cluster_sums(terms, units) ** 2).sum(axis=0), plain.sum(axis=0)
    chance = _Z * np.sqrt(2 * (plain**2).sum(axis=0))
    is_larger = (clustered > _NOTABLE_RATIO * total) & (clustered - total > chance)
    if not is_larger.any():
        return None
    factor = np.sqrt(clustered[is_larger] / total[is_larger]).max()
    return (
        f"The standard error is likely too small: errors are correlated "
        f"within the levels of the largest fixed effect, and allowing for that makes "
        f"it about {factor:.1f} times as large. Pass that column as groups."
    )


def enough_clusters_switch(
    details: dict[str, Any],
    treatment: np.ndarray,
    treatment_within: np.ndarray,
    sample_weight: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> str | None:
    """Only clusters in which the treatment varies tell how noisy the estimate is."""
    if groups is None:
        return None
    squares = as_columns(treatment_within) ** 2
    sums = cluster_sums(
        weighted(squares, sample_weight),
        pd.factorize(groups)[0],
    )
    effective = min(map(kish_size, sums.T))
    if effective >= TOO_FEW or len(sums) < FEW:  # which has a warning of its own
        return None
    cure = (
        "If units adopt the treatment and keep it, DifferenceInDifferences allows for "
        "there being so few."
        if len(np.unique(treatment)) == 2
        else "Look for clusters in which it jumps, and check the estimate without them."
    )
    return (
        f"The standard error is likely too small: the changes in the "
        f"treatment come mostly from about {effective:.0f} of the {len(sums):,} "
        f"clusters (groups). {cure}"
    )

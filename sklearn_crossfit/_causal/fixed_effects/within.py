"""The score under fixed effects: a within regression, with predictions as controls.

The outcome is regressed on the treatment, the features, and what the learners predict
of both. The predictions can only add to the linear regression, so where that is right,
this is right too, however well or badly the learners do.
"""

from functools import partial

import numpy as np

from ..._engine.spec.method import Method
from ..._engine.spec.nuisance import Nuisance
from ..._inference.linear_score import LinearScore
from ..._inference.units import TOO_FEW, cluster_sums, per_unit, weighted
from ..coding import Coding
from ..effects.learner_check import doubt_learners, effective_units
from ..formulas import as_columns, doses, residual_score, slopes
from ..overlap.variation import varies
from .absorbing import ROUNDING, absorb, partial_out
from .design import Design

# A clustered variance must be this many times the plain one, and beyond chance.
_NOTABLE_RATIO, _Z = 1.3, 4

_NEEDS_ALL_ROWS = (
    "Fixed effects are estimated from all of a unit's periods at once. Leave cv out, "
    "and allow for serial correlation by passing the unit as groups."
)

Residuals = tuple[np.ndarray, np.ndarray]  # of the outcomes, and of the treatments


def within_method(graph: dict[str, Nuisance], coding: Coding, design: Design) -> Method:
    return Method(
        partial(within_score, coding, design),
        graph,
        checks=[varies_within, doubt_learners, partial(errors_are_independent, design)],
        measures={"residuals": partial(residuals, coding, design)},
        all_rows=True,
        parameters=coding.parameter_names,
        refused_splits={"pairs": _NEEDS_ALL_ROWS, "time": _NEEDS_ALL_ROWS},
    )


def residuals(
    coding: Coding,
    design: Design,
    y: np.ndarray,
    treatment: np.ndarray,
    levels: np.ndarray,
    controls: np.ndarray,
    sample_weight: np.ndarray | None = None,
    **learnt: np.ndarray,
) -> Residuals:
    """Partial the levels, the features and the predictions out of both variables."""
    given = doses(treatment, coding.treatment.n_arms)
    q, k, outcome = as_columns(y).shape[1], given.shape[1], learnt.pop("outcome")
    # A classifier of several arms has a first column, for the control, to drop.
    predictions = [outcome, *(as_columns(own)[:, -k:] for own in learnt.values())]
    given = np.column_stack([y, given, *predictions * coding.has_features, controls])
    within, end = absorb(given, levels, sample_weight), len(given.T) - len(controls.T)
    rest = partial_out(within[:, :end], within[:, end:], sample_weight, controls)
    observed, predicted = rest[:, : q + k], rest[:, q + k :]
    if design["is_wide"] and predicted.shape == observed.shape:
        # Without the features as controls, regressing on noisy predictions would leave
        # confounding. Subtracted, and stretched if need be, their shared noise cancels.
        sums = (
            weighted(predicted * v, sample_weight).sum(0) for v in (observed, predicted)
        )
        observed = observed - np.maximum(per_unit(*sums), 1) * predicted
    elif coding.has_features:
        own = np.r_[:q, np.tile(np.r_[q : q + k], len(learnt))]
        # Out of fold, pure noise points the wrong way, and would only move the result.
        helps = weighted(predicted * observed[:, own], sample_weight).sum(axis=0) > 0
        sizes = within[:, own[helps]]
        observed = partial_out(observed, predicted[:, helps], sample_weight, sizes)
    return observed[:, :q], observed[:, q:]


def within_score(
    coding: Coding,
    design: Design,
    y: np.ndarray,
    treatment: np.ndarray,
    levels: np.ndarray,
    controls: np.ndarray,
    sample_weight: np.ndarray | None = None,
    **learnt: np.ndarray,
) -> LinearScore:
    variables = y, treatment, levels, controls, sample_weight
    y, d = residuals(coding, design, *variables, **learnt)
    fitted = d @ slopes(y, d, sample_weight)
    # Enlarging the noise leaves the root where it is, and corrects its variance.
    noise = correct_residuals(y - fitted, d, sample_weight, design)
    score = residual_score(fitted + noise, d, d)
    score.leverage = np.tile(leverage_of(d), y.shape[1])
    return score


def leverage_of(regressors: np.ndarray) -> np.ndarray:
    """Return the squares, with zero for a row that has only rounding error left."""
    squares = regressors**2
    return np.asarray(squares * (squares > ROUNDING * squares.mean(axis=0)))


def correct_residuals(
    noise: np.ndarray, columns: np.ndarray, weights: np.ndarray | None, design: Design
) -> np.ndarray:
    """Scale each outcome's residuals up by what fitting the levels has taken away.

    Without clusters, a squared residual holds too little of its row's variance and some
    of its unit's others. Stock and Watson (2008) take that apart; a count of degrees of
    freedom cannot, where variances or weights differ within a short panel.
    """
    if design["has_groups"]:
        return noise * design["inflation"]
    units = design["factors"][:, 0]
    used = np.ones(len(units)) if weights is None else 1.0 * (weights > 0)
    n = np.bincount(units, used)[units, None]
    squares = weighted(absorb(noise, units[:, None], used) ** 2, used)
    others = cluster_sums(squares, units)[units] / np.maximum(n - 1, 1)
    own = np.where(n > 2, (n * squares - others) / np.maximum(n - 2, 1), 2 * squares)
    importance = weighted(columns, weights).T ** 2
    ratios = per_unit(importance @ own, importance @ noise**2).mean(axis=0)
    return np.asarray(noise * np.sqrt(np.maximum(ratios, 1)) * design["inflation"])


def varies_within(
    treatment_within: np.ndarray,
    residuals: Residuals,
    sample_weight: np.ndarray | None = None,
) -> str | None:
    """Judge overlap by the variation that the fixed effects leave."""
    predicted = as_columns(treatment_within) - residuals[1]
    return varies("treatment", treatment_within, predicted, None, sample_weight)


def errors_are_independent(
    design: Design, residuals: Residuals, sample_weight: np.ndarray | None = None
) -> str | None:
    """Without groups, compare the variance with one that is clustered by unit."""
    if design["has_groups"]:
        return None
    outcomes, treatments = residuals
    units, weights = design["factors"][:, 0], sample_weight
    sizes = np.bincount(units, None if weights is None else weights > 0)[:, None]
    n_movers = effective_units(treatments, weights, units)
    if n_movers < min(TOO_FEW, len(sizes) / 4):
        return (
            "The standard error may be too small: the changes in the treatment come "
            f"mostly from about {n_movers:.0f} of the {len(sizes):,} levels of the "
            "largest fixed effect, too few to show whether errors are correlated "
            "within a level. If they may be, pass that column as groups."
        )
    noise = outcomes - treatments @ slopes(outcomes, treatments, weights)
    terms = weighted(residual_score(noise, treatments, treatments).b, weights)
    # Demeaning takes one row's worth of variance out of each unit.
    plain = cluster_sums(terms**2, units) * sizes / np.maximum(sizes - 1, 1)
    clustered, total = (cluster_sums(terms, units) ** 2).sum(axis=0), plain.sum(axis=0)
    chance = _Z * np.sqrt(2 * (plain**2).sum(axis=0))
    is_larger = (clustered > _NOTABLE_RATIO * total) & (clustered - total > chance)
    if not is_larger.any():
        return None
    factor = np.sqrt(clustered[is_larger] / total[is_larger]).max()
    return (
        "The standard error is likely too small: errors are correlated within the "
        "levels of the largest fixed effect, and allowing for that makes it about "
        f"{factor:.1f} times as large. Pass that column as groups."
    )

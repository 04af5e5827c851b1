"""The numbers of a report, for one arm against the control.

Rows are compared only within a part: a fold whose priorities come from one model that
never saw it. Each function returns estimates (k,) and their influence values (n, k).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .ranking import Ranking

STATISTICS = ["average", "calibration", "autoc", "qini", "policy_gain"]
QUARTILES = [1, 2, 3, 4]  # from the lowest predictions to the highest
SHARES = np.arange(1, 21) / 20
_FEW_CLUSTERS = 100  # in one part

Measured = tuple[np.ndarray, np.ndarray]


class Scored(NamedTuple):
    """Rows with a predicted effect and a doubly robust score. All are per row."""

    priorities: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    parts: np.ndarray  # numbered from 0; -1 for a row that no model ranks
    clusters: np.ndarray  # codes from 0
    costs: np.ndarray  # of treating the row

    def take(self, rows: np.ndarray) -> "Scored":
        return Scored(*(values[rows] for values in self))

    def each_part(self) -> list[np.ndarray]:
        """Return the positions of each part's rows that count."""
        parts = np.where(self.weights > 0, self.parts, -1)
        return [np.flatnonzero(parts == part) for part in np.unique(parts[parts >= 0])]


def statistics(scored: Scored) -> Measured:
    """Return the values that STATISTICS names."""

    def policy_gain(part: Scored) -> Measured:
        is_treated = part.priorities > part.costs
        return _mean(is_treated * (part.scores - part.costs), part.weights)

    estimates, influence = zip(
        _mean(scored.scores, scored.weights),
        _calibration(scored),
        _over_parts(scored, _areas),
        _over_parts(scored, policy_gain),
        strict=True,
    )
    return np.concatenate(estimates), np.hstack(influence)


def quartile_effects(scored: Scored) -> Measured:
    def within(part: Scored) -> Measured:
        mean, spread = _mean(part.scores, part.weights)
        gains, influence = Ranking(*part[:3]).gains_at(np.linspace(1, 0, 5))
        return mean - 4 * np.diff(gains), spread - 4 * np.diff(influence)

    return _over_parts(scored, within)


def targeting_curve(scored: Scored) -> Measured:
    """Return how far the effect in each top share of SHARES exceeds the average."""
    gains, influence = _over_parts(scored, lambda p: Ranking(*p[:3]).gains_at(SHARES))
    return gains / SHARES, influence / SHARES


def budget_gains(scored: Scored, shares: np.ndarray) -> Measured:
    """Return the gain per row, net of cost, from treating each top share."""

    def within(part: Scored) -> Measured:
        net = part.scores - part.costs
        mean, spread = _mean(net, part.weights)
        gains, influence = Ranking(part.priorities, net, part.weights).gains_at(shares)
        return gains + shares * mean, influence + shares * spread

    return _over_parts(scored, within)


def top_shares(scored: Scored, shares: np.ndarray) -> np.ndarray:
    """Return how much of each row is in each top share of its part."""
    top = np.zeros((len(scored.scores), len(shares)))
    for rows in scored.each_part():
        top[rows] = Ranking(*scored.take(rows)[:3]).picked(shares)
    return top


# The weight of each row's score in each number, which decides its degrees of freedom.


def weights_in_statistics(scored: Scored) -> np.ndarray:
    """The slope and the areas allow for their own weights, so there rows are equal."""
    ranked = (scored.parts >= 0) & (scored.weights > 0)
    treated = ranked & (scored.priorities > scored.costs)
    return np.column_stack([np.ones(len(ranked)), ranked, ranked, ranked, treated])


def weights_in_quartiles(scored: Scored) -> np.ndarray:
    return np.diff(top_shares(scored, np.linspace(1, 0, 5)))


def weights_in_curve(scored: Scored) -> np.ndarray:
    top = top_shares(scored, SHARES)
    return np.asarray(top / SHARES - top[:, -1:])


def _mean(values: np.ndarray, weights: np.ndarray) -> Measured:
    shares = weights / weights.sum()
    mean = shares @ values
    return np.array([mean]), (shares * (values - mean))[:, None]


def _areas(part: Scored) -> Measured:
    estimates, influence = Ranking(*part[:3]).areas()
    _, codes = np.unique(part.clusters, return_inverse=True)
    count = codes.max() + 1
    if not 1 < count <= min(_FEW_CLUSTERS, len(codes) - 1):
        return estimates, influence
    # One cluster can fill the top ranks, which no correction by leverage makes up for.
    # So each cluster's total becomes what leaving it out does (the jackknife).
    others = (part.take(codes != code) for code in range(count))
    without = np.array([Ranking(*rest[:3]).areas()[0] for rest in others])
    totals = (without.mean(axis=0) - without) * (count - 1) / count
    shares = part.weights / np.bincount(codes, part.weights)[codes]
    return estimates, totals[codes] * shares[:, None]


def _over_parts(scored: Scored, measure: Callable[[Scored], Measured]) -> Measured:
    """Average a measure over the parts, by their weight."""
    parts = scored.each_part()
    results = [measure(scored.take(rows)) for rows in parts]
    masses = np.array([scored.weights[rows].sum() for rows in parts])
    shares = masses / masses.sum()
    influence = np.zeros((len(scored.scores), len(results[0][0])))
    for rows, share, (_, own) in zip(parts, shares, results, strict=True):
        influence[rows] = share * own * _centring_factor(scored.clusters[rows])
    return shares @ np.array([estimates for estimates, _ in results]), influence


def _centring_factor(clusters: np.ndarray) -> float:
    """Make up for the variance that centring within a part of few clusters hides."""
    count = len(np.unique(clusters))
    return float(np.sqrt(count / max(count - 1, 1)))


def _calibration(scored: Scored) -> Measured:
    """Regress the scores on the priorities, with an intercept for each part."""
    weights = scored.weights
    x, y, factor = np.zeros((3, len(weights)))
    for rows in scored.each_part():
        priorities, scores, own, _, clusters, _ = scored.take(rows)
        priorities = priorities - priorities[0]  # a constant becomes exactly 0
        x[rows] = priorities - np.average(priorities, weights=own)
        y[rows] = scores - np.average(scores, weights=own)
        factor[rows] = _centring_factor(clusters) ** 2
    spread = weights @ x**2
    if not spread:
        return np.array([np.nan]), np.full((len(weights), 1), np.nan)
    slope = weights @ (x * y) / spread
    # A cluster with much of the spread pulls the line to itself, hiding its error.
    # With these factors, its influence is about what leaving it out would change.
    leverage = np.bincount(scored.clusters, weights * x**2)[scored.clusters] / spread
    factor /= 1 - np.minimum(leverage, 0.99)
    influence = factor * weights * x * (y - slope * x) / spread
    return np.array([slope]), influence[:, None]

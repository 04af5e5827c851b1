"""A cell is one cohort in one period. Who is in it, its effect, and cells' averages."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..propensities import RARE_SHARE

# Fewer units than this carry no model, and no variance of their own.
FEW = 10
# With fewer clusters, a training window may hold none.
CLUSTERS_FOR_A_MODEL = 3


class Cell(TypedDict):
    """Plain, because it is pickled. Periods are numbered from 0."""

    cohort: int  # its first treated period; changes are since the period before
    period: int
    untreated_until: int  # the comparison units adopt in this period or later
    outcome: str | None  # the nuisances, if there are enough units for them
    propensity: str | None
    treated: int  # numbers of units
    comparison: int
    absent: int
    distance: float  # squared, between the sides' features, if no propensity bridges it


class Sample(NamedTuple):
    outcomes: np.ndarray  # (units, periods), NaN where absent
    adoption: np.ndarray
    weights: np.ndarray
    clusters: np.ndarray  # from 0

    @classmethod
    def of(
        cls,
        outcomes: np.ndarray,
        adoption: np.ndarray,
        weights: np.ndarray | None,
        groups: np.ndarray | None,
    ) -> "Sample":
        n = len(adoption)
        return cls(
            np.asfortranarray(outcomes),  # it is read by period
            adoption.astype(int),
            np.ones(n) if weights is None else weights,
            np.arange(n) if groups is None else pd.factorize(groups)[0],
        )

    def change(self, cell: Cell) -> np.ndarray:
        return self.outcomes[:, cell["period"]] - self.outcomes[:, cell["cohort"] - 1]

    def eligible(self, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """Return the masks of the cohort and of the units that it is compared with."""
        return self.adoption == cell["cohort"], self.adoption >= cell["untreated_until"]

    def sides(self, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The same, among the units that are present in both periods."""
        present = ~np.isnan(self.change(cell)) & (self.weights > 0)
        treated, compared = self.eligible(cell)
        return treated & present, compared & present

    def count_clusters(self, mask: np.ndarray) -> int:
        return int(np.count_nonzero(np.bincount(self.clusters[mask])))

    def can_learn(self, mask: np.ndarray) -> bool:
        return mask.sum() >= FEW and self.count_clusters(mask) >= CLUSTERS_FOR_A_MODEL


def after_adoption(cells: Iterable[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell["period"] >= cell["cohort"]]


def average_terms(
    sample: Sample, cells: list[Cell], predicted: Mapping[str, np.ndarray], clip: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return `a` and `b` of the score of these cells' mean, weighted by cohort size.

    A cell's effect is the cohort's mean residual change, less that of the comparison
    units weighted by their odds of being in the cohort (Sant'Anna and Zhao 2020). The
    cohorts' sizes are sums of `a`, so the variance allows for their being estimated.
    """
    weights = sample.weights
    a, b, comparison_noise, comparison_mass, reach = np.zeros((5, len(weights)))
    ever_treated = np.zeros(len(weights), dtype=bool)
    for cell in cells:
        cohort, own, other = weigh(sample, cell, predicted, clip)
        treated, compared = sample.sides(cell)
        residual = np.where(treated | compared, sample.change(cell), 0)
        if cell["outcome"]:
            residual -= predicted[cell["outcome"]]
        size = weights @ cohort
        own_mean, other_mean = (weights * residual @ s / size for s in (own, other))
        a -= cohort
        b += cohort * (own_mean - other_mean)
        b += own * (residual - own_mean) * _borrowing(sample, compared, own)
        comparison_noise += other * (residual - other_mean)
        comparison_mass += other
        reach += other * np.sqrt(cell["distance"])
        ever_treated |= treated
    factor = np.hypot(
        _borrowing(sample, ever_treated, comparison_mass),
        np.linalg.norm(weights * reach) / np.linalg.norm(weights * comparison_mass),
    )
    return a, b - comparison_noise * factor


def floor_of(cell: Cell, clip: float) -> float:
    """Bound the chance of being a comparison unit; less so where those are rare."""
    share = cell["comparison"] / (cell["comparison"] + cell["treated"])
    return max(clip * min(1, share / RARE_SHARE), float(np.finfo(float).eps))


def weigh(
    sample: Sample, cell: Cell, predicted: Mapping[str, np.ndarray], clip: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cohort's mask, and both sides' weights, which add up to its size."""
    treated, odds = sample.sides(cell)
    if (chance := predicted.get(cell["propensity"] or "")) is not None:
        chance = odds * np.minimum(chance, 1 - floor_of(cell, clip), dtype=float)
        if chance.any():  # else there is no overlap at all, of which a check warns
            odds = chance / (1 - chance)
    # Of a unit that is absent just before, it is not known when it adopted.
    is_dated = ~np.isnan(sample.outcomes[:, cell["cohort"] - 1])
    cohort, weights = sample.eligible(cell)[0] & is_dated, sample.weights
    own, other = (s * (weights @ cohort / (weights @ s)) for s in (treated, odds))
    return cohort, own, other


def _borrowing(sample: Sample, few: np.ndarray, lenders: np.ndarray) -> float:
    """Return the factor by which one side's noise makes up for the other side's.

    The residuals of n units around their own mean miss 1/n of that mean's variance: all
    of it, for one unit. Where n is small, the other side's spread stands in.
    """
    n = sample.count_clusters(few)
    if n >= FEW:
        return 1.0
    mass = np.bincount(sample.clusters, sample.weights * lenders)
    return float(np.sqrt(1 + mass.sum() ** 2 / (mass @ mass) / n**2))

"""Intervals and tests that hold for several estimates at once."""

import numpy as np
from scipy.special import ndtr, ndtri

from .aggregation import Aggregator
from .influence import Influence, correlation_roots, per_unit, stderrs, symmetric_root
from .pooling import over_repeats

# The most draws give a 95% critical value to about 0.004. Thousands of estimates get
# fewer, to bound the work.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2**17, 2**12, 2**28
_BLOCK = 2**9
# Directions with a smaller standard deviation than this are rounding error.
_NO_VARIANCE = 1e-7
# With less variance in some direction, estimates that were pooled one by one no longer
# agree well enough with their pooled correlation for a test.
_WELL_CONDITIONED = 0.1


def max_t(
    z: np.ndarray, influence: Influence, level: float
) -> tuple[float, np.ndarray]:
    """Return the critical value for the largest |z|, and p-values adjusted by it.

    Both stay between the values for one estimate and for independent ones (Šidák),
    which also covers the far tail, where there are no draws.
    """
    roots = correlation_roots(influence)
    root = np.hstack(roots) / np.sqrt(len(roots))
    root = root[root.any(axis=1)]
    alone, k = 2 * ndtr(-np.abs(z)), len(root)
    least = float(ndtri((1 + level) / 2))
    if k <= 1:
        return least, alone
    maxima = _draw_maxima(symmetric_root(root @ root.T) if k <= root.shape[1] else root)
    n = len(maxima)
    with np.errstate(divide="ignore"):
        independent = -np.expm1(k * np.log1p(-alone))
    drawn = (n + 1 - np.searchsorted(maxima, np.abs(z))) / (n + 1)
    rank = int(np.ceil(level * (n + 1))) - 1
    most = float(ndtri((1 + level ** (1 / k)) / 2))
    critical = np.clip(maxima[rank] if rank < n else most, least, most)
    return float(critical), np.clip(drawn, alone, independent)


def _draw_maxima(root: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)  # so that every call gives the same intervals
    n_draws = np.clip(_MOST_VALUES // root.size * 8, _FEWEST_DRAWS, _MOST_DRAWS)
    maxima = np.zeros((n_draws // _BLOCK, _BLOCK))
    for largest in maxima:
        normal = rng.standard_normal((root.shape[1], _BLOCK))
        for start in range(0, len(root), _BLOCK):
            draws = root[start : start + _BLOCK] @ normal
            np.maximum(largest, np.abs(draws, out=draws).max(axis=0), out=largest)
    return np.sort(maxima.ravel())


def wald(
    estimate: np.ndarray,
    stderr: np.ndarray,
    repeats: np.ndarray,
    influence: Influence,
    aggregator: Aggregator,
) -> tuple[float, int]:
    """Return the statistic for "all are zero", and its degrees of freedom."""
    roots = correlation_roots(influence)
    root = np.hstack(roots) / np.sqrt(len(roots))
    spread = np.linalg.svd(root, compute_uv=False)
    if len(spread) == len(root) and spread[-1] ** 2 >= _WELL_CONDITIONED:
        return _quadratic_form(estimate, stderr, root)
    tests = np.array(list(map(_quadratic_form, repeats, stderrs(influence), roots)))
    return float(over_repeats(tests[:, 0], aggregator)), int(tests[:, 1].max())


def _quadratic_form(
    estimate: np.ndarray, stderr: np.ndarray, root: np.ndarray
) -> tuple[float, int]:
    """Return the form and its rank, to which a redundant estimate adds nothing."""
    z = per_unit(estimate, stderr)
    directions, spread, _ = np.linalg.svd(root, full_matrices=False)
    varies = spread > _NO_VARIANCE * spread[0]
    along = z @ directions[:, varies]
    left_over = np.linalg.norm(z - directions[:, varies] @ along)
    if not varies.any() or left_over > 1e-4 * (1 + np.linalg.norm(z)):
        raise ValueError(
            "These estimates cannot be tested together, because a combination of them "
            "has no variance. There may be fewer clusters than estimates, or one "
            "estimate may be a function of the others. Choose fewer with derive."
        )
    return float(np.sum((along / spread[varies]) ** 2)), int(varies.sum())

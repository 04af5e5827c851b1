"""Logarithms of long-tailed columns, along which a line would extrapolate wildly."""

import numpy as np
from scipy.special import ndtri

from .terms import best_first, quantiles

# The least gain in the squared correlation of a normal Q-Q plot that is worth having.
_LEAST_GAIN = 0.03
# The centre and width of each column that is replaced by asinh((x - centre) / width).
Tails = dict[int, tuple[float, float]]


def learn_tails(X: np.ndarray) -> Tails:
    """Find the transforms that bring columns nearest to normal; Johnson's SU family."""
    shares = np.linspace(0, 1, 101)
    normal = ndtri(shares.clip(0.5 / len(X), 1 - 0.5 / len(X)))
    tails = {}
    for j, values in enumerate(quantiles(X, shares)):
        if np.ptp(values) <= 1e-12 * abs(values[0]):
            continue
        enough = np.corrcoef(normal, values / np.ptp(values))[0, 1] ** 2 + _LEAST_GAIN
        if enough < 1:
            centre = np.repeat(values[[0, 50, 100]], 20)
            width = np.tile(np.ptp(values) / 2 ** np.arange(20), 3)
            tried = np.arcsinh((values[:, None] - centre) / width)
            fit = np.corrcoef(normal, tried.T)[0, 1:] ** 2
            if fit[best := best_first(fit)[0]] > enough:
                tails[j] = centre[best], width[best]
    return tails


def compress_tails(X: np.ndarray, tails: Tails, *, copy: bool) -> np.ndarray:
    """Transform the long-tailed columns, and put any `copy` of them before all."""
    compressed = X.copy() if tails else X
    for j, (centre, width) in tails.items():
        compressed[:, j] = np.arcsinh((X[:, j] - centre) / width)
    return np.hstack([X[:, list(tails)], compressed]) if copy and tails else compressed

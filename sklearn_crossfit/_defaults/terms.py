"""The terms of the penalised model: lines, curves, products, surfaces and steps."""

from typing import Any, TypedDict

import numpy as np

from .clusters import Sample, design_effect

_N_WAVES = 10
_MAX_PAIRS = 60
FIRST_ROWS = 12_000  # terms are chosen on these; a multiple of the row blocks
FREE, LINE, CURVE, PAIR, SURFACE, STEP = range(6)
# Prior variance by frequency: wiggles are less likely than trends.
_CURVE_SHAPE = np.maximum(np.arange(1, _N_WAVES + 1) / 2, 1) ** -2
_SURFACE_SHAPE = np.r_[1, 0.5, 0.15, np.arange(4, _N_WAVES + 1) ** -2.0]
# A column and its cut, then the column and the bounds that say where it applies.
Step = tuple[int, float, int, float, float]


class Terms(TypedDict, total=False):
    """A model's terms and their coefficients."""

    low: np.ndarray  # lines are flat outside low and high, and standardised
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    curved: np.ndarray  # the columns with a curve, whose knots map to angles
    knots: list[np.ndarray]
    positions: list[np.ndarray]
    pairs: np.ndarray
    surfaces: list[tuple[int, ...]]  # two curves and, from format 3, a size
    steps: list[Step]
    inflation: np.ndarray  # each column's design effect
    doubt: np.ndarray  # the further evidence that its nonlinear terms need
    coef: np.ndarray


def quantiles(X: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a row of quantiles for each column, several times faster than NumPy."""
    return np.sort(X.T.copy())[:, np.round(shares * (len(X) - 1)).astype(int)]


def learn_terms(sample: Sample, n_straight: int) -> Terms:
    """Place knots and pick pairs. The first `n_straight` columns get no curves."""
    X_all, (X, y, weight, groups) = sample.X, sample.take(slice(FIRST_ROWS))
    # Ranges come from all rows, or a rare indicator could pass for a constant.
    low, high = X_all.min(axis=0), X_all.max(axis=0)
    varies = high - low > 1e-12 * np.abs(high)
    model = Terms(knots=[], positions=[], surfaces=[], steps=[])
    model["low"], model["high"] = low - (high - low) / 4, high + (high - low) / 4
    model["mean"] = X_all.mean(axis=0)
    model["scale"] = np.where(varies, X_all.std(axis=0), np.inf)
    curved = np.flatnonzero(varies & ((low < X) & (high > X)).any(axis=0))
    model["curved"] = curved[curved >= n_straight]
    grid = np.column_stack([low, quantiles(X, np.arange(1, 20) / 20), high])
    for j in model["curved"]:
        values, first, count = np.unique(grid[j], return_index=True, return_counts=True)
        rank = (first + (count - 1) / 2) / 20
        # Ranks alone would squeeze the tails, values alone a skewed column's bulk.
        position = (rank + (values - low[j]) / (high[j] - low[j])) / 2
        model["knots"].append(values)
        model["positions"].append(np.pi * position)
    lines = _lines(X, model)
    root = np.sqrt(weight)
    basis = root[:, None] * np.column_stack([np.ones(len(y)), lines, lines**2])
    gram = basis.T @ basis + 10 * np.eye(basis.shape[1])
    coef = np.linalg.solve(gram, basis.T @ (root * y))
    residual = root * (root * y - basis @ coef)
    noise = residual @ residual / weight.sum() + 1e-12
    model["inflation"] = inflation = design_effect(lines, y, weight, groups)
    score = coef[1 : X.shape[1] + 1] ** 2 * weight.sum() / (noise * inflation)
    model["doubt"] = doubt = _doubt(score)
    lines = np.clip(lines, -3, 3)
    gain = ((lines.T * residual) @ lines) ** 2 / (1 + (lines.T**2 * weight) @ lines**2)
    gain /= noise * np.minimum.outer(inflation, inflation)
    gain -= 1.5 * np.add.outer(doubt, doubt)
    pairs = np.array(np.triu_indices(X.shape[1], 1))
    model["pairs"] = pairs[:, best_first(gain[*pairs])[: min(_MAX_PAIRS, len(y) // 4)]]
    return model


def best_first(scores: np.ndarray) -> np.ndarray:
    """Sort downwards. Rounding settles ties the same way on every machine."""
    return np.argsort(-scores.astype(np.float32), kind="stable")


def _doubt(score: np.ndarray) -> np.ndarray:
    """Return what each column adds to the evidence asked of its nonlinear terms.

    Columns with a strong line, by its squared z-score, are the likeliest to have more.
    """
    rank = 1 + np.argsort(best_first(score))
    # Among many columns of noise, one is first by chance.
    return np.maximum(np.log(rank), np.log(len(rank)) - score / 8) ** 2 / 2


def _lines(X: np.ndarray, model: Terms) -> np.ndarray:
    return (np.clip(X, model["low"], model["high"]) - model["mean"]) / model["scale"]


def step_term(X: np.ndarray, step: Step) -> np.ndarray:
    column, cut, gate, low, high = step
    return (X[:, column] > cut) & (X[:, gate] > low) & (X[:, gate] <= high)


def waves_of(basis: np.ndarray, model: Terms) -> np.ndarray:
    """Return a view of the curves' cosines, indexed by column, frequency and row."""
    start, n_curves = 1 + len(model["mean"]), len(model["curved"])
    waves = basis[start : start + n_curves * _N_WAVES]
    return waves.reshape(n_curves, _N_WAVES, basis.shape[1])


def surface_term(waves: np.ndarray, a: int, b: int, size: int = 3) -> np.ndarray:
    return (waves[a, :size, None] * waves[b, None, :size]).reshape(size**2, -1)


def surface_shape(size: int = 3) -> np.ndarray:
    return np.outer(_SURFACE_SHAPE[:size], _SURFACE_SHAPE[:size]).ravel()


def evaluate_terms(X: np.ndarray, model: Terms, live: Any = slice(None)) -> np.ndarray:
    """Return the basis: a row for each `live` coefficient, a column for each of X."""
    kind, term, _ = layout(model)
    basis = np.empty((len(kind), len(X)))
    basis[0] = 1
    basis[kind == LINE] = _lines(X, model).T
    waves = waves_of(basis, model)
    live_curves = term[live][kind[live] == CURVE] - 1 - X.shape[1]
    for c in {*live_curves, *(c for surface in model["surfaces"] for c in surface[:2])}:
        wave, values = waves[c], X[:, model["curved"][c]]
        wave[0] = np.cos(np.interp(values, model["knots"][c], model["positions"][c]))
        # Chebyshev's recurrence is several times faster than np.cos.
        twice = 2 * wave[0]
        for k in range(1, _N_WAVES):
            np.subtract(twice * wave[k - 1], wave[k - 2] if k > 1 else 1, out=wave[k])
    # A product of two outliers would dominate the fit.
    clipped = np.clip(basis[kind == LINE], -3, 3)
    rest = [clipped[a, None] * clipped[b] for a, b in model["pairs"].T]
    rest += [surface_term(waves, *surface) for surface in model["surfaces"]]
    rest += [2.0 * step_term(X, step)[None] - 1 for step in model["steps"]]
    np.concatenate([basis[:0], *rest], out=basis[np.sum(kind <= CURVE) :])
    return basis[live]


def layout(model: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coefficient's kind, its term, and its share of the term's prior."""
    counts = [1, len(model["mean"]), len(model["curved"]), model["pairs"].shape[1]]
    kinds = np.repeat(range(6), [*counts, len(model["surfaces"]), len(model["steps"])])
    shapes = [_CURVE_SHAPE if kind == CURVE else [1] for kind in kinds[kinds < SURFACE]]
    shapes += [surface_shape(*surface[2:]) for surface in model["surfaces"]]
    shapes += [[1]] * len(model["steps"])
    term = np.repeat(range(len(kinds)), [len(shape) for shape in shapes])
    return kinds[term], term, np.concatenate(shapes)


def row_blocks(n: int) -> list[slice]:
    """Return slices small enough for their basis to stay in the processor's cache."""
    return [slice(start, start + 4_000) for start in range(0, n, 4_000)]


def predict_smooth(X: np.ndarray, model: Terms) -> np.ndarray:
    """Return the fitted mean, or log-odds."""
    coef, live = model["coef"], np.flatnonzero(model["coef"])
    parts = [coef[live] @ evaluate_terms(X[k], model, live) for k in row_blocks(len(X))]
    return np.concatenate(parts)

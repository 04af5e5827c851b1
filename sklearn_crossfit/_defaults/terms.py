"""The terms of the penalised model: lines, curves, products, surfaces and steps."""

from typing import Any

import numpy as np

from .clusters import Sample, design_effect

_N_WAVES = 10
_MAX_PAIRS = 60
BLOCK_ROWS = 20_000
FREE, LINE, CURVE, PAIR, SURFACE, STEP = range(6)
# Prior variance by frequency: wiggles are less likely than trends.
_CURVE_SHAPE = np.maximum(np.arange(1, _N_WAVES + 1) / 2, 1) ** -2
SURFACE_SHAPE = np.outer([1, 0.5, 0.15], [1, 0.5, 0.15]).ravel()
# A column and its cut, then the column and the bounds that say where it applies.
Step = tuple[int, float, int, float, float]


def learn_terms(X_all: np.ndarray, sample: Sample) -> dict[str, Any]:
    """Place knots and pick pairs on a `sample` of the rows `X_all`."""
    X, y, weight, groups = sample
    # Ranges come from all rows, or a rare indicator could pass for a constant.
    low, high = X_all.min(axis=0), X_all.max(axis=0)
    varies = high - low > 1e-12 * np.abs(high)
    quantiles = np.quantile(X, np.linspace(0, 1, 21), axis=0)
    quantiles[0], quantiles[-1] = low, high
    curved = np.flatnonzero(varies & ((low < X) & (high > X)).any(axis=0))
    knots, positions = [], []
    for j in curved:
        values, first, count = np.unique(
            quantiles[:, j], return_index=True, return_counts=True
        )
        rank = (first + (count - 1) / 2) / 20
        # Ranks alone would squeeze the tails, values alone a skewed column's bulk.
        knots.append(values)
        positions.append(np.pi * (rank + (values - low[j]) / (high[j] - low[j])) / 2)
    model = {
        "low": low - (high - low) / 4,
        "high": high + (high - low) / 4,
        "mean": X_all.mean(axis=0),
        "scale": np.where(varies, X_all.std(axis=0), np.inf),
        "curved": curved,
        "knots": knots,
        "positions": positions,
        "n_waves": _N_WAVES,
        "surfaces": [],
        "steps": [],
    }
    lines = _lines(X, model)
    root = np.sqrt(weight)
    basis = root[:, None] * np.column_stack([np.ones(len(y)), lines, lines**2])
    gram = basis.T @ basis + 10 * np.eye(basis.shape[1])
    coef = np.linalg.solve(gram, basis.T @ (root * y))
    pull = root * (root * y - basis @ coef)
    noise = pull @ pull / weight.sum() + 1e-12
    model["inflation"] = inflation = design_effect(lines, y, weight, groups)
    score = coef[1 : X.shape[1] + 1] ** 2 * weight.sum() / (noise * inflation)
    model["doubt"] = doubt = _doubt(score)
    lines = np.clip(lines, -3, 3)
    gain = ((lines.T * pull) @ lines) ** 2 / (1 + (lines.T**2 * weight) @ lines**2)
    gain /= noise * np.minimum.outer(inflation, inflation)
    gain -= 1.5 * np.add.outer(doubt, doubt)
    pairs = np.array(np.triu_indices(X.shape[1], 1))
    order = np.argsort(-gain[*pairs].astype(np.float32), kind="stable")
    model["pairs"] = pairs[:, order[: min(_MAX_PAIRS, len(y) // 4)]]
    return model


def _doubt(score: np.ndarray) -> np.ndarray:
    """Return what each column adds to the evidence asked of its nonlinear terms.

    Columns with a strong line, by its squared z-score, are the likeliest to have more.
    """
    # Rounding settles ties between duplicate columns the same way everywhere.
    rank = 1 + np.argsort(np.argsort(-score.astype(np.float32), kind="stable"))
    # Among many columns of noise, one is first by chance.
    return np.maximum(np.log(rank), np.log(len(rank)) - score / 8) ** 2 / 2


def _lines(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    return (np.clip(X, model["low"], model["high"]) - model["mean"]) / model["scale"]


def cosine_waves(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    """Return cosines of rising frequency, indexed by column, frequency and row."""
    waves = np.ones((len(model["curved"]), model["n_waves"] + 1, len(X)))
    for wave, j, knots, positions in zip(
        waves, model["curved"], model["knots"], model["positions"], strict=True
    ):
        wave[1] = np.cos(np.interp(X[:, j], knots, positions))
        # The recurrence is several times faster than np.cos.
        for k in range(2, len(wave)):
            wave[k] = 2 * wave[1] * wave[k - 1] - wave[k - 2]
    return waves[:, 1:]


def surface_term(waves: np.ndarray, a: int, b: int) -> np.ndarray:
    return (waves[a, :3, None] * waves[b, None, :3]).reshape(9, -1)


def inside(X: np.ndarray, column: int, low: float, high: float) -> np.ndarray:
    return (X[:, column] > low) & (X[:, column] <= high)


def step_term(X: np.ndarray, column: int, cut: float, *gate: Any) -> np.ndarray:
    return (X[:, column] > cut) & inside(X, *gate)


def evaluate_terms(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    lines = np.ascontiguousarray(_lines(X, model).T)
    waves = cosine_waves(X, model)
    # A product of two outliers would dominate the fit.
    tame = np.clip(lines, -3, 3)
    terms = [np.ones(len(X)), lines, *waves]
    terms += [tame[a] * tame[b] for a, b in model["pairs"].T]
    terms += [surface_term(waves, a, b) for a, b in model["surfaces"]]
    terms += [2.0 * step_term(X, *step) - 1 for step in model["steps"]]
    return np.vstack(terms).T


def layout(model: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coefficient's kind, its term, and its share of the term's prior."""
    counts = [1, len(model["mean"]), len(model["curved"]), model["pairs"].shape[1]]
    counts += [len(model["surfaces"]), len(model["steps"])]
    term_kind = np.repeat([FREE, LINE, CURVE, PAIR, SURFACE, STEP], counts)
    size = np.select([term_kind == CURVE, term_kind == SURFACE], [_N_WAVES, 9], 1)
    group = np.repeat(np.arange(len(size)), size)
    kind = term_kind[group]
    shape = np.ones(len(kind))
    shape[kind == CURVE] = np.tile(_CURVE_SHAPE, len(model["curved"]))
    shape[kind == SURFACE] = np.tile(SURFACE_SHAPE, len(model["surfaces"]))
    return kind, group, shape


def row_blocks(n: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, n, BLOCK_ROWS)]


def predict_smooth(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    """Return the fitted mean, or log-odds."""
    parts = [
        evaluate_terms(X[part], model) @ model["coef"] for part in row_blocks(len(X))
    ]
    return np.concatenate(parts)

"""Finding the few surfaces and steps that a model's residuals call for."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from .terms import (
    SURFACE_SHAPE,
    Step,
    cosine_waves,
    evaluate_terms,
    inside,
    step_term,
    surface_term,
)

_MAX_SURFACES = 4
_MAX_STEPS = 6
_MAX_GATES = 3
# Twice the log-likelihood gain needed to be offered a place, before any doubt.
_SURFACE_EVIDENCE = 2.0
_STEP_EVIDENCE = 4.5


def add_terms(
    X: np.ndarray,
    residual: np.ndarray,
    precision: np.ndarray,
    prior: np.ndarray,
    model: dict[str, Any],
) -> None:
    """Add to `model` the surfaces and steps that its residuals call for."""
    root = np.sqrt(precision)
    # Candidates are judged on the part that the present terms cannot imitate.
    span = fitted_span(X, precision, prior, model)
    model["surfaces"] = _find_surfaces(X, root * residual, root, span, model)
    model["steps"] = _find_steps(X, root * residual, root, span, model)


def fitted_span(
    X: np.ndarray, precision: np.ndarray, prior: np.ndarray, model: dict[str, Any]
) -> np.ndarray:
    """Return S, such that S.T @ S is the hat matrix of the weighted fit."""
    basis = evaluate_terms(X, model) * np.sqrt(precision)[:, None]
    information = np.sum(basis**2, axis=0)
    live = prior * information > 0.01
    basis = basis[:, live] * np.sqrt(np.minimum(prior[live], 1e10 / information[live]))
    lower = np.linalg.cholesky(basis.T @ basis + np.eye(basis.shape[1]))
    return solve_triangular(lower, basis.T, lower=True)


def _find_surfaces(
    X: np.ndarray,
    residual: np.ndarray,
    root: np.ndarray,
    span: np.ndarray,
    model: dict[str, Any],
) -> list[tuple[int, int]]:
    """Return the pairs of curves whose joint surface most raises the likelihood."""
    waves = cosine_waves(X, model)
    position = {j: k for k, j in enumerate(model["curved"])}
    found = []
    for a, b in model["pairs"].T:
        if a not in position or b not in position:
            continue
        pair = position[a], position[b]
        terms = surface_term(waves, *pair) * root * np.sqrt(SURFACE_SHAPE)[:, None]
        shared = terms @ span.T
        size, axes = np.linalg.eigh(terms @ terms.T - shared @ shared.T)
        size = np.maximum(size, 0)
        variance = np.array([[1], [4], [16], [64]]) / (size[-1] + 1)
        spread = 1 + variance * size
        gain = variance * (terms @ residual @ axes) ** 2 / spread - np.log(spread)
        gain = gain.sum(axis=1).max() / model["inflation"][[a, b]].min()
        evidence = np.float32(gain - model["doubt"][[a, b]].sum())
        if evidence > _SURFACE_EVIDENCE:
            found.append((-evidence, pair))
    return [pair for _, pair in sorted(found)[:_MAX_SURFACES]]


def _find_steps(
    X: np.ndarray,
    residual: np.ndarray,
    root: np.ndarray,
    span: np.ndarray,
    model: dict[str, Any],
) -> list[Step]:
    """Choose jumps greedily, in all rows or on one side of a two-valued column."""
    ranked = np.argsort(model["doubt"].astype(np.float32), kind="stable")
    binary = [j for j in ranked if j not in model["curved"] and np.ptp(X[:, j]) > 0]
    gates = [(0, -np.inf, np.inf)]
    for j in binary[:_MAX_GATES]:
        middle = (X[:, j].min() + X[:, j].max()) / 2
        gates += [(j, -np.inf, middle), (j, middle, np.inf)]
    candidates: list[Step] = []
    memberships = []
    for j in model["curved"]:
        cuts = np.unique(np.quantile(X[:, j], np.arange(2, 39) / 40, method="lower"))
        bins = np.searchsorted(cuts, X[:, j])
        for gate in gates:
            rows = np.flatnonzero(inside(X, *gate))
            cells, shape = (bins[rows], rows), (len(cuts) + 1, len(X))
            memberships.append(sparse.coo_array((root[rows], cells), shape=shape))
            candidates += [(j, cut, *gate) for cut in cuts]
    steps: list[Step] = []
    if not candidates:
        return steps

    def products(values: np.ndarray) -> np.ndarray:
        # Running sums over bins serve every cut without building its indicator.
        sums = [np.cumsum((m @ values)[:0:-1], axis=0)[::-1] for m in memberships]
        return np.concatenate(sums)

    totals = products(np.ascontiguousarray(np.vstack([root, residual, span]).T))
    pull, shared = totals[:, 1], totals[:, 2:]
    size = totals[:, 0] - np.sum(shared**2, axis=1)
    columns = [step[0] for step in candidates]
    inflation, doubt = model["inflation"][columns], model["doubt"][columns]
    for _ in range(_MAX_STEPS):
        gain = pull**2 / (np.maximum(size, 0) + 1) / inflation - 1.5 * doubt
        best = int(np.argmax(gain.astype(np.float32)))
        if gain[best] < _STEP_EVIDENCE or candidates[best] in steps:
            break
        steps.append(candidates[best])
        both = products(step_term(X, *candidates[best]) * root)
        norm = np.sqrt(max(size[best], 0) + 1)
        overlap = (both - shared @ shared[best]) / norm
        pull, size = pull - overlap * pull[best] / norm, size - overlap**2
        shared = np.column_stack([shared, overlap])
    return steps

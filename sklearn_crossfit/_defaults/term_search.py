"""Finding the few surfaces and steps that a model's residuals call for."""

import numpy as np
from scipy import sparse

from . import terms
from .terms import Step, Terms, best_first, step_term

_MAX_SURFACES = 4
_SURFACES_TRIED = 12
_MAX_STEPS = 6
_MAX_GATES = 3
# Twice the log-likelihood gain needed to be offered a place, before any doubt.
_SURFACE_EVIDENCE = 2.0
_STEP_EVIDENCE = 4.5
# Standardised residuals, the root of each row's precision, and `fitted_span`, by which
# a candidate is judged on the part of it that the present terms cannot imitate.
Fit = tuple[np.ndarray, np.ndarray, np.ndarray]


def fitted_span(basis: np.ndarray, root: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return S, such that S @ S.T is the hat matrix of the weighted fit."""
    live = prior * (root @ root) > 0.01
    basis = basis[live] * root
    gram = basis @ basis.T
    penalty = np.maximum(1 / prior[live], 1e-10 * gram.diagonal())
    return basis.T @ np.linalg.inv(np.linalg.cholesky(gram + np.diag(penalty))).T


def find_surfaces(waves: np.ndarray, fit: Fit, model: Terms) -> list[tuple[int, ...]]:
    """Return the pairs of curves whose joint surface most raises the likelihood."""
    residual, root, span = fit
    columns = model["pairs"][:, np.isin(model["pairs"], model["curved"]).all(axis=0)]
    pairs = np.searchsorted(model["curved"], columns).T
    inflation = model["inflation"][columns].min(axis=0)
    doubt = model["doubt"][columns].sum(axis=0)
    # A rough test picks the few to try. Two cosines' product has a mean square of 1/4.
    weighted = waves[:, :3] * (2 * root * residual / np.linalg.norm(root))
    rough = [np.sum((weighted[a] @ waves[b, :3].T) ** 2) for a, b in pairs]
    evidence = np.zeros(len(pairs))
    for k in best_first(rough / inflation - doubt)[:_SURFACES_TRIED]:
        basis = terms.surface_term(waves, *pairs[k]) * root
        basis *= np.sqrt(terms.surface_shape())[:, None]
        shared = basis @ span
        size, axes = np.linalg.eigh(basis @ basis.T - shared @ shared.T)
        variance = np.array([[1], [4], [16], [64]]) / (abs(size[-1]) + 1)
        spread = 1 + variance * np.maximum(size, 0)
        gain = variance * (basis @ residual @ axes) ** 2 / spread - np.log(spread)
        evidence[k] = gain.sum(axis=1).max() / inflation[k] - doubt[k]
    best = [k for k in best_first(evidence) if evidence[k] > _SURFACE_EVIDENCE]
    # Strong evidence supports a finer surface.
    fineness = np.sqrt(evidence.clip(9, 100)).astype(int)
    return [(*pairs[k], fineness[k]) for k in best[:_MAX_SURFACES]]


def find_steps(X: np.ndarray, fit: Fit, model: Terms) -> list[Step]:
    """Choose jumps greedily, in all rows or on one side of a two-valued column."""
    residual, root, span = fit
    curved, ranked = model["curved"], best_first(-model["doubt"])
    if not len(curved):
        return []
    gates = [(0, -np.inf, np.inf)]
    binary = [j for j in ranked if j not in curved and len(np.unique(X[:, j])) == 2]
    for j in binary[:_MAX_GATES]:
        middle = (X[:, j].min() + X[:, j].max()) / 2
        gates += [(j, -np.inf, middle), (j, middle, np.inf)]
    cuts = terms.quantiles(X[:, curved], np.arange(2, 39) / 40)
    n_bins = cuts.shape[1] + 1
    bins = np.column_stack(list(map(np.searchsorted, cuts, X.T[curved])))
    cells = (bins + n_bins * np.arange(len(curved))).ravel()
    starts = np.arange(len(X) + 1) * len(curved)
    shape = n_bins * len(curved), len(X)
    members = sparse.csc_array((np.repeat(root, len(curved)), cells, starts), shape)
    insides = [step_term(X, (0, -np.inf, *gate)) for gate in gates]

    def products(values: np.ndarray) -> np.ndarray:
        # Running sums over bins serve every cut without building its indicator.
        sums = np.array([members @ (values * inside[:, None]) for inside in insides])
        sums = sums.reshape(-1, n_bins, values.shape[1])
        return np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1].reshape(-1, values.shape[1])

    totals = products(np.column_stack([root, residual, span]))
    score, shared = totals[:, 1], totals[:, 2:]
    size = totals[:, 0] - np.sum(shared**2, axis=1)
    gate, curve, cut = np.indices((len(gates), *cuts.shape)).reshape(3, -1)
    inflation, doubt = model["inflation"][curved[curve]], model["doubt"][curved[curve]]
    steps: list[Step] = []
    for _ in range(_MAX_STEPS):
        gain = score**2 / (np.maximum(size, 0) + 1) / inflation - 1.5 * doubt
        k = np.argmax(gain.astype(np.float32))
        step = (curved[curve[k]], cuts[curve[k], cut[k]], *gates[gate[k]])
        if gain[k] < _STEP_EVIDENCE or step in steps:
            break
        steps.append(step)
        both = products((step_term(X, step) * root)[:, None])[:, 0]
        norm = np.sqrt(max(size[k], 0) + 1)
        overlap = (both - shared @ shared[k]) / norm
        score, size = score - overlap * score[k] / norm, size - overlap**2
        shared = np.column_stack([shared, overlap])
    return steps

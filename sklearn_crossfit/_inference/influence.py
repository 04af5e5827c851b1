"""Rows' influence on estimates, kept in factors, and the covariances that follow.

An estimate's error is about the sum of its rows' influence values. Written out, they
are (repetitions, rows, estimates) numbers, which is too many for a curve on a grid.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from scipy import sparse


class Influence(TypedDict):
    """Repetition r's values are `spread(terms[r], basis) @ gradient[r].T`."""

    terms: list[np.ndarray]  # (n, q) for each repetition
    basis: np.ndarray | None  # (n, p), or each row's level from 0 to p - 1
    gradient: np.ndarray | None  # (R, k, p * q); None is the identity
    clusters: np.ndarray | None  # each row's, from 0
    products: np.ndarray  # (R, p * q, p * q): the covariance before the gradient


def influence_of(
    terms: Sequence[np.ndarray],
    clusters: np.ndarray | None,
    basis: np.ndarray | None = None,
    gradient: np.ndarray | None = None,
) -> Influence:
    products = []
    for own in terms:
        sums = cluster_sums(_spread(own, basis), clusters)
        product = sums.T @ sums
        products.append(product.toarray() if sparse.issparse(product) else product)
    return Influence(
        terms=list(terms),
        basis=basis,
        gradient=gradient,
        clusters=clusters,
        products=np.array(products),
    )


def _spread(terms: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """Multiply each column of the basis by all the terms; sparse for levels."""
    if basis is None:
        return terms
    n, q = terms.shape
    if basis.ndim == 2:
        return (basis[:, :, None] * terms[:, None, :]).reshape(n, -1)
    columns = (basis[:, None] * q + np.arange(q)).ravel()
    return sparse.csr_array((terms.ravel(), columns, np.arange(0, n * q + 1, q)))


def weighted(terms: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return terms if weights is None else (terms.T * weights).T


def cluster_sums(terms: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Add up the rows of each cluster. Without clusters, each row is its own."""
    if clusters is None:
        return terms
    if isinstance(terms, np.ndarray) and terms.shape[1] <= 3:
        return np.column_stack([np.bincount(clusters, column) for column in terms.T])
    n = len(clusters)
    return sparse.csc_array((np.ones(n), clusters, np.arange(n + 1))) @ terms


def chained(influence: Influence, gradient: np.ndarray) -> Influence:
    """Return the influence on functions with this gradient: (m, k) or (R, m, k)."""
    if influence["gradient"] is not None:
        gradient = gradient @ influence["gradient"]
    shape = len(influence["terms"]), *gradient.shape[-2:]
    result = influence.copy()
    result["gradient"] = np.broadcast_to(gradient, shape)
    return result


def row_values(influence: Influence) -> np.ndarray:
    """Write the values out, with shape (R, n, k)."""
    terms, gradient = influence["terms"], influence["gradient"]
    k = (influence["products"] if gradient is None else gradient).shape[1]
    values = np.empty((len(terms), len(terms[0]), k))
    for r, own in enumerate(terms):
        spread = _spread(own, influence["basis"])
        if gradient is not None:
            spread = spread @ gradient[r].T
        values[r] = spread if isinstance(spread, np.ndarray) else spread.toarray()
    return values


def stderrs(influence: Influence) -> np.ndarray:
    """Return each repetition's standard errors, with shape (R, k)."""
    products, gradient = influence["products"], influence["gradient"]
    if gradient is None:
        return np.sqrt(products.diagonal(axis1=1, axis2=2))
    variances = np.einsum("rkp,rkp->rk", gradient @ products, gradient)
    return np.sqrt(np.maximum(variances, 0))


def per_unit(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Divide, with zero for what has no variance."""
    return values / np.where(unit > 0, unit, np.inf)


def symmetric_root(correlation: np.ndarray) -> np.ndarray:
    """Return the one square root that changes little when the matrix does."""
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-14 * values[-1]] = 0
    return np.asarray(vectors * np.sqrt(values) @ vectors.T)


def correlation_roots(influence: Influence) -> list[np.ndarray]:
    """Return for each repetition an L whose `L @ L.T` is its correlation matrix."""
    roots = []
    for r, product in enumerate(influence["products"]):
        scale = np.sqrt(product.diagonal())
        root = symmetric_root(per_unit(product, np.outer(scale, scale)))
        root *= scale[:, None]
        if influence["gradient"] is not None:
            root = influence["gradient"][r] @ root
        roots.append(per_unit(root, np.linalg.norm(root, axis=1, keepdims=True)))
    return roots


def mean_correlation(influence: Influence) -> np.ndarray:
    products, gradient = influence["products"], influence["gradient"]
    total = np.zeros(())
    for r, scale in enumerate(stderrs(influence)):
        own = products[r]
        if gradient is not None:
            own = gradient[r] @ own @ gradient[r].T
        total = total + per_unit(own, np.outer(scale, scale))
    correlation = (total + total.T) / (2 * len(products))
    np.fill_diagonal(correlation, 1)
    return correlation

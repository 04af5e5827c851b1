"""Estimates and standard errors from a score that is linear in the parameter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Below this, relative to the size of its terms, a sum of `a` is rounding error.
_SINGULAR = 1e-11


class LinearScore:
    """The per-row terms of a score ``psi = a * theta + b``.

    A target that returns one gets standard errors. The engine pools the rows of all
    panels and solves ``sum(w * psi) = 0``. It applies ``sample_weight`` and
    ``groups`` itself, so leave them out of ``a`` and ``b``.

    Parameters
    ----------
    a : float or array of shape (n,), (n, k) or (n, k, k)
        The derivative of the score. With shape (n, k, k) the k parameters are solved
        for together, and otherwise each by itself.
    b : array of shape (n,) or (n, k)
        The score at ``theta = 0``.
    names : sequence, default=None
        The names of the parameters.

    Examples
    --------
    >>> from sklearn_crossfit import LinearScore
    >>> def partialling_out(y, treatment, g, m):
    ...     residual = treatment - m
    ...     return LinearScore(-residual**2, residual * (y - g))
    """

    def __init__(
        self, a: ArrayLike, b: ArrayLike, names: Sequence[Any] | None = None
    ) -> None:
        self.a, self.b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
        self.names = [names] if isinstance(names, str) else names
        shape = self.b.shape
        k = shape[1] if len(shape) == 2 else 1
        if len(shape) not in (1, 2) or self.a.shape not in (
            (),
            shape,
            shape[:1],
            (*shape[:1], k),
            (*shape[:1], k, k),
        ):
            raise ValueError(
                "LinearScore needs one term per row: b of shape (n,) or (n, k), and a "
                f"as a number, like b, or of shape (n, k, k); got a {self.a.shape} and "
                f"b {shape}. Do not sum or average them."
            )
        if self.names is not None and not len(self.names) == len(set(self.names)) == k:
            raise ValueError(
                f"LinearScore has {k} parameters, and needs as many distinct names; "
                f"got {list(self.names)}."
            )

    def __repr__(self) -> str:
        return f"<LinearScore a{self.a.shape} b{self.b.shape} names={self.names}>"


def score_terms(score: LinearScore) -> tuple[np.ndarray, np.ndarray]:
    """Return `a` of shape (n, k) or (n, k, k), and `b` of shape (n, k)."""
    b = score.b.reshape(len(score.b), -1)
    if score.a.ndim == 3:
        return score.a, b
    a = score.a[:, None] if score.a.ndim == 1 else score.a
    return a if a.shape == b.shape else np.broadcast_to(a, b.shape), b


class Solution(NamedTuple):
    estimate: np.ndarray
    stderr: np.ndarray
    leverage: float = 0.0  # the largest share of `a` that one row or cluster holds


def _weighted(terms: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return terms if weights is None else (terms.T * weights).T


def _inverse_slope(a: np.ndarray) -> np.ndarray | None:
    """Invert the sum of `a`; None if it is singular, in whatever units."""
    total, size = a.sum(axis=0), np.abs(a).sum(axis=0)
    if a.ndim == 2:
        return np.diag(1 / total) if (np.abs(total) > _SINGULAR * size).all() else None
    if not (size.any(axis=0).all() and size.any(axis=1).all()):
        return None
    rows, columns = np.ones(len(size)), np.ones(len(size))
    for _ in range(20):  # balance, so that the units of a parameter do not matter
        rows = 1 / (size * columns).sum(axis=1)
        columns = 1 / (size.T * rows).sum(axis=1)
    balanced = rows[:, None] * total * columns
    if np.linalg.svd(balanced, compute_uv=False)[-1] <= _SINGULAR:
        return None
    return np.asarray(columns[:, None] * np.linalg.inv(balanced) * rows)


def root(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Solve for the parameters alone; NaN if these rows do not determine them."""
    if a.shape[1:] == (1,):  # the usual case, at a third of the cost
        terms = _weighted(a, weights)
        total, size = float(terms.sum()), float(np.abs(terms).sum())
        slope = total if abs(total) > _SINGULAR * size else np.nan
        return np.array([-float(_weighted(b, weights).sum()) / slope])
    inverse = _inverse_slope(_weighted(a, weights))
    if inverse is None:
        return np.full(b.shape[1], np.nan)
    return np.asarray(-inverse @ _weighted(b, weights).sum(axis=0))


def solve(
    a: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None,
    clusters: np.ndarray | None,
) -> Solution:
    a, b = _weighted(a, weights), _weighted(b, weights)
    inverse = _inverse_slope(a)
    if inverse is None:
        raise ValueError(
            "The score's `a` is singular: summed over the rows it is zero or has "
            "dependent columns, so the parameter is not identified. Look for a "
            "treatment that is constant, repeated, or perfectly predicted by X."
        )
    estimate = -inverse @ b.sum(axis=0)
    psi = (a @ estimate if a.ndim == 3 else a * estimate) + b
    if clusters is not None:
        psi = _cluster_sums(psi, clusters)
    influence = psi @ inverse.T
    stderr = np.sqrt(np.einsum("ij,ij->j", influence, influence))
    return Solution(estimate, stderr, _leverage(a, clusters))


def _cluster_sums(terms: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(clusters, column) for column in terms.T])


def _leverage(a: np.ndarray, clusters: np.ndarray | None) -> float:
    sizes = np.abs(a if a.ndim == 2 else a.diagonal(axis1=1, axis2=2))
    if clusters is not None:
        sizes = _cluster_sums(sizes, clusters)
    return max(float(size.max() / (size.sum() or 1)) for size in sizes.T)

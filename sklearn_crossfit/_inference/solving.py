"""Pooling the panels' scores into one repetition's estimate and standard error."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from .influence import cluster_sums, per_unit, weighted
from .linear_score import LinearScore
from .newton import NoRoot, find_root, inverse_of
from .score import Score

# Below this, relative to the size of its terms, a sum of `a` is rounding error.
SINGULAR = 1e-11


class Terms(TypedDict):
    """What is kept of each row's score, before weights.

    Parameters that were solved together have no `a`, and their influence values as `b`.
    """

    a: np.ndarray | None  # broadcasts against b, so that a constant takes no room
    b: np.ndarray  # (n, k)


class Solution(NamedTuple):
    estimate: np.ndarray
    stderr: np.ndarray
    leverage: float = 0.0  # the largest share of `a` that one row or cluster holds


class Solved(NamedTuple):
    solution: Solution
    terms: Terms
    panel_estimates: list[np.ndarray]  # NaN where a panel's rows do not determine them


def solve_panels(
    scores: Sequence[Any],
    positions: Sequence[np.ndarray],
    n_rows: int,
    weights: np.ndarray | None,
    clusters: np.ndarray | None,
) -> Solved:
    """Solve the panels' LinearScores, or Scores, as one equation.

    Every row is in equally many panels, so its sum serves as well as its mean.
    """
    if len({_outline(score) for score in scores}) > 1:
        raise ValueError(
            f"The {'Score' if isinstance(scores[0], Score) else 'LinearScore'} must "
            "have the same parameters in every panel."
        )
    panel_weights = [None if weights is None else weights[rows] for rows in positions]
    if isinstance(scores[0], Score):
        method = _solve_smooth
    else:
        method = _solve_together if scores[0]._is_joint() else _solve_separately
    estimate, terms, diagonal, by_panel = method(
        scores, positions, n_rows, weights, panel_weights
    )
    influence = cluster_sums(influence_values(terms, estimate, weights), clusters)
    stderr = np.sqrt(np.einsum("ij,ij->j", influence, influence))
    sizes = np.broadcast_to(np.abs(diagonal), (n_rows, diagonal.shape[1]))
    sizes = cluster_sums(weighted(sizes, weights), clusters)
    leverage = max(float(size.max() / (size.sum() or 1)) for size in sizes.T)
    return Solved(Solution(estimate, stderr, leverage), terms, by_panel)


def solve(
    a: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None,
    clusters: np.ndarray | None,
) -> Solution:
    rows = [np.arange(len(b))]
    return solve_panels([LinearScore(a, b)], rows, len(b), weights, clusters).solution


def influence_values(
    terms: Terms, estimate: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Return each row's part in the estimates' error, with shape (n, k)."""
    a, b = terms["a"], terms["b"]
    if a is None:
        return weighted(b, weights)
    values = b + a * estimate
    values /= -_sum(a, len(b), weights)
    if weights is not None:
        values *= weights[:, None]
    return np.asarray(values)


def _sum(terms: np.ndarray, n_rows: int, weights: np.ndarray | None) -> np.ndarray:
    if len(terms) < n_rows:
        return np.asarray(terms[0] * (n_rows if weights is None else weights.sum()))
    return np.asarray(weighted(terms, weights).sum(axis=0))


def _outline(score: LinearScore | Score) -> tuple[object, ...]:
    names = None if score.names is None else tuple(score.names)
    if isinstance(score, Score):
        return names, score.start.shape
    return names, score._is_joint(), score.b.size // len(score.b)


def _by_row(
    parts: Iterable[np.ndarray], positions: Sequence[np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    total, once = np.zeros(shape), sum(map(len, positions)) == shape[0]
    for rows, part in zip(positions, parts, strict=True):
        if once:
            total[rows] = part
        else:
            total[rows] += part
    return total


def _not_identified() -> ValueError:
    return ValueError(
        "The score's `a` is singular: summed over the rows it is zero or has "
        "dependent columns, so the parameter is not identified. Look for a "
        "treatment that is constant, repeated, or perfectly predicted by X."
    )


def _root(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Solve separate parameters; NaN if these rows do not determine them."""
    total, size = _sum(a, len(b), weights), _sum(np.abs(a), len(b), weights)
    if not (np.abs(total) > SINGULAR * size).all():
        return np.full(b.shape[1], np.nan)
    return np.asarray(-_sum(b, len(b), weights) / total)


_Parts = tuple[np.ndarray, Terms, np.ndarray, list[np.ndarray]]


def _solve_separately(
    scores: Sequence[Any],
    positions: Sequence[np.ndarray],
    n_rows: int,
    weights: np.ndarray | None,
    panel_weights: list[np.ndarray | None],
) -> _Parts:
    slopes = [s.a.reshape(len(s.a) if s.a.ndim else 1, -1) for s in scores]
    offsets = [score.b.reshape(len(score.b), -1) for score in scores]
    b = _by_row(offsets, positions, (n_rows, offsets[0].shape[1]))
    if all(not score.a.ndim and score.a == scores[0].a for score in scores):
        a = slopes[0] * (sum(map(len, positions)) / n_rows)
    else:
        a = _by_row(slopes, positions, (n_rows, max(s.shape[1] for s in slopes)))
        if a.shape[1] > 1 and (a == a[:, :1]).all():
            a = a[:, :1].copy()
    estimate = _root(a, b, weights)
    if np.isnan(estimate[0]):
        raise _not_identified()
    by_panel = list(map(_root, slopes, offsets, panel_weights))
    return estimate, Terms(a=a, b=b), a, by_panel


def _solve_together(
    scores: Sequence[Any],
    positions: Sequence[np.ndarray],
    n_rows: int,
    weights: np.ndarray | None,
    panel_weights: list[np.ndarray | None],
) -> _Parts:
    sums, by_panel = [], []
    for score, own in zip(scores, panel_weights, strict=True):
        (slope, size), offset = score._slope(own), weighted(score.b, own).sum(axis=0)
        inverse = inverse_of(slope, size, SINGULAR)
        by_panel.append(offset * np.nan if inverse is None else -inverse @ offset)
        sums.append((slope, size, offset))
    slope, size, offset = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
    inverse = inverse_of(slope, size, SINGULAR)
    if inverse is None:
        raise _not_identified()
    estimate = -inverse @ offset
    psi = (score._psi(estimate) @ -inverse.T for score in scores)
    terms = Terms(a=None, b=_by_row(psi, positions, (n_rows, len(offset))))
    shape = n_rows, scores[0]._diagonal().shape[1]
    diagonal = _by_row((score._diagonal() for score in scores), positions, shape)
    return estimate, terms, diagonal, by_panel


def _solve_smooth(
    scores: Sequence[Any],
    positions: Sequence[np.ndarray],
    n_rows: int,
    weights: np.ndarray | None,
    panel_weights: list[np.ndarray | None],
) -> _Parts:
    def psi(theta: np.ndarray) -> np.ndarray:
        pairs = zip(scores, positions, strict=True)
        parts = (score._terms(theta, len(rows)) for score, rows in pairs)
        return _by_row(parts, positions, (n_rows, len(theta)))

    def alone(score: Score, rows: np.ndarray, own: np.ndarray | None) -> np.ndarray:
        try:
            return find_root(lambda t: score._terms(t, len(rows)), theta, own, 20).theta
        except NoRoot:
            return theta * np.nan

    start = np.median([score.start.ravel() for score in scores], axis=0)
    try:
        theta, inverse, diagonal = find_root(psi, start, weights)
    except NoRoot as error:
        raise ValueError(*error.args) from None
    if weights is not None:
        diagonal = per_unit(diagonal, weights[:, None])
    terms = Terms(a=None, b=psi(theta) @ -inverse.T)
    return theta, terms, diagonal, list(map(alone, scores, positions, panel_weights))

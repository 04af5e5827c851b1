"""The default assignment of rows to folds: shuffled, stratified, groups whole."""

import heapq

import numpy as np


def label_dtype(n_folds: int) -> type[np.signedinteger]:
    """Return a small type for fold labels; NumPy sorts 16 bits in linear time."""
    return np.int16 if n_folds < 2**15 else np.int32


def deal_rows(
    n_rows: int, n_folds: int, strata: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Deal shuffled rows to the folds in turn, one stratum after another."""
    order = rng.permutation(n_rows)
    if strata is not None:
        n_strata = int(strata.max()) + 1
        turn = rng.permutation(n_strata).astype(label_dtype(n_strata))
        order = order[np.argsort(turn[strata][order], kind="stable")]
    labels = np.empty(n_rows, dtype=label_dtype(n_folds))
    for fold in range(n_folds):
        labels[order[fold::n_folds]] = fold
    return labels


def deal_groups(
    groups: np.ndarray,
    n_folds: int,
    strata: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give each group in turn to the fold that has least of its stratum."""
    sizes = np.bincount(groups)
    group_strata = _rarest_stratum(groups, strata, len(sizes))
    # Large groups go first, for balance; but only roughly so, because an exact order
    # would give the same folds in every repetition.
    rough_size = np.floor(np.log2(sizes * rng.uniform(1, 2, len(sizes))))
    order = np.lexsort((rng.random(len(sizes)), -rough_size, group_strata))
    fold_of_group = np.empty(len(sizes), dtype=label_dtype(n_folds))
    totals = [0] * n_folds
    size_of = sizes.tolist()
    starts = np.flatnonzero(np.diff(group_strata[order])) + 1
    for members in np.split(order, starts):
        lightest = [(0, total, fold) for fold, total in enumerate(totals)]
        heapq.heapify(lightest)
        for group in members.tolist():
            load, _, fold = lightest[0]
            fold_of_group[group] = fold
            totals[fold] += size_of[group]
            heapq.heapreplace(lightest, (load + size_of[group], totals[fold], fold))
    return fold_of_group[groups]


def _rarest_stratum(
    groups: np.ndarray, strata: np.ndarray | None, n_groups: int
) -> np.ndarray:
    """Rank each group by the rarest stratum in it, which most needs spreading."""
    if strata is None:
        return np.zeros(n_groups, dtype=int)
    rank = np.argsort(np.argsort(np.bincount(strata), kind="stable"))
    rarest = np.full(n_groups, len(rank))
    np.minimum.at(rarest, groups, rank[strata])
    return rarest

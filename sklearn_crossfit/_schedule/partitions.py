"""Reading and checking the folds that a user supplies."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._data.containers import to_numpy
from .._messages import counted, quote
from .assignment import label_dtype

_USE_A_PARTITION = (
    "Cross-fitting needs test sets that hold each row exactly once, each trained on "
    "all other rows. Use KFold, GroupKFold or RepeatedKFold; for blocks of time, "
    "KFold(shuffle=False)."
)


def from_labels(given: Any, n_rows: int) -> np.ndarray:
    """Return fold numbers from 0, in the sorted order of the labels."""
    labels = to_numpy(given)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"cv must give one fold label for each of the {n_rows:,} rows; got shape "
            f"{labels.shape}. Several repetitions have shape (n_repeats, n_rows)."
        )
    codes, distinct = pd.factorize(labels, sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"cv has no fold label for {counted(int((codes < 0).sum()), 'row')}. "
            "Give every row a fold."
        )
    return codes.astype(label_dtype(len(distinct)))


def _positions(indices: Any, n_rows: int) -> np.ndarray:
    indices = np.asarray(indices)
    if indices.dtype == bool and indices.shape == (n_rows,):
        return np.flatnonzero(indices)
    if not indices.size:
        return np.empty(0, dtype=int)
    if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= n_rows:
        raise ValueError(
            f"The splits of cv must hold row positions from 0 to {n_rows - 1}. If they "
            "were made for other rows, pass a splitter instead."
        )
    return indices


def from_splits(splits: Iterable[Any], n_rows: int) -> Iterator[np.ndarray]:
    """Yield fold labels for each run of splits that covers all rows."""
    labels, fold = np.full(n_rows, -1), 0
    for train, test in splits:
        train, test = _positions(train, n_rows), _positions(test, n_rows)
        if not len(test):
            raise ValueError(f"Fold {fold} of cv is empty. Use fewer folds.")
        uses = np.bincount(np.concatenate([train, test]), minlength=n_rows)
        if (uses != 1).any() or (labels[test] >= 0).any():
            raise ValueError(f"The splits of cv are no partition. {_USE_A_PARTITION}")
        labels[test] = fold
        fold += 1
        if labels.min() >= 0:
            yield labels.astype(label_dtype(fold))
            labels, fold = np.full(n_rows, -1), 0
    if fold:
        raise ValueError(
            f"The splits of cv are no partition: no test set holds "
            f"{counted(int((labels < 0).sum()), 'row')}. {_USE_A_PARTITION}"
        )


def check_groups_whole(
    labels: np.ndarray, codes: np.ndarray, groups: np.ndarray
) -> None:
    fold_of_group = np.empty(codes.max() + 1, dtype=labels.dtype)
    fold_of_group[codes] = labels
    cut = np.flatnonzero(fold_of_group[codes] != labels)
    if len(cut):
        raise ValueError(
            f"The folds of cv cut {counted(len(np.unique(codes[cut])), 'group')}, such "
            f"as {quote(groups[cut[0]])}, so a model would predict for a group that it "
            "trained on. Leave cv at None, or use GroupKFold."
        )


def fingerprint(labels: np.ndarray) -> int:
    """Return a number that is equal for equal partitions, however they are numbered."""
    return hash(pd.factorize(labels)[0].tobytes())

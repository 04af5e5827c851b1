"""Reading and checking the folds that a user supplies."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..._data.containers import to_numpy
from ..._messages import counted, quote
from .assignment import label_dtype
from .limits import check_fold_count, check_repeat_count

_USE_A_PARTITION = (
    "Cross-fitting needs test sets that hold each row exactly once, each trained on "
    "all other rows. Use KFold, GroupKFold or RepeatedKFold; for blocks of time, "
    "KFold(shuffle=False)."
)


def check_splitter(cv: Any, n_rows: int, *data: Any) -> int | None:
    """Refuse a splitter past the limits before it runs. Return its K, if it tells."""
    n_splits, n_repeats = None, int(getattr(cv, "n_repeats", 1))
    with suppress(TypeError, ValueError, NotImplementedError):
        n_splits = int(cv.get_n_splits(*data))
    check_repeat_count(n_repeats, n_rows)
    if n_splits is None:
        return None
    check_fold_count(n_splits // n_repeats)
    return n_splits // n_repeats


def _listed(cv: Any) -> list[Any]:
    """List what `cv` holds. A generator of splits cannot tell how many will come, and
    each is as large as the data, so its first hundred have to speak for the rest.
    """
    rest = iter(cv)
    first = list(islice(rest, 100))
    if rest is cv and len(first) == 100 and are_splits(first):
        n_tested = sum(len(test) for _, test in first)
        check_fold_count(100 * sum(map(len, first[0])) // max(n_tested, 1))
    return [*first, *rest]


def as_items(cv: Any) -> Any:
    if isinstance(cv, str | dict | set) or not np.iterable(cv):
        raise ValueError(
            "cv must be None, an integer, a splitter, a list of (train, test) pairs, "
            f"fold labels or a function; got {cv!r}."
        )
    items: Any = cv if hasattr(cv, "shape") else _listed(cv)
    if not len(items):
        raise ValueError(
            "cv is empty. A generator of splits is used up by one fit: pass a list."
        )
    return items


def are_splits(items: Any) -> bool:
    first = items[0] if isinstance(items, list) else None
    return isinstance(first, tuple | list) and len(first) == 2 and np.ndim(first[0]) > 0


def fixed_partitions(cv: Any, n_rows: int) -> list[np.ndarray]:
    items = as_items(cv)
    if are_splits(items):
        return list(from_splits(items, n_rows))
    if np.ndim(items) == 2:
        table = np.asarray(items)
        rows = table.T if table.shape == (n_rows, 1) else table
        return [from_labels(row, n_rows) for row in rows]
    return [from_labels(items, n_rows)]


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

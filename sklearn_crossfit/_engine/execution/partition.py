"""The rows of each fold and window in one repetition."""

from typing import Any

import numpy as np


class Partition:
    """Fold labels, with the row positions that have been looked up in them."""

    def __init__(self, labels: np.ndarray, n_folds: int) -> None:
        self.labels, self.n_folds = labels, n_folds
        self._folds: dict[int, np.ndarray] = {}
        # Only the latest: neighbouring tasks share it, and all would be K times n.
        self._window: tuple[tuple[int, ...], np.ndarray] = ((), np.empty(0, dtype=int))

    def fold_rows(self, fold: int) -> np.ndarray:
        if fold not in self._folds:
            self._folds[fold] = (self.labels == fold).nonzero()[0]
        return self._folds[fold]

    def window_rows(self, folds: tuple[int, ...]) -> np.ndarray:
        latest, rows = self._window
        if latest != folds:
            inside = np.zeros(self.n_folds, dtype=bool)
            inside[list(folds)] = True
            rows = inside.take(self.labels).nonzero()[0]
            self._window = folds, rows
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.labels, self.n_folds)

"""The rows of each fold and window in one repetition."""

from typing import Any

import numpy as np

from ..schedule.layout import Scheme


class Partition:
    """The labels of folds and blocks, with the rows already looked up in them."""

    def __init__(
        self, scheme: Scheme, labels: np.ndarray, blocks: np.ndarray | None = None
    ) -> None:
        self.scheme, self.labels, self.blocks = scheme, labels, blocks
        self._folds: dict[int, np.ndarray] = {}
        # Only the latest: neighbouring tasks share it, and all would be K times n.
        self._window: tuple[tuple[int, ...], np.ndarray] = ((), np.empty(0, dtype=int))

    def labels_with(self, fold: int) -> tuple[np.ndarray, int]:
        """Return the labels that place a fold, and the fold that they call 0."""
        if self.blocks is None or fold < self.scheme.n_folds:
            return self.labels, 0
        panel, block = divmod(fold - self.scheme.n_folds, self.scheme.n_blocks)
        return self.blocks[panel], fold - block

    def fold_rows(self, fold: int) -> np.ndarray:
        if fold not in self._folds:
            labels, first = self.labels_with(fold)
            self._folds[fold] = (labels == fold - first).nonzero()[0]
        return self._folds[fold]

    def tested_rows(self, fold: int) -> np.ndarray:
        """Return the positions of a fold's rows among the tested, or -1."""
        rows = self.fold_rows(fold)
        if self.blocks is None:
            return rows
        return np.where(
            self.labels[rows] < 0, -1, (self.labels >= 0).cumsum()[rows] - 1
        )

    def window_rows(self, folds: tuple[int, ...]) -> np.ndarray:
        latest, rows = self._window
        if latest != folds:
            labels, first = self.labels_with(folds[0] if folds else 0)
            inside = np.zeros(
                sum(self.scheme[:2]) + 1, dtype=bool
            )  # the last is for -1
            inside[[fold - first for fold in folds]] = True
            rows = inside.take(labels).nonzero()[0]
            self._window = folds, rows
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.scheme, self.labels, self.blocks)

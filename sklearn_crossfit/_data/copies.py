"""Finding a variable among the columns of X, under any name, coding or scale."""

from typing import Any

import numpy as np
import pandas as pd

from . import containers

_SAMPLED_ROWS = 16


def copies_of(values: np.ndarray, X: Any) -> list[int]:
    """Return the columns that split the rows as `values` does. Sparse X has none."""
    if not containers.n_columns(X) or containers.is_sparse(X):
        return []
    ranks = pd.factorize(values, sort=True)[0]
    first_seen = pd.factorize(ranks)[0]
    # All columns without ties split the rows alike, so a dose must also rank alike.
    has_ties = 2 * ranks.max() < len(ranks)

    def is_copy(position: int) -> bool:
        column = containers.to_numpy(containers.get_column(X, position))
        try:
            return np.array_equal(pd.factorize(column)[0], first_seen) and (
                has_ties or np.array_equal(pd.factorize(column, sort=True)[0], ranks)
            )
        except (TypeError, ValueError):  # its cells are lists, images or the like
            return False

    return [position for position in _suspects(first_seen, X) if is_copy(position)]


def _suspects(codes: np.ndarray, X: Any) -> list[int]:
    """Rule out nearly every column on a few rows, which is much the cheaper."""
    alike = np.flatnonzero(codes == 0)[:_SAMPLED_ROWS]
    rows = np.append(alike, codes.argmax())
    try:
        block = containers.to_numpy(containers.take_rows(X, rows))
        if block.ndim != 2:
            return []
        if block.dtype.kind == "O":
            block = np.where(pd.isna(block), "", block)  # pd.NA cannot be compared
        same = block == block[0]
    except (TypeError, ValueError):
        return list(range(containers.n_columns(X) or 0))
    differs = ~same[-1] if codes.any() else True
    return np.flatnonzero(same[:-1].all(axis=0) & differs).tolist()

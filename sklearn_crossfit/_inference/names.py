"""The pandas indexes that name estimates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd


def as_index(names: Sequence[Hashable] | pd.Index) -> pd.Index:
    if isinstance(names, pd.Index):
        return names
    return pd.Index(list(names), name="parameter", tupleize_cols=False)


def as_axis(names: Sequence[Hashable] | pd.Index) -> pd.Index | None:
    """Return the names if they are a numeric index with a name, to plot along."""
    if not isinstance(names, pd.Index) or names.name is None:
        return None
    return names if names.dtype.kind in "iuf" else None


def crossed(outer: pd.Index, parameters: pd.Index) -> pd.Index:
    """Name every parameter under each of `outer`; a single one needs no name."""
    if len(parameters) == 1:
        return outer
    slow = outer.repeat(len(parameters))
    fast = parameters[np.tile(np.arange(len(parameters)), len(outer))]
    return pd.MultiIndex.from_arrays(
        [part.get_level_values(i) for part in (slow, fast) for i in range(part.nlevels)]
    )


def check_names(owner: str, names: Sequence[Hashable] | None, k: int) -> None:
    if names is not None and not len(names) == len(set(names)) == k:
        raise ValueError(
            f"{owner} has {k} parameters, and needs as many distinct names; "
            f"got {list(names)}."
        )

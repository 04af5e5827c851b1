"""New estimates from the rows behind others, with the same dependence among them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .estimates import Estimates, assemble
from .influence import influence_of
from .names import crossed


def contrasts(
    means: Estimates,
    signs: np.ndarray,
    names: pd.Index,
    link: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    *,
    log: bool,
    quantity: str,
) -> Estimates:
    """Return `signs @ link(means)`, within each subgroup if there are any.

    `link` maps (R, subgroups, means) to values and slopes. Unlike with `derive`, a
    contrast is corrected as one estimate, whose leverage is the sum of its means'.
    """
    state, q = means._state, signs.shape[1]
    old, levels = state["influence"], state["influence"]["basis"]
    values, slopes = link(state["repeats"].reshape(len(old["terms"]), -1, q))
    rows = slice(None) if levels is None else levels
    terms = [
        own * np.nan_to_num(slope)[rows] @ signs.T
        for own, slope in zip(old["terms"], slopes, strict=True)
    ]
    leverage = old["leverage"] and [
        own if own.shape[1] == 1 else own @ np.abs(signs).T for own in old["leverage"]
    ]
    if levels is not None:
        names = crossed(state["names"][::q].droplevel(-1), names)
    return assemble(
        (values @ signs.T).reshape(len(terms), -1),
        influence_of(
            terms, old["clusters"], levels, leverage=leverage, serial=old["serial"]
        ),
        names,
        state["aggregator"],
        log=log,
        quantity=quantity,
        note=state["note"],
    )


def covariances_with(result: Estimates, terms: list[np.ndarray]) -> np.ndarray:
    """Return the `products` of k parameters and of k companions with this influence."""
    old = result._state["influence"]
    leverage = old["leverage"] and [
        own if own.shape[1] == 1 else np.tile(own, 2) for own in old["leverage"]
    ]
    both = [np.hstack(pair) for pair in zip(old["terms"], terms, strict=True)]
    joined = influence_of(
        both, old["clusters"], leverage=leverage, serial=old["serial"]
    )
    return joined["products"]


def blanked(result: Estimates, missing: np.ndarray) -> Estimates:
    """Make NaN of the estimates in these subgroups."""
    state = result._state.copy()
    missing = missing.repeat(len(state["names"]) // len(missing))
    for key in ("repeats", "estimate", "stderr", "df"):
        state[key] = np.where(missing, np.nan, state[key])
    return Estimates(state)


def restated(
    like: Estimates,
    repeats: list[np.ndarray],
    terms: list[np.ndarray],
    leverage: list[np.ndarray],
) -> Estimates:
    """Return other estimates of the same parameters. Each list is by repetition."""
    state, old = like._state, like._state["influence"]
    own = old["leverage"] and leverage
    return assemble(
        np.array(repeats),
        influence_of(terms, old["clusters"], leverage=own, serial=old["serial"]),
        state["names"],
        state["aggregator"],
        quantity=state["quantity"],
        projection=state["projection"],
    )

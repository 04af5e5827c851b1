"""Reading what a user states about propensities: known values, and clipping."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from .._data.coding import Exposure
from .._messages import listing


def is_known(model: Any) -> bool:
    """Tell whether a model parameter states probabilities instead of a learner."""
    return isinstance(model, str | Real | Mapping)


def known_columns(model: Any) -> list[str]:
    stated = list(model.values()) if isinstance(model, Mapping) else [model]
    return [value for value in stated if isinstance(value, str)]


def with_known(exposure: Exposure, parameter: str, model: Any) -> Exposure:
    """Add the probabilities that a model parameter states."""
    arms = exposure.arms
    if arms is None:
        raise ValueError(
            f"{parameter}={model!r} states a probability, which needs discrete arms. "
            "Pass a regressor."
        )
    if not isinstance(model, Mapping):
        if len(arms) > 2:
            raise ValueError(
                f"With {len(arms)} arms, a known {parameter} must be a dict from each "
                f"of {listing(arms)} to a probability or a column's name."
            )
        model = {arms[1]: model}
    elif set(model) != set(arms):
        raise ValueError(
            f"{parameter} has probabilities for {listing(model)}, but the arms are "
            f"{listing(arms)}. Give one for each."
        )
    stated = [arm for arm in arms if arm in model]
    if len(known_columns(model)) == len(model):
        order = [list(model).index(arm) for arm in stated]
        return replace(exposure, known_columns=order)
    numbers = [model[arm] for arm in stated]
    if not all(isinstance(p, Real) and 0 < float(p) < 1 for p in numbers):
        raise ValueError(
            f"A known {parameter} must hold only column names, or only numbers between "
            f"0 and 1; got {listing(numbers)}."
        )
    return replace(exposure, known_numbers=[float(p) for p in numbers])


def with_floors(exposure: Exposure, clip: Any, divisors: Collection[int]) -> Exposure:
    """Add the bounds on the probabilities of the arms that a formula divides by."""
    n_arms = exposure.n_arms or 2
    if not isinstance(clip, Real) or not 0 <= float(clip) < 1 / n_arms:
        raise ValueError(
            f"clip must be a number from 0 to below {1 / n_arms:.3g}, such as 0.01; "
            f"got {clip!r}."
        )
    floors = [float(clip) * (arm in divisors) for arm in range(n_arms)]
    return replace(exposure, floors=floors)

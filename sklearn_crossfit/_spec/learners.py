"""Looking inside a learner: its kind, its parts and its parameters."""

import inspect
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from types import NoneType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags

from .._compat import declared_outside_parameters

# Steps from a learner to one of its parts: parameter names, indices and dict keys.
Path = tuple[Any, ...]

_SCALARS = frozenset({NoneType, bool, int, str, bytes})
_PLAIN_VALUES = _SCALARS | {float}


def is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_splitter(value: Any) -> bool:
    return hasattr(value, "split") and hasattr(value, "get_n_splits")


def tags_of(learner: Any) -> Tags | None:
    """Return the tags, or None for a learner that has none or is misconfigured."""
    try:
        return get_tags(learner)
    except (AttributeError, TypeError, ValueError, IndexError):
        return None


def is_classifier(learner: Any) -> bool:
    tags = tags_of(learner)
    if tags is None or tags.estimator_type is None:
        return hasattr(learner, "predict_proba")
    return bool(tags.estimator_type == "classifier")


@cache
def _constructor_arguments(kind: type) -> frozenset[str]:
    return frozenset(inspect.signature(kind).parameters)


def _is_plain(learner: Any) -> bool:
    """Tell whether one of scikit-learn's learners holds only parameters, all scalars.

    `get_params` and `clone` read signatures each time, at a tenth of the cost of a
    small linear fit. For such a learner its attributes say the same.
    """
    kind: Any = type(learner)
    return (
        kind.__module__.startswith("sklearn.")
        and _PLAIN_VALUES.issuperset(map(type, vars(learner).values()))
        and vars(learner).keys() == _constructor_arguments(kind)
    )


def fresh_clone(learner: Any) -> Any:
    return type(learner)(**vars(learner)) if _is_plain(learner) else clone(learner)


def follow(learner: Any, path: Path) -> Any:
    for step in path:
        if isinstance(learner, list | tuple | dict):
            learner = learner[step]
        elif hasattr(learner, step):
            learner = getattr(learner, step)
        else:
            learner = learner.get_params(deep=False)[step]
    return learner


class SameObject:
    """Equal only for the very same object, which it keeps alive."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameObject) and other.value is self.value


@dataclass
class Anatomy:
    """What one walk through a learner's parameters finds."""

    key: Hashable = None  # equal keys mean equal fits; when in doubt they differ
    unseeded: list[Path] = field(default_factory=list)
    threaded: list[Path] = field(default_factory=list)
    holds_frozen: bool = False
    holds_frozen_classifier: bool = False
    has_default_stacker: bool = False
    is_cloned: bool = True


def dissect(value: Any) -> Anatomy:
    anatomy = Anatomy()
    anatomy.key = _walk(value, (), anatomy)
    return anatomy


def identify(value: Any) -> Hashable:
    """Return a key for a value that is used as it is, with any fitted state in it."""
    return _walk(value, (), Anatomy(is_cloned=False))


def _walk(value: Any, path: Path, found: Anatomy) -> Hashable:
    kind: Any = type(value)
    if kind in _SCALARS:
        # The type matters: max_features=1 is not max_features=1.0.
        return kind, value
    if kind is float or isinstance(value, np.generic):
        return kind, repr(value)
    if kind in (list, tuple):
        return kind, *_walk_all(enumerate(value), path, found)
    if kind is dict:
        return kind, *_walk_all(value.items(), path, found)
    if kind is np.ndarray and value.dtype.kind != "O":
        return kind, value.dtype.str, value.shape, value.tobytes()
    if kind in (slice, range):
        return kind, repr(value)
    if kind is partial:
        parts = (value.func, value.args, value.keywords)
        return kind, identify(parts)
    if isinstance(value, FrozenEstimator):
        found.holds_frozen = True
        found.holds_frozen_classifier |= is_classifier(value)
        return SameObject(value)
    if is_estimator(value):
        return (
            _walk_estimator(value, path, found)
            if found.is_cloned
            else SameObject(value)
        )
    shuffles = is_splitter(value) and getattr(value, "shuffle", True)
    if shuffles and getattr(value, "random_state", 0) is None:
        found.unseeded.append(path)
    if kind.__module__.startswith("sklearn.") and hasattr(value, "__dict__"):
        return kind, identify(vars(value))
    return SameObject(value)


def _walk_all(items: Any, path: Path, found: Anatomy) -> Iterator[Hashable]:
    for step, item in items:
        yield step, _walk(item, (*path, step), found)


def _walk_estimator(learner: Any, path: Path, found: Anatomy) -> Hashable:
    parameters = vars(learner) if _is_plain(learner) else learner.get_params(deep=False)
    if parameters.get("random_state", 0) is None:
        found.unseeded.append(path)
    if "n_jobs" in parameters:
        found.threaded.append(path)
    if parameters.get("final_estimator", 0) is None:
        found.has_default_stacker = True
    key = (type(learner), *_walk_all(sorted(parameters.items()), path, found))
    standard = BaseEstimator.__sklearn_clone__
    if getattr(type(learner), "__sklearn_clone__", standard) is not standard:
        # Its clones may carry state that the parameters do not show.
        return SameObject(learner)
    return key, repr(declared_outside_parameters(learner))


def set_parameter(part: Any, name: str, value: Any) -> None:
    """Set a parameter of a learner or a splitter."""
    own = getattr(type(part), "set_params", BaseEstimator.set_params)
    if own is BaseEstimator.set_params:
        setattr(part, name, value)  # all that it would do, without reading signatures
    else:
        part.set_params(**{name: value})

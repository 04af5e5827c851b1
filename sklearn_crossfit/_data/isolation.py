"""Copies that learners and users' functions may write to without harm."""

import gc
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from copy import copy, deepcopy
from pathlib import Path
from types import BuiltinFunctionType, FrameType, FunctionType, ModuleType, NoneType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

T = TypeVar("T")

_VALUES = frozenset(
    {NoneType, bool, int, float, str, bytes, FunctionType, type(pd.NA), pd.Timestamp}
    | {np.bool_, np.int64, np.float32, np.float64, np.str_, type(Path())}
)
_CONTAINERS = dict, list, set, bytearray, deque, np.ndarray
_NEVER_COPIED = (
    type,
    FunctionType,
    BuiltinFunctionType,
    FrameType,
    ModuleType,
    FrozenEstimator,
)


def are_immutable(values: Any) -> bool:
    return _VALUES.issuperset(map(type, values))


def private_copy(value: T) -> T:
    """Copy all that can change. A part that cannot be copied, such as a lock or an
    open file, stays shared, and so does a frozen estimator.
    """
    kind: Any = type(value)
    given: Any = value
    if kind in _VALUES:
        return value
    if kind is np.ndarray and not given.dtype.hasobject:
        return given.copy(order="K")
    if kind in (list, tuple, dict) and are_immutable(
        given.values() if kind is dict else given
    ):
        return kind(given)
    if _is_method_of_a_container(value):
        return cast(T, getattr(private_copy(given.__self__), given.__name__))
    if _stays_shared(value):
        return value
    if _is_record(kind) and are_immutable(vars(value).values()):
        twin = object.__new__(kind)  # faster, and it runs none of the class's code
        vars(twin).update(vars(value))
        return twin
    parts = list(_parts(value))
    ready = {id(part): part for part in parts if _stays_shared(part)}
    for part in parts:
        if isinstance(part, pd.DataFrame | pd.Series):  # deepcopy shares their cells
            ready[id(part)] = detach(part.copy())
        elif _is_method_of_a_container(part):  # which deepcopy takes for a function
            ready[id(part)] = private_copy(part)
    with suppress(Exception):
        return deepcopy(value, dict(ready))
    for part in parts:
        try:
            copy(part)
        except Exception:
            ready[id(part)] = part
    with suppress(Exception):
        return deepcopy(value, ready)
    return value


def _is_method_of_a_container(value: Any) -> bool:
    if type(value) is not BuiltinFunctionType:
        return False
    owner = value.__self__
    return isinstance(owner, _CONTAINERS) and not _stays_shared(owner)


def survives_deepcopy(value: object) -> bool:
    """Tell whether a deep copy would share something that `private_copy` does not."""
    return any(
        isinstance(part, pd.DataFrame | pd.Series) or _is_method_of_a_container(part)
        for part in _parts(value)
    )


def shared_with_arrays(value: object) -> list[str]:
    """Name the classes of parts that `__del__` keeps shared, and that hold arrays."""
    return [
        type(part).__name__
        for part in _parts(value)
        if hasattr(type(part), "__del__")
        and _stays_shared(part)
        and any(type(p) is np.ndarray for p in _parts(getattr(part, "__dict__", None)))
    ]


def _stays_shared(value: object) -> bool:
    kind = type(value)
    if isinstance(value, dict):  # a model may keep its caller's globals
        return "__builtins__" in value
    # A copy would close a resource that the original still uses.
    has_resource = hasattr(kind, "__del__") and not hasattr(kind, "__deepcopy__")
    return has_resource or issubclass(kind, _NEVER_COPIED)


def _is_record(kind: type) -> bool:
    """Tell whether a class keeps all in its attributes, and is copied as usual."""
    special = {"__slots__", "__new__", "__deepcopy__", "__reduce__"}
    has_attributes = kind.__dictoffset__ != 0
    return has_attributes and all(
        special.isdisjoint(vars(c)) for c in kind.__mro__[:-1]
    )


def _parts(value: Any) -> Iterator[Any]:
    pending, seen = [value], set()
    while pending:
        part = pending.pop()
        if type(part) not in _VALUES and id(part) not in seen:
            seen.add(id(part))
            yield part
            if not (_stays_shared(part) or isinstance(part, pd.DataFrame | pd.Series)):
                pending += gc.get_referents(part)


def own_cells(array: np.ndarray) -> np.ndarray:
    """Return a new array as it is, unless its cells are objects that can change."""
    if not array.dtype.hasobject or are_immutable(array.flat):
        return array
    return deepcopy(array)


def detach(table: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """Cut what a copy made by pandas still has in common with its source."""
    for name in table._metadata:  # the documented attributes of a subclass
        if name in vars(table):
            vars(table)[name] = private_copy(vars(table)[name])
    table.index = table.index.copy(deep=True)
    if isinstance(table, pd.Series):
        if table.dtype == object:
            table.iloc[:] = own_cells(table.to_numpy())
        return table
    table.columns = table.columns.copy(deep=True)
    for position, dtype in enumerate(table.dtypes.tolist()):
        if dtype == np.dtype(object):
            cells = table.iloc[:, position].to_numpy()
            if (own := own_cells(cells)) is not cells:
                table.isetitem(position, pd.Series(own, table.index, dtype=object))
    return table

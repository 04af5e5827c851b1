"""Copies that learners and users' functions may write to without harm.

`copy.deepcopy` is not enough. It shares the cells of a data frame and the list behind
`items.append`, and it fails as a whole if one part, such as a lock, cannot be copied.
"""

import copyreg
import random
from collections.abc import Iterable, Iterator
from copy import deepcopy
from pathlib import Path
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

T = TypeVar("T")
# By id, each part of a value with its copy. Holding the part keeps its id unique.
Copies = dict[int, tuple[Any, Any]]

_IMMUTABLE = frozenset(
    {NoneType, bool, int, float, str, bytes, FunctionType, type(pd.NA), pd.Timestamp}
    | {np.bool_, np.int64, np.float32, np.float64, np.str_, type(Path())}
)
_GLOBAL_GENERATORS = random.random.__self__, np.random.random.__self__  # type: ignore[attr-defined]


def private_copy(value: T) -> T:
    """Copy all that can change.

    A part that cannot be copied, such as a lock or an open file, stays shared, and so
    does a frozen estimator.
    """
    array: Any = value
    if type(array) is np.ndarray and not array.dtype.hasobject:  # the usual case
        return cast(T, array.copy(order="K"))
    return _copy(value, {})


def _copy(value: Any, copies: Copies) -> Any:
    if type(value) in _IMMUTABLE:
        return value
    if id(value) not in copies:
        try:
            twin = value if _stays_shared(value) else _new_copy(value, copies)
        except MemoryError:
            raise
        except Exception:  # whatever a class raises to refuse being copied
            twin = value
        copies[id(value)] = value, twin
    return copies[id(value)][1]


def _stays_shared(value: object) -> bool:
    kind = type(value)
    if isinstance(value, dict):  # a model may keep its caller's globals
        return "__builtins__" in value
    if kind in (MethodType, BuiltinMethodType):  # copies would repeat the same draws
        return any(value.__self__ is rng for rng in _GLOBAL_GENERATORS)  # type: ignore[attr-defined]
    # A copy would close a resource that the original still uses.
    has_resource = hasattr(kind, "__del__") and not hasattr(kind, "__deepcopy__")
    return has_resource or issubclass(kind, type | ModuleType | FrozenEstimator)


def _new_copy(value: Any, copies: Copies) -> Any:
    kind = type(value)
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy(order="K")
    if kind in (list, tuple, dict) and _are_immutable(
        [*value, *value.values()] if kind is dict else value
    ):
        return kind(value)
    if kind is tuple:
        return tuple([_copy(item, copies) for item in value])
    if kind is MethodType:
        return MethodType(value.__func__, _copy(value.__self__, copies))
    if isinstance(value, pd.DataFrame | pd.Series):
        return detach(value.copy())
    if hasattr(kind, "__deepcopy__") and kind is not np.ndarray:
        return deepcopy(value)
    if _is_flat_record(value):
        twin = object.__new__(kind)  # faster, and it runs none of the class's code
        vars(twin).update(vars(value))
        return twin
    recipe = pickle_recipe(value)
    return value if isinstance(recipe, str) else _rebuild(value, recipe, copies)


def _are_immutable(values: Iterable[Any]) -> bool:
    return _IMMUTABLE.issuperset(map(type, values))


def _is_flat_record(value: object) -> bool:
    """Tell whether an object is nothing but attributes, all of them immutable."""
    special = {"__slots__", "__new__", "__reduce__", "__reduce_ex__"}
    return (
        all(special.isdisjoint(vars(base)) for base in type(value).__mro__[:-1])
        and hasattr(value, "__dict__")
        and _are_immutable(vars(value).values())
    )


def pickle_recipe(value: Any) -> str | list[Any]:
    """Return what `__reduce__` says a value is made of, or the name of a singleton."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _rebuild(value: Any, recipe: list[Any], copies: Copies) -> Any:
    """Follow a recipe as unpickling does, with copies of its ingredients."""
    create, arguments = recipe[:2]
    state, items, entries = [*recipe[2:], None, None, None][:3]
    twin = create(*_copy(arguments, copies))
    if twin is value:
        return value
    copies[id(value)] = value, twin  # its parts may refer back to it
    state = _copy(state, copies)
    if state is not None and hasattr(type(twin), "__setstate__"):
        twin.__setstate__(state)
    elif state is not None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        if attributes:
            vars(twin).update(attributes)
        for name, slot in slots.items():
            setattr(twin, name, slot)
    for item in items or ():
        twin.append(_copy(item, copies))
    for key, item in entries or ():
        twin[_copy(key, copies)] = _copy(item, copies)
    return twin


def _parts_and_copies(value: object) -> Iterable[tuple[Any, Any]]:
    copies: Copies = {}
    _copy(value, copies)
    return copies.values()


def survives_deepcopy(value: object) -> bool:
    """Tell whether a deep copy would share something that `private_copy` does not."""
    return any(
        isinstance(part, pd.DataFrame | pd.Series | BuiltinMethodType)
        for part, twin in _parts_and_copies(value)
        if twin is not part
    )


def shared_with_arrays(value: object) -> list[str]:
    """Name the classes of parts that `__del__` keeps shared, and that hold arrays."""
    return [
        type(part).__name__
        for part, _ in _parts_and_copies(value)
        if hasattr(type(part), "__del__") and _stays_shared(part)
        if any(
            type(inner) is np.ndarray
            for inner, _ in _parts_and_copies(getattr(part, "__dict__", None))
        )
    ]


def own_cells(array: np.ndarray) -> np.ndarray:
    """Return a new array as it is, unless its cells are objects that can change."""
    if not array.dtype.hasobject or _are_immutable(array.flat):
        return array
    return private_copy(array)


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

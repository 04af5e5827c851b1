"""Everything that a function, a class or a module can read, by name."""

import dis
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import product
from operator import attrgetter
from types import CodeType, FunctionType, ModuleType
from typing import Any

import pandas as pd

from .libraries import release

Definition = FunctionType | type | ModuleType

# What Python keeps there for itself, and differs from process to process.
_BOOKKEEPING = frozenset(
    {"_abc_impl", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"}
    | {"__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"}
    | {"__warningregistry__"}
)
_FINDS_ANY_NAME = frozenset({"globals", "eval", "exec", "__import__"})
# Functions of patsy, formulaic and numexpr, which look into their caller's globals.
_EVALUATES = frozenset({"dmatrix", "dmatrices", "model_matrix", "evaluate"})
_IMMUTABLE_TYPE = 1 << 8


def contents(definition: Definition) -> dict[str, object]:
    if isinstance(definition, FunctionType):
        return _of_function(definition)
    members = {
        name: value
        for name, value in sorted(vars(definition).items())
        if name not in _BOOKKEEPING and (name != "__annotations__" or value)
    }
    if isinstance(definition, ModuleType):
        found = release(definition.__name__)
        return {"release": found} if found else members
    if found := _release_if_importable(definition):
        # Its release does not cover what the user may have set on it.
        members = {n: v for n, v in members.items() if _may_be_the_users(n, v)}
    return members | {"type": (found, type(definition), definition.__bases__)}


def _release_if_importable(definition: FunctionType | type) -> str | None:
    with suppress(AttributeError, KeyError):
        module = sys.modules[definition.__module__]
        is_fixed = getattr(definition, "__flags__", 0) & _IMMUTABLE_TYPE
        if is_fixed or attrgetter(definition.__qualname__)(module) is definition:
            return release(definition.__module__)
    return None


def _may_be_the_users(name: str, value: object) -> bool:
    value = getattr(value, "fget", None) or getattr(value, "__func__", value)
    if isinstance(value, FunctionType):
        return release(value.__globals__.get("__name__")) is None
    return name[0] != "_" and isinstance(value, int | float | str | tuple | dict | list)


def _of_function(function: FunctionType) -> dict[str, object]:
    code, scope = function.__code__, function.__globals__
    library = release(scope.get("__name__"))
    if library and _release_if_importable(function):
        return {"release": (library, function.__module__, function.__qualname__)}
    found: dict[str, object] = {}
    if not library:
        found |= _named_by(code, scope)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found | {
        "its code": (library, code, function.__annotations__),
        "its defaults": (function.__defaults__, function.__kwdefaults__),
        "its attributes": vars(function),
    }


def _named_by(code: CodeType, scope: dict[str, Any]) -> dict[str, object]:
    """Return the globals and imports that code names."""
    found: dict[str, object] = {}
    steps = _instructions(code)
    for i, (operation, name) in enumerate(steps):
        if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope:
            found[name] = scope[name]
        elif operation == "LOAD_GLOBAL" and name in _FINDS_ANY_NAME:
            raise TypeError(f"with {name}() it could read anything")
        elif operation == "IMPORT_NAME":
            level, members = steps[i - 2][1], steps[i - 1][1]
            with suppress(ImportError):
                found[f"import {i}"] = __import__(name, scope, None, members, level)
    texts = [text for _, text in (*steps, *found.items()) if isinstance(text, str)]
    if "import_module" in texts or {"sys", "modules"} <= set(texts):
        raise TypeError("it could read any module")
    for name, table in product(sorted(set(texts)), (pd.DataFrame, pd.Series)):
        added = getattr(table, name, None)  # such as a registered accessor
        if isinstance(added, FunctionType | type) and not release(added.__module__):
            found[f"{table.__name__}.{name}"] = added
    return found


def named_in_texts(definition: Definition, texts: Iterable[str]) -> dict[str, object]:
    """Return the globals that a function could reach by evaluating any of these texts.

    A query looks up "@name". A formula, or an expression, looks up any name.
    """
    if not isinstance(definition, FunctionType):
        return {}
    scope = definition.__globals__
    if release(scope.get("__name__")):
        return {}
    used = {name for _, name in _instructions(definition.__code__) if type(name) is str}
    has_pandas = any(scope.get(name) is pd for name in used) or "pandas" in used
    evaluates = bool(used & _EVALUATES) or ("eval" in used and has_pandas)
    names = {
        name
        for text in texts
        for name in re.findall(r"\w+" if evaluates or "~" in text else r"@(\w+)", text)
    }
    return {name: scope[name] for name in sorted(names & scope.keys())}


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    return [
        (step.opname, step.argval)
        for part in _with_inner(code)
        for step in dis.get_instructions(part)
        if step.opname != "EXTENDED_ARG"
    ]


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)

"""Everything that a function, a class or a module can read, by name.

What compiled code does is asked of cloudpickle and of the standard library, which keep
up with each Python release. Nothing here knows an instruction.
"""

import inspect
import pickle
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import product
from modulefinder import ModuleFinder
from operator import attrgetter
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import pandas as pd

from .libraries import release

Definition = FunctionType | type | ModuleType

# Attributes that Python keeps for itself, and that differ from process to process.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(dict|weakref|slotnames|firstlineno|builtins|cached|file|loader|path"
    r"|spec|warningregistry|annotat\w+)__"
)
_FINDS_ANY_NAME = frozenset({"globals", "eval", "exec", "__import__"})
# Functions of patsy, formulaic and numexpr, which look into their caller's globals.
_EVALUATES = frozenset({"dmatrix", "dmatrices", "model_matrix", "evaluate"})
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C


def contents(definition: Definition) -> dict[str, object]:
    """Return the values that a definition depends on; for a library, its release."""
    if isinstance(definition, FunctionType):
        return _function_contents(definition)
    members = {
        name: value
        for name, value in sorted(vars(definition).items())
        if not _BOOKKEEPING.fullmatch(name)
    }
    if isinstance(definition, ModuleType):
        library = release(definition.__name__)
        return {"release": library} if library else members | _annotations(definition)
    if library := _release_if_importable(definition):
        # Its release does not cover what the user may have set on it.
        members = {n: v for n, v in members.items() if _may_be_set_by_user(n, v)}
    else:
        members |= _annotations(definition)
    return members | {"type": (library, type(definition), definition.__bases__)}


def _annotations(definition: Definition) -> dict[str, object]:
    try:
        return {"its annotations": inspect.get_annotations(definition)}
    except Exception:  # they cannot be evaluated, so no code can read them
        return {}


def _release_if_importable(definition: FunctionType | type) -> str | None:
    """Return the release of the library that has this very object under its name."""
    with suppress(AttributeError, KeyError):
        module = sys.modules[definition.__module__]
        is_fixed = getattr(definition, "__flags__", 0) & _IMMUTABLE_TYPE
        if is_fixed or attrgetter(definition.__qualname__)(module) is definition:
            return release(definition.__module__)
    return None


def _may_be_set_by_user(name: str, value: object) -> bool:
    value = getattr(value, "fget", None) or getattr(value, "__func__", value)
    if isinstance(value, FunctionType):
        return release(value.__globals__.get("__name__")) is None
    return name[0] != "_" and isinstance(value, int | float | str | tuple | dict | list)


def _function_contents(function: FunctionType) -> dict[str, object]:
    code, scope = function.__code__, function.__globals__
    library = release(scope.get("__name__"))
    if library and _release_if_importable(function):
        return {"release": (library, function.__module__, function.__qualname__)}
    found = {} if library else _named_by(code, scope) | _annotations(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found | {
        "its code": (library, code),
        "its defaults": (function.__defaults__, function.__kwdefaults__),
        "its attributes": vars(function),
    }


def _named_by(code: CodeType, scope: dict[str, Any]) -> dict[str, object]:
    """Return the globals, imports and additions to pandas that code names."""
    names = _global_names(code)
    if unbounded := _FINDS_ANY_NAME & (names - scope.keys()):
        raise TypeError(f"with {min(unbounded)}() it could read anything")
    found = {name: scope[name] for name in sorted(names & scope.keys())}
    for i, (level, members, module) in enumerate(_imports(code)):
        with suppress(ImportError):
            found[f"import {i}"] = __import__(module, scope, None, members, level)
    words = _words(code) | {text for text in found.values() if isinstance(text, str)}
    if "import_module" in words or {"sys", "modules"} <= words:
        raise TypeError("it could read any module")
    for name, table in product(sorted(words), (pd.DataFrame, pd.Series)):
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
    used = _words(definition.__code__)
    has_pandas = any(scope.get(name) is pd for name in used) or "pandas" in used
    evaluates = bool(used & _EVALUATES) or ("eval" in used and has_pandas)
    names = {
        name
        for text in texts
        for name in re.findall(r"\w+" if evaluates or "~" in text else r"@(\w+)", text)
    }
    return {name: scope[name] for name in sorted(names & scope.keys())}


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> frozenset[str]:
    """Tell globals from attributes: a pickled function takes along only the former."""
    scope = dict.fromkeys(_words(code), "") | {"__name__": "__main__"}
    cells = tuple(CellType() for _ in code.co_freevars)
    probe = pickle.loads(cloudpickle.dumps(FunctionType(code, scope, closure=cells)))
    names = _words(code) & probe.__globals__.keys()
    # cloudpickle overlooks the body of a class that is defined inside the function.
    bodies = [c for c in _with_nested(code) if not c.co_flags & inspect.CO_OPTIMIZED]
    return frozenset(names).union(*(body.co_names for body in bodies))


@lru_cache(maxsize=1024)
def _imports(code: CodeType) -> list[tuple[Any, ...]]:
    """Return the level, the imported names and the module of each import statement."""
    return [
        (0, *arguments)[-3:]  # an absolute import comes without its level
        for part in _with_nested(code)
        for statement, arguments in ModuleFinder().scan_opcodes(part)
        if statement != "store"
    ]


def _words(code: CodeType) -> set[str]:
    """Return every name and every piece of text in code."""
    return {
        word
        for part in _with_nested(code)
        for word in part.co_names + part.co_varnames + part.co_freevars + part.co_consts
        if isinstance(word, str)
    }


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)

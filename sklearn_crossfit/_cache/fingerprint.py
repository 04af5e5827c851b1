"""A hash of what objects hold, which is the same in every process.

Installed libraries go by name and version. The user's own functions and classes go
by their code and by the values that this code reads.
"""

import contextlib
import hashlib
import inspect
import io
import pickle
import site
import sys
import sysconfig
import threading
from functools import cache, cached_property
from importlib import metadata
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .._data.containers import frame_content
from .._version import __version__
from .bytecode import Uses, uses_of

_OWN_PACKAGE = __name__.partition(".")[0]
_CLASS_BOOKKEEPING = frozenset(
    {"_abc_impl", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"}
    | {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__doc__"}
    | {"__module__", "__static_attributes__", "__abstractmethods__", "__slots__"}
)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_PLAIN = frozenset({str, int, float, bool, bytes, tuple, list, dict, type(None)})


def fingerprint(value: Any) -> tuple[str, list[Any]]:
    """Return a value's hash, and the classes and functions that it covers, in order.

    Raises whatever pickling the value would raise.
    """
    versions = [_version(name) for name in ("sklearn", "numpy", "scipy", _OWN_PACKAGE)]
    described: dict[int, Any] = {}
    key = _digest((versions, sys.version_info[:2], value), described)
    return key, [definition for definition, _ in described.values()]


def _digest(value: Any, described: dict[int, Any]) -> str:
    stream = io.BytesIO()
    _ContentPickler(stream, described).dump(value)
    return hashlib.sha256(stream.getbuffer()).hexdigest()


class _ContentPickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, described: dict[int, Any]) -> None:
        super().__init__(stream, protocol=4)
        self.fast = True  # no memo, so that equal and identical objects hash alike
        self.described = described

    def persistent_id(self, value: Any) -> str | None:
        if type(value) in _PLAIN:
            return None
        if isinstance(value, FunctionType | type | ModuleType):
            return self._named(value)
        content = _content(value)
        return None if content is None else _digest(content, self.described)

    def _named(self, value: Any) -> str:
        if id(value) not in self.described:
            name = getattr(value, "__qualname__", value.__name__)
            self.described[id(value)] = value, name  # met again if it is recursive
            self.described[id(value)] = value, _digest(_define(value), self.described)
        return str(self.described[id(value)][1])


def _content(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        if value.dtype.hasobject:
            return value.shape, value.tolist()
        data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
        return str(value.dtype), value.shape, hashlib.sha256(data.data).digest()
    if isinstance(value, set | frozenset):
        return "set", sorted(_digest(item, {}) for item in value)
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars
        return value.co_code, value.co_consts, value.co_exceptiontable, names
    if isinstance(value, _LOCKS):
        return ("lock",)
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, cached_property):
        return (value.func,)
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if inspect.ismemberdescriptor(value):
        return (value.__name__,)
    if callable(value) and hasattr(value, "cache_info"):
        return (value.__wrapped__,)
    return frame_content(value)


@cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "purelib", "platlib")]
    return (*folders, *site.getsitepackages(), site.getusersitepackages())


def _is_library(module_name: str | None) -> bool:
    package = (module_name or "__main__").partition(".")[0]
    if package == _OWN_PACKAGE or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return package != "__main__" and file.startswith(_library_folders())


@cache
def _version(package: str) -> str:
    if package == _OWN_PACKAGE:
        return __version__
    if package in sys.stdlib_module_names:
        return ""
    version = getattr(sys.modules.get(package), "__version__", None)
    if version is not None:
        return str(version)
    owners = metadata.packages_distributions().get(package, [])
    return str([metadata.version(owner) for owner in owners])


def _define(value: Any) -> Any:
    is_module = isinstance(value, ModuleType)
    module = value.__name__ if is_module else value.__module__
    name = "" if is_module else value.__qualname__
    wraps = isinstance(value, FunctionType) and value.__closure__
    if _is_library(module) and "<" not in name and not wraps:
        return module, name, _version(module.partition(".")[0])
    if is_module:
        return sorted(item for item in vars(value).items() if item[0][:2] != "__")
    return _define_class(value) if isinstance(value, type) else _define_function(value)


def _define_function(function: FunctionType) -> Any:
    code, scope = function.__code__, function.__globals__
    uses = uses_of(code)
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    values = {name: cell.cell_contents for name, cell in cells}
    imported: list[Any] = []
    if _is_library(scope.get("__name__")):
        imported.append(_version(scope["__name__"].partition(".")[0]))
    else:
        values = _named_in(scope, uses) | values
        for name, members, level in uses.imports:
            with contextlib.suppress(ImportError):
                imported.append(__import__(name, scope, None, members, level))
    defaults = function.__defaults__, function.__kwdefaults__
    return code, defaults, _inputs(values, uses, ()), imported, vars(function)


def _named_in(scope: dict[str, Any], uses: Uses) -> dict[str, Any]:
    return {
        name: scope[name] for name in sorted((uses.read | uses.written) & scope.keys())
    }


def _inputs(values: dict[str, Any], uses: Uses, within: tuple[Any, ...]) -> Any:
    """Drop logs, and reduce the user's modules to the members that the code names."""
    inputs = {}
    for name, value in values.items():
        is_own_module = isinstance(value, ModuleType) and not _is_library(
            value.__name__
        )
        if is_own_module and name not in uses.passed_on:
            if value not in within:
                members = _named_in(vars(value), uses)
                inputs[name] = _inputs(members, uses, (*within, value))
        elif not _is_log(value, name in uses.written - uses.read):
            inputs[name] = value
    return inputs


def _define_class(cls: type) -> Any:
    members = {k: v for k, v in vars(cls).items() if k not in _CLASS_BOOKKEEPING}
    uses = [
        uses_of(v.__code__) for v in members.values() if isinstance(v, FunctionType)
    ]
    logs = {n for u in uses for n in u.written} - {n for u in uses for n in u.read}
    kept = sorted(n for n, v in members.items() if not _is_log(v, n in logs))
    return cls.__qualname__, cls.__bases__, [(name, members[name]) for name in kept]


def _is_log(value: Any, is_only_written: bool) -> bool:
    return is_only_written and isinstance(value, int | float | list | dict | set)

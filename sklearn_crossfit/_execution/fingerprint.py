"""A hash of what objects hold, which is the same in every process.

Installed libraries go by name and version. The user's own functions and classes go
by their code and by the values that this code reads.
"""

import dis
import hashlib
import inspect
import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from functools import cache, cached_property, lru_cache
from importlib import metadata
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .._data.containers import frame_content
from .._version import __version__

_OWN_PACKAGE = __name__.partition(".")[0]
_MUTATORS = frozenset({"append", "add", "extend", "update", "put"})
_CLASS_BOOKKEEPING = frozenset(
    {"_abc_impl", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"}
    | {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__doc__"}
    | {"__module__", "__static_attributes__", "__abstractmethods__", "__slots__"}
)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_PLAIN = frozenset({str, int, float, bool, bytes, tuple, list, dict, type(None)})


def fingerprint(value: Any) -> str:
    """Hash a value. Raises whatever pickling it would raise."""
    versions = [_version(name) for name in ("sklearn", "numpy", "scipy", _OWN_PACKAGE)]
    return _digest((versions, sys.version_info[:2], value), {})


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
    if isinstance(value, FunctionType):
        return _define_function(value)
    return _define_class(value) if isinstance(value, type) else module


def _define_function(function: FunctionType) -> Any:
    code = function.__code__
    read, written = _uses(code)
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    values = {name: cell.cell_contents for name, cell in cells}
    home = function.__globals__.get("__name__")
    if _is_library(home):
        values["library version"] = _version(str(home).partition(".")[0])
    else:
        known = function.__globals__
        values = {n: known[n] for n in sorted(read | written) if n in known} | values
    values = {n: v for n, v in values.items() if not _is_log(v, n in written - read)}
    modules = [v for v in values.values() if isinstance(v, ModuleType)]
    # Modules that the function imports in its body.
    modules += [sys.modules[name] for name in sorted(read) if name in sys.modules]
    members = [_members_read(module, read, set()) for module in modules]
    defaults = function.__defaults__, function.__kwdefaults__
    return code, defaults, values, members, vars(function)


def _members_read(module: ModuleType, read: frozenset[str], seen: set[str]) -> Any:
    if _is_library(module.__name__) or module.__name__ in seen:
        return None
    seen.add(module.__name__)
    members = {name: vars(module)[name] for name in sorted(read & vars(module).keys())}
    return [
        (name, _members_read(v, read, seen) if isinstance(v, ModuleType) else v)
        for name, v in members.items()
    ]


def _define_class(cls: type) -> Any:
    members = {k: v for k, v in vars(cls).items() if k not in _CLASS_BOOKKEEPING}
    uses = [_uses(v.__code__) for v in members.values() if isinstance(v, FunctionType)]
    read = {name for names, _ in uses for name in names}
    written = {name for _, names in uses for name in names}
    kept = sorted(n for n, v in members.items() if not _is_log(v, n in written - read))
    return cls.__qualname__, cls.__bases__, [(name, members[name]) for name in kept]


def _is_log(value: Any, is_only_written: bool) -> bool:
    return is_only_written and isinstance(value, int | float | list | dict | set)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@lru_cache(maxsize=1024)
def _uses(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the names that code reads, and those that it adds to.

    A counter or a log, as in `calls += 1` or `log.append(x)`, changes with every fit
    but cannot change one, unless it is also read elsewhere.
    """
    read, written = set[str](), set[str]()
    for part in _nested(code):
        steps = list(dis.get_instructions(part))
        spans = [step.positions or dis.Positions() for step in steps]
        targets = {
            # An item is stored into what is loaded where its expression starts.
            span[::2] if step.opname == "STORE_SUBSCR" else span
            for step, span in zip(steps, spans, strict=True)
            if step.opname.startswith("STORE") and span.col_offset is not None
        }
        for i, (step, span) in enumerate(zip(steps[:-1], spans, strict=False)):
            names_something = step.opcode in dis.hasname or step.opcode in dis.hasfree
            if names_something and step.opname.startswith(("LOAD", "IMPORT")):
                following = steps[i + 1]
                is_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                mutated = is_attribute and following.argval in _MUTATORS
                discarded = mutated and _result_is_dropped(steps[i:], spans[i:])
                stored = span in targets or span[::2] in targets
                (written if discarded or stored else read).add(step.argval)
    return frozenset(read), frozenset(written)


def _result_is_dropped(steps: list[dis.Instruction], spans: list[Any]) -> bool:
    """Tell whether the call that starts here is a statement of its own."""
    for i, step in enumerate(steps[:-1]):
        if step.opname.startswith("CALL") and spans[i][::2] == spans[0][::2]:
            return steps[i + 1].opname == "POP_TOP"
    return False

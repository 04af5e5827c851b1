"""Pickles that refer back to the user's own classes and functions.

cloudpickle stores what a notebook defines by value, and loading such a class overwrites
the live one's methods with copies whose globals no longer follow the notebook's. So a
model is stored with only the position of each definition that its reader already has.
"""

import io
import pickle
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
from scipy import special

Definitions = Sequence[Any]


def _definition(position: int) -> Any:
    """Stand for a known definition in a pickle; `_Reader` replaces this function."""
    raise pickle.UnpicklingError("This pickle must be read with its definitions.")


class _Writer(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, known: Definitions, **options: Any) -> None:
        super().__init__(stream, protocol=5, **options)
        self.positions = {id(value): i for i, value in enumerate(known)}
        self.met: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.positions:
            return _definition, (self.positions[id(value)],)
        if isinstance(value, np.ufunc) and vars(special).get(value.__name__) is value:
            # These name no module, so pickle would pick the script that imported them.
            return getattr, (special, value.__name__)
        if isinstance(value, type | FunctionType) and value is not _definition:
            self.met.append(value)
        try:
            return super().reducer_override(value)
        except Exception:  # a function's annotations may be for a type checker alone
            if not isinstance(value, FunctionType):
                raise
            return super().reducer_override(_without_annotations(value))


def _without_annotations(function: FunctionType) -> FunctionType:
    code, scope = function.__code__, function.__globals__
    twin = FunctionType(code, scope, None, function.__defaults__, function.__closure__)
    for name in "name", "qualname", "module", "doc", "kwdefaults", "dict":
        setattr(twin, f"__{name}__", getattr(function, f"__{name}__"))
    return twin


class _Reader(pickle.Unpickler):
    known: Definitions

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _definition.__name__):
            return self.known.__getitem__
        return super().find_class(module, name)


def dumps(value: Any, known: Definitions) -> bytes:
    """Pickle a value for a reader that has the `known` definitions."""
    stream = io.BytesIO()
    _Writer(stream, known).dump(value)
    return stream.getvalue()


def loads(content: bytes | memoryview, known: Definitions) -> Any:
    reader = _Reader(io.BytesIO(content))
    reader.known = known
    return reader.load()


def export(
    value: Any, buffer_callback: Callable[[Any], None] | None = None
) -> tuple[bytes, Definitions]:
    """Pickle a value for another process, and list the definitions that it holds."""
    stream = io.BytesIO()
    writer = _Writer(stream, (), buffer_callback=buffer_callback)
    writer.dump(value)
    known = list(writer.met)
    writer.dump(known)
    return stream.getvalue(), known


def receive(
    content: bytes | memoryview, buffers: Iterable[Any] = ()
) -> tuple[Any, Definitions]:
    """Return an exported value, and this process's copies of its definitions."""
    reader = pickle.Unpickler(io.BytesIO(content), buffers=buffers)
    return reader.load(), reader.load()

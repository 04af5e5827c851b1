"""Seeds that are the same in every process and batch."""

import dis
import hashlib
from collections.abc import Iterable
from functools import partial
from types import FunctionType
from typing import Any

from ..spec.signatures import is_ours


def derive_seed(*sources: Any) -> int:
    digest = hashlib.blake2b(repr(sources).encode(), digest_size=4).digest()
    return int.from_bytes(digest) >> 1


def _plain(values: Iterable[Any]) -> list[Any]:
    return [value for value in values if type(value) in (bool, int, float, str)]


def response_label(response: Any) -> str:
    """Describe a response, so that different ones get different seeds."""
    if not callable(response):
        return str(response)
    if isinstance(response, partial):
        label = response_label(response.func)
        # An estimator's options, such as `clip`, should not reshuffle its learners.
        if is_ours(response):
            return label
        return repr((label, _plain([*response.args, *response.keywords.values()])))
    name = str(getattr(response, "__qualname__", type(response).__qualname__))
    if not isinstance(response, FunctionType) or "<" not in name:
        return name
    # Lambdas and the products of one factory share a name.
    code = response.__code__
    steps = list(dis.get_instructions(code))
    operators = [s.argrepr for s in steps if s.opname == "BINARY_OP"]
    operators += [s.argval for s in steps if s.opname == "COMPARE_OP"]
    counters = {s.argval for s in steps if s.opname == "STORE_DEREF"}
    cells = zip(code.co_freevars, response.__closure__ or (), strict=True)
    captured = [cell.cell_contents for free, cell in cells if free not in counters]
    values = _plain([*code.co_consts, *captured, *(response.__defaults__ or ())])
    return repr((name, code.co_varnames, code.co_names, operators, values))

"""Which outside names a function's code depends on."""

import dis
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_MUTATORS = frozenset({"append", "add", "extend", "update", "put"})


class Uses(NamedTuple):
    read: set[str]
    # Added to, as in `calls += 1` or `log.append(x)`. Such a counter or log changes
    # with every fit but cannot change one, unless it is also read.
    written: set[str]
    passed_on: set[str]  # read whole, and not just for one attribute
    imports: list[tuple[str, Any, int]]  # name, from-list and level


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@lru_cache(maxsize=1024)
def uses_of(code: CodeType) -> Uses:
    uses = Uses(set(), set(), set(), [])
    for part in _nested(code):
        steps = [s for s in dis.get_instructions(part) if s.opname != "EXTENDED_ARG"]
        spans = [step.positions or dis.Positions() for step in steps]
        targets = {
            # An item is stored into what is loaded where its expression starts.
            span[::2] if step.opname == "STORE_SUBSCR" else span
            for step, span in zip(steps, spans, strict=True)
            if step.opname.startswith("STORE") and span.col_offset is not None
        }
        for i, (step, span) in enumerate(zip(steps[:-1], spans, strict=False)):
            if step.opname == "IMPORT_NAME":
                uses.imports.append(
                    (step.argval, steps[i - 1].argval, steps[i - 2].argval)
                )
            is_name = step.opcode in dis.hasname or step.opcode in dis.hasfree
            if not (is_name and step.opname.startswith("LOAD")):
                continue
            following = steps[i + 1]
            has_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            mutated = has_attribute and following.argval in _MUTATORS
            discarded = mutated and _result_is_dropped(steps[i:], spans[i:])
            stored = span in targets or span[::2] in targets
            (uses.written if discarded or stored else uses.read).add(step.argval)
            if not has_attribute:
                uses.passed_on.add(step.argval)
    return uses


def _result_is_dropped(steps: list[dis.Instruction], spans: list[Any]) -> bool:
    """Tell whether the call that starts here is a statement of its own."""
    for i, step in enumerate(steps[:-1]):
        if step.opname.startswith("CALL") and spans[i][::2] == spans[0][::2]:
            return steps[i + 1].opname == "POP_TOP"
    return False

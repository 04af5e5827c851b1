"""Timing contenders in turn, so that a drifting machine affects all alike."""

import gc
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import wraps
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

Times = dict[str, list[float]]


def interleaved(
    contenders: Mapping[str, Callable[[Any], Any]], inputs: Sequence[Any], rounds: int
) -> Times:
    """Return each contender's seconds for all inputs, once per round."""
    names = list(contenders)
    times: Times = {name: [0.0] * rounds for name in names}
    for number in range(rounds):
        for turn, given in enumerate(inputs, start=number):
            first = turn % len(names)
            for name in names[first:] + names[:first]:
                if len(inputs) == 1:
                    gc.collect()
                start = perf_counter()
                contenders[name](given)
                times[name][number] += perf_counter() - start
    return times


def report(title: str, times: Times) -> None:
    """Print each contender as a multiple of the first: the median round, and range."""
    baseline = next(iter(times.values()))
    print(f"\n{title}")
    for name, seconds in times.items():
        ratios = [own / base for own, base in zip(seconds, baseline, strict=True)]
        print(
            f"  {name:<36}{median(seconds):8.3f} s {median(ratios):6.2f} x"
            f"  ({min(ratios):.2f} to {max(ratios):.2f})",
            flush=True,
        )


def share_outside(
    work: Callable[[], Any], methods: Sequence[tuple[type, str]]
) -> float:
    """Return the share of a serial run spent outside methods that never nest."""
    inside: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*args: Any, **kwargs: Any) -> Any:
            start = perf_counter()
            result = method(*args, **kwargs)
            inside.append(perf_counter() - start)
            return result

        return call

    with ExitStack() as patches:
        for owner, name in methods:
            patches.enter_context(
                patch.object(owner, name, timed(getattr(owner, name)))
            )
        start = perf_counter()
        work()
        return 1 - sum(inside) / (perf_counter() - start)

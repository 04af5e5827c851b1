"""Timing contenders in turn, so that a drifting machine affects all alike."""

import argparse
import gc
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from time import perf_counter, process_time
from typing import Any

Times = dict[str, list[float]]

_TURN = 20


def add_timing_options(parser: argparse.ArgumentParser) -> None:
    """Add `rounds` and `clock`, the last two arguments of `interleaved`."""
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--cpu",
        dest="clock",
        action="store_const",
        const=process_time,
        default=perf_counter,
        help="compare CPU time, as on a busy machine; leaves out runs with workers",
    )


def interleaved(
    contenders: Mapping[str, Callable[[Any], Any]],
    inputs: Sequence[Any],
    rounds: int,
    clock: Callable[[], float] = perf_counter,
) -> Times:
    """Return each contender's seconds for all inputs, once per round.

    A turn is a run of inputs, as in a real loop: to switch after each small one would
    time how the contenders empty each other's processor caches.
    """
    turns = [inputs[i : i + _TURN] for i in range(0, len(inputs), _TURN)]
    names = list(contenders)
    times: Times = {name: [0.0] * rounds for name in names}
    for number in range(rounds):
        for turn, given in enumerate(turns, start=number):
            first = turn % len(names)
            for name in names[first:] + names[:first]:
                if len(inputs) == 1:
                    gc.collect()
                start = clock()
                for one in given:
                    contenders[name](one)
                times[name][number] += clock() - start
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

"""The limits on a schedule, checked by counting before anything is built."""

from math import comb

from ..spec.settings import MAX_REPEATS
from .allocation import instance_counts, nesting_depths, sharing_sets, window_widths
from .graph import Graph
from .layout import Scheme

MAX_FOLDS = 5_000
MAX_FITS = 100_000  # per repetition
MAX_FITS_TIMES_FOLDS = 100_000_000  # running a fit lists its folds
MAX_REPEATS_TIMES_ROWS = 500_000_000  # each keeps its labels and predictions

# An upper bound ignores sharing between panels, so near the limit only the plan
# itself can tell.
_BOUND_SLACK = 2


def check_fold_count(n_folds: int) -> None:
    if n_folds > MAX_FOLDS:
        count = f"{n_folds:,}" if n_folds < 10**12 else "over a trillion"
        raise ValueError(
            f"n_folds or cv asks for {count} folds, and the limit is {MAX_FOLDS:,}. "
            "Use n_folds=5 or 10, or a splitter such as KFold or GroupKFold."
        )


def check_repeat_count(n_repeats: int, n_rows: int) -> None:
    most = max(1, min(MAX_REPEATS, MAX_REPEATS_TIMES_ROWS // max(n_rows, 1)))
    if n_repeats > most:
        rows = f" for {n_rows:,} rows" if most < MAX_REPEATS else ""
        raise ValueError(
            f"n_repeats or cv asks for {n_repeats:,} repetitions, and the limit{rows} "
            f"is {most:,}. Lower n_repeats."
        )


def check_pair_count(n_pairs: int, n_rows: int) -> None:
    """Outside a partition, each pair keeps a mask of its training rows."""
    if n_pairs * n_rows > MAX_REPEATS_TIMES_ROWS:
        raise ValueError(
            f"With {n_rows:,} rows, the limit is {MAX_REPEATS_TIMES_ROWS // n_rows:,} "
            "(train, test) pairs that are no partition. Use fewer folds or repetitions."
        )


def too_many_fits(
    graph: Graph, n_folds: int, count: str, limit: int = MAX_FITS
) -> ValueError:
    cure = "Lower n_folds"
    if graph.overlaps and graph.nested:
        cure += ", shorten the chains, or use fold_allocation='disjoint'"
    elif graph.copies_per_path:
        cure += ", or use fold_allocation='disjoint'"
    return ValueError(
        f"With n_folds={n_folds:,} this plan needs {count} fits per repetition, and "
        f"the limit is {limit:,}. {cure}."
    )


def check_plan_size(graph: Graph, scheme: Scheme) -> None:
    count, is_exact = _count_fits(graph, scheme)
    n_folds = scheme.n_folds
    # Frozen instances are never fitted, but every panel has to walk through them.
    n_walked = n_folds * sum(instance_counts(graph).values())
    if n_walked > max(count, MAX_FITS * _BOUND_SLACK):
        count, is_exact = n_walked, False
    limit = MAX_FITS
    if count <= limit * _BOUND_SLACK:
        check_fold_count(n_folds)
        limit = min(limit, MAX_FITS_TIMES_FOLDS // n_folds)
    if count > limit * (1 if is_exact else _BOUND_SLACK):
        described = f"{'' if is_exact else 'up to '}{count:,}"
        raise too_many_fits(graph, n_folds, described, limit)


def _count_fits(graph: Graph, scheme: Scheme) -> tuple[int, bool]:
    """Return the number of fits or an upper bound on it, and which of the two."""
    names, n_folds = [node.name for node in graph.trained], scheme.n_folds
    counts, widths = instance_counts(graph), window_widths(graph, scheme.size)
    distinct = len({node.fit_kind for node in graph.trained}) == len(names)
    sets = sharing_sets(graph)
    once_each = all(counts[name] == 1 for name in names)
    if sets == [set(names)] and once_each and len({widths[n] for n in names}) == 1:
        depths, width = nesting_depths(graph, sets[0]), widths[names[0]]
        sizes = [width - depth for name in names for depth in depths[name]]
        if scheme.n_blocks:  # panels have no block in common
            return n_folds * sum(comb(width, n) for n in sizes), distinct
        return sum(_subsets_of_windows(n_folds, width, n) for n in sizes), distinct
    is_exact = distinct and once_each and scheme.size not in widths.values()
    for sharing in sets:
        for name, copies in _copies_per_panel(graph, sharing, widths).items():
            counts[name] *= copies
            is_exact &= copies == 1
    return n_folds * sum(counts[name] for name in names), is_exact


def _subsets_of_windows(n_folds: int, width: int, size: int) -> int:
    """Count the sets of `size` folds that lie within some window of `width` folds."""
    gap, n_absent = n_folds - width, n_folds - size
    if gap <= 1:
        return comb(n_folds, size)
    # Inclusion and exclusion over the gaps between members that are long enough.
    with_long_gap = sum(
        (-1) ** (long + 1) * comb(size, long) * comb(n_folds - long * gap - 1, size - 1)
        for long in range(1, min(size, n_absent // gap) + 1)
    )
    return n_folds * with_long_gap // size


def _copies_per_panel(
    graph: Graph, sharing: set[str], widths: dict[str, int]
) -> dict[str, int]:
    """Bound the copies of each nuisance that nesting within this set's window makes."""
    widths = {name: width * (name in sharing) for name, width in widths.items()}
    below, above = dict(widths), dict.fromkeys(widths, 0)
    for node in graph.nodes:
        below[node.name] = max([widths[node.name], *(below[d] for d in node.deps)])
    for node in reversed(graph.nodes):
        for dependency in node.deps:
            above[dependency] = max(
                above[dependency], above[node.name], widths[node.name]
            )
    # A left-out fold comes from a window above and matters in one below.
    return {
        name: sum(
            comb(min(above[name], below[name]), size) for size in range(max(depths) + 1)
        )
        for name, depths in nesting_depths(graph, sharing).items()
    }

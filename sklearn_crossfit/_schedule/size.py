"""Counting a plan's fits before building it, since there can be exponentially many."""

from math import comb

from .allocation import Design, instance_counts, nesting_depths, window_widths

MAX_FITS = 100_000

# An upper bound ignores sharing between panels, so near the limit only the plan
# itself can tell.
_BOUND_SLACK = 2


def too_many_fits(design: Design, n_folds: int, count: str) -> ValueError:
    if design.nests:
        cure = "Lower n_folds, shorten the chains, or use fold_allocation='disjoint'"
    elif design.allocation.copies_per_path:
        cure = "Lower n_folds, or use fold_allocation='disjoint'"
    else:
        cure = "Lower n_folds"
    return ValueError(
        f"With n_folds={n_folds:,} this plan needs {count} fits per repetition, and "
        f"the limit is {MAX_FITS:,}. {cure}."
    )


def check_size(design: Design, n_folds: int) -> None:
    count, is_exact = _count_fits(design, n_folds)
    if count > MAX_FITS * (1 if is_exact else _BOUND_SLACK):
        raise too_many_fits(design, n_folds, f"{'' if is_exact else 'up to '}{count:,}")
    if n_folds > MAX_FITS:
        raise too_many_fits(design, n_folds, f"{n_folds:,} panels of")


def _count_fits(design: Design, n_folds: int) -> tuple[int, bool]:
    """Return the number of fits or an upper bound on it, and which of the two."""
    trained = [node for node in design.graph.nodes if not node.is_frozen]
    distinct = len({node.fit_kind for node in trained}) == len(trained)
    if not design.nests:
        counts = instance_counts(design)
        n_instances = sum(counts[node.name] for node in trained)
        return n_folds * n_instances, distinct and n_instances == len(trained)
    depths, widths = nesting_depths(design), window_widths(design, n_folds)
    if len({widths[node.name] for node in trained}) == 1:
        count = sum(
            _subsets_of_windows(n_folds, widths[node.name], widths[node.name] - depth)
            for node in trained
            for depth in depths[node.name]
        )
        return count, distinct
    return n_folds * _copies_per_panel(design, depths, widths), False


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
    design: Design, depths: dict[str, set[int]], widths: dict[str, int]
) -> int:
    nodes = design.graph.nodes
    below = dict(widths)
    for node in nodes:
        below[node.name] = max([widths[node.name], *(below[d] for d in node.deps)])
    above = dict.fromkeys(widths, 0)
    for node in reversed(nodes):
        for dependency in node.deps:
            above[dependency] = max(
                above[dependency], above[node.name], widths[node.name]
            )
    total = 0
    for node in nodes:
        if not node.is_frozen:
            # A left-out fold comes from a window above and matters in one below.
            pool = min(above[node.name], below[node.name])
            sizes = range(max(depths[node.name]) + 1)
            total += sum(comb(pool, size) for size in sizes)
    return total

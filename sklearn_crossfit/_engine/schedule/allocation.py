"""The allocations: how many instances there are, and how wide their windows."""

from collections import Counter, defaultdict

from ..._messages import counted
from .graph import Graph, Node


def instance_counts(graph: Graph) -> Counter[str]:
    """Count the instances of each nuisance without building them."""
    if not graph.copies_per_path:
        return Counter(node.name for node in graph.nodes)
    counts = Counter(graph.outputs)
    for node in reversed(graph.nodes):
        for dependency in node.deps:
            counts[dependency] += counts[node.name]
    for node in graph.nodes:
        if node.window_of is not None and counts[node.window_of] > 1:
            raise ValueError(
                f"Nuisance {node.name!r} has window_of={node.window_of!r}, but under "
                f"'independence' that has {counts[node.window_of]:,} instances, one "
                "for each use. Name a nuisance that is used once, or use "
                "fold_allocation='disjoint'."
            )
    return counts


def sharing_sets(graph: Graph) -> list[set[str]]:
    """Return the sets of nuisances that train on common folds, and so need nesting."""
    sets = defaultdict(set)
    owners = graph.window_owners()
    for node in graph.trained if graph.nested else ():
        sets[None if graph.overlaps else owners[node.name].name].add(node.name)
    return [names for names in sets.values() if len(names) > 1]


def nesting_depths(graph: Graph, sharing: set[str]) -> dict[str, set[int]]:
    """Return how many folds of this set's window each nuisance's copies leave out."""
    # A state is (folds that a transformer's copy leaves out, folds for any other).
    states: dict[str, set[tuple[int, int]]] = {n.name: set() for n in graph.nodes}
    for name in graph.outputs:
        states[name].add((0, 0))
    depths = {}
    for node in reversed(graph.nodes):
        own = {
            (shared if node.is_transformer else depth, depth)
            for shared, depth in states[node.name]
        }
        depths[node.name] = {depth for depth, _ in own}
        nests = node.name in sharing
        deeper = {(depth, depth + nests) for depth in depths[node.name]}
        for dependency in node.predict_deps:
            states[dependency] |= own
        for dependency in node.fit_deps:
            states[dependency] |= deeper
    return depths


def least_folds(graph: Graph) -> int:
    """Return the least K that works."""
    explicit, n_default = _claims(graph)
    owners, least_default = graph.window_owners(), 1
    for sharing in sharing_sets(graph):
        depths = nesting_depths(graph, sharing)
        for name in sorted(sharing):
            _check_width(graph, owners[name], max(depths[name]))
            if owners[name].train_folds is None:
                least_default = max(least_default, max(depths[name]) + 1)
    with_default = max(graph.eval_folds, 1) + n_default * least_default
    if graph.overlaps:
        return max(2, graph.eval_folds + explicit, with_default if n_default else 0)
    return max(2, explicit + (with_default if n_default else graph.eval_folds))


def _check_width(graph: Graph, owner: Node, depth: int) -> None:
    if owner.train_folds is not None and owner.train_folds <= depth:
        apart = "use fold_allocation='disjoint'" if graph.overlaps else "drop window_of"
        raise ValueError(
            f"Nuisance {owner.name!r} has train_folds={owner.train_folds}, but nesting "
            f"takes {counted(depth, 'fold')} out of its window, which leaves none to "
            f"train on. Give it train_folds of at least {depth + 1} (or None), "
            f"{apart}, or accept in-sample inputs with nested=False."
        )


def _claims(graph: Graph) -> tuple[int, int]:
    """Return the folds that explicit widths take, and how many default windows do."""
    counts = instance_counts(graph)
    owners = [node for node in graph.trained if node.window_of is None]
    explicit = [counts[node.name] * (node.train_folds or 0) for node in owners]
    n_default = sum(counts[node.name] for node in owners if node.train_folds is None)
    if graph.overlaps:
        return max(explicit, default=0), min(n_default, 1)
    return sum(explicit), n_default


def check_enough_folds(graph: Graph, n_folds: int) -> int:
    """Refuse a K that is too small, and return the least that works."""
    least = least_folds(graph)
    if n_folds < least:
        if least_folds(graph._replace(nested=False)) < least:
            other = (
                "since nesting leaves no fold to train on, accept in-sample inputs "
                "with nested=False"
            )
        elif graph.overlaps:
            other = "lower train_folds or eval_folds"
        else:
            other = "narrow the windows, or use fold_allocation='overlap'"
        raise ValueError(
            f"n_folds={n_folds} is too small: with fold_allocation="
            f"{graph.fold_allocation!r} this graph needs at least {least} folds. "
            f"Set n_folds={least} or n_folds='min'; or {other}."
        )
    return least


def window_widths(graph: Graph, n_folds: int) -> dict[str, int]:
    """Return how many folds each nuisance trains on, of the `n_folds` in a panel."""
    default = max(n_folds - max(graph.eval_folds, 1), 1)  # in-sample, there is one fold
    if not graph.overlaps:
        explicit, n_default = _claims(graph)
        default = (default - explicit) // max(n_default, 1)
    return {
        name: 0 if owner.is_frozen else owner.train_folds or default
        for name, owner in graph.window_owners().items()
    }

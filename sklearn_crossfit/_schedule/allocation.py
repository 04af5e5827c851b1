"""The allocations: which instances exist, and the window that each trains on."""

from collections import Counter
from typing import NamedTuple

from .._messages import check_choice, counted
from .graph import Graph, Node


class Allocation(NamedTuple):
    shares_folds: bool  # every window starts right after the evaluation folds
    copies_per_path: bool  # a nuisance has an instance for each path to it


ALLOCATIONS = {
    "overlap": Allocation(shares_folds=True, copies_per_path=False),
    "disjoint": Allocation(shares_folds=False, copies_per_path=False),
    "independence": Allocation(shares_folds=False, copies_per_path=True),
}


class Design(NamedTuple):
    """A graph with all that shapes its schedule, except the number of folds."""

    graph: Graph
    fold_allocation: str
    eval_folds: int
    nested: bool

    @property
    def allocation(self) -> Allocation:
        check_choice("fold_allocation", self.fold_allocation, ALLOCATIONS)
        return ALLOCATIONS[self.fold_allocation]

    @property
    def nests(self) -> bool:
        return self.nested and self.allocation.shares_folds

    @property
    def held_out(self) -> int:
        return max(self.eval_folds, 1)


class Instance(NamedTuple):
    name: str
    node: Node
    offset: int
    width: int
    deps: dict[str, int]  # nuisance -> position of the instance that feeds this one


class Layout(NamedTuple):
    """The windows of all panels."""

    design: Design
    n_folds: int
    min_folds: int
    instances: tuple[Instance, ...]  # each after its dependencies
    outputs: dict[str, int]  # nuisance -> position of the instance the target gets

    def _span(self, start: int, width: int) -> tuple[int, ...]:
        return tuple((start + step) % self.n_folds for step in range(width))

    def train_folds(self, panel: int, instance: Instance) -> tuple[int, ...]:
        return self._span(panel + instance.offset, instance.width)

    def representatives(self) -> dict[str, int]:
        """Return the instance that stands for each nuisance: the target's, if any."""
        first: dict[str, int] = {}
        for position, instance in enumerate(self.instances):
            first.setdefault(instance.node.name, position)
        return first | self.outputs

    def eval_folds(self, panel: int) -> tuple[int, ...]:
        return self._span(panel, self.design.eval_folds)

    def held_out_folds(self, panel: int) -> tuple[int, ...]:
        """Return the folds on which a panel's target is computed during fit."""
        if self.design.eval_folds:
            return self.eval_folds(panel)
        end = max(instance.offset + instance.width for instance in self.instances)
        return self._span(panel + end, self.n_folds - end)


def instance_counts(design: Design) -> Counter[str]:
    """Count the instances of each nuisance without building them."""
    graph = design.graph
    if not design.allocation.copies_per_path:
        return Counter(node.name for node in graph.nodes)
    counts = Counter(graph.outputs)
    for node in reversed(graph.nodes):
        for dependency in node.deps:
            counts[dependency] += counts[node.name]
    return counts


def nesting_depths(design: Design) -> dict[str, set[int]]:
    """Return, for each nuisance, how many folds its various copies leave out."""
    graph = design.graph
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
        deeper = {(depth, depth + design.nests) for depth in depths[node.name]}
        for dependency in node.predict_deps:
            states[dependency] |= own
        for dependency in node.fit_deps:
            states[dependency] |= deeper
    return depths


def least_folds(design: Design) -> int:
    """Return the least K that works."""
    trained = [node for node in design.graph.nodes if not node.is_frozen]
    if design.allocation.shares_folds:
        depths = nesting_depths(design)
        needs = [_folds_to_nest(design, n, max(depths[n.name])) for n in trained]
        return max(2, design.eval_folds, *needs)
    explicit, n_default = _claims(design)
    reserved = design.held_out if n_default else design.eval_folds
    return max(2, reserved + explicit + n_default)


def _folds_to_nest(design: Design, node: Node, depth: int) -> int:
    if node.train_folds is None:
        return design.held_out + depth + 1
    if node.train_folds <= depth:
        raise ValueError(
            f"Nuisance {node.name!r} has train_folds={node.train_folds}, but nesting "
            f"takes {counted(depth, 'fold')} out of its window, which leaves none to "
            f"train on. Give it train_folds of at least {depth + 1} (or None), use "
            "fold_allocation='disjoint', or accept in-sample inputs with nested=False."
        )
    return design.eval_folds + node.train_folds


def _claims(design: Design) -> tuple[int, int]:
    """Return the sum of explicit widths, and how many instances have the default."""
    counts = instance_counts(design)
    trained = [node for node in design.graph.nodes if not node.is_frozen]
    return (
        sum(counts[node.name] * (node.train_folds or 0) for node in trained),
        sum(counts[node.name] for node in trained if node.train_folds is None),
    )


def check_enough_folds(design: Design, n_folds: int) -> int:
    """Refuse a K that is too small, and return the least that works."""
    least = least_folds(design)
    if n_folds < least:
        if not design.allocation.shares_folds:
            other = "narrow the windows, or use fold_allocation='overlap'"
        elif least_folds(design._replace(nested=False)) < least:
            other = (
                "since nesting leaves no fold to train on, accept in-sample inputs "
                "with nested=False"
            )
        else:
            other = "lower train_folds or eval_folds"
        raise ValueError(
            f"n_folds={n_folds} is too small: with fold_allocation="
            f"{design.fold_allocation!r} this graph needs at least {least} folds. "
            f"Set n_folds={least} or n_folds='min'; or {other}."
        )
    return least


def window_widths(design: Design, n_folds: int) -> dict[str, int]:
    default = n_folds - design.held_out
    if not design.allocation.shares_folds:
        explicit, n_default = _claims(design)
        default = (default - explicit) // max(n_default, 1)
    return {
        node.name: 0 if node.is_frozen else node.train_folds or default
        for node in design.graph.nodes
    }


def lay_out(design: Design, n_folds: int, min_folds: int) -> Layout:
    allocation, nodes = design.allocation, design.graph.by_name()
    widths = window_widths(design, n_folds)
    instances: list[Instance] = []
    placed: dict[tuple[str, ...], int] = {}

    def place(path: tuple[str, ...]) -> int:
        node = nodes[path[-1]]
        if not allocation.copies_per_path:
            path = path[-1:]
        if path not in placed:
            deps = {name: place((*path, name)) for name in node.deps}
            offset = design.eval_folds
            if instances and not allocation.shares_folds:
                offset = instances[-1].offset + instances[-1].width
            placed[path] = len(instances)
            name = "/".join(path)
            instances.append(Instance(name, node, offset, widths[node.name], deps))
        return placed[path]

    outputs = {name: place((name,)) for name in design.graph.outputs}
    return Layout(design, n_folds, min_folds, tuple(instances), outputs)

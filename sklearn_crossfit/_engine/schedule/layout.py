"""The instances of a graph, and the window that each trains on in every panel.

Panel p tests fold p, and its windows lie on the blocks that it may train on. In a
partition, those are the other folds. Otherwise each panel's training rows are cut into
blocks of its own, which are numbered after the folds and count as folds from then on.
"""

from typing import NamedTuple

from .allocation import window_widths
from .graph import Graph, Node

# The kinds of split, and what messages call them.
KINDS = {
    "folds": "ordinary folds",
    "pairs": "(train, test) pairs that are no partition",
    "time": "time folds (TimeFolds or TimeSeriesSplit)",
    "two_way": "two-way groups",
    "in_sample": "cv='in_sample'",
}


class Scheme(NamedTuple):
    """The shape of a repetition's splits: all that a plan needs to know of `cv`."""

    n_folds: int  # the test sets, and so the panels
    n_blocks: int = 0  # of each panel's training rows; 0 if the other folds serve
    kind: str = "folds"  # a key of KINDS

    @property
    def size(self) -> int:
        """The folds that one panel has, to test and to train on: the K of a window."""
        return self.n_blocks + 1 if self.n_blocks else self.n_folds

    def folds_of(self, panel: int) -> tuple[int, ...]:
        """Return the folds that a panel has, sorted."""
        if not self.n_blocks:
            return tuple(range(self.n_folds))
        first = self.n_folds + panel * self.n_blocks
        return (panel, *range(first, first + self.n_blocks))


class Instance(NamedTuple):
    name: str
    node: Node
    offset: int
    width: int
    deps: dict[str, int]  # nuisance -> position of the instance that feeds this one
    # Bit masks of positions in a panel, which `Layout.place` turns into folds.
    window: int
    reach: int  # its window, and those of all instances below it


class Layout(NamedTuple):
    """The windows of all panels."""

    graph: Graph
    scheme: Scheme
    min_folds: int
    instances: tuple[Instance, ...]  # each after its dependencies
    outputs: dict[str, int]  # nuisance -> position of the instance the target gets

    @property
    def n_folds(self) -> int:
        return self.scheme.n_folds

    def _fold_at(self, panel: int, position: int) -> int:
        """Return the fold at a position of a panel's windows."""
        n_folds, n_blocks, _ = self.scheme
        if n_blocks:
            return n_folds + panel * n_blocks + position - self.graph.eval_folds
        return (panel + position) % n_folds

    def _span(self, panel: int, start: int, width: int) -> tuple[int, ...]:
        return tuple(self._fold_at(panel, start + step) for step in range(width))

    def place(self, mask: int, panel: int) -> int:
        """Turn a bit mask of positions into one of a panel's folds."""
        moved = mask << self._fold_at(panel, 0)
        if self.scheme.n_blocks:
            return moved
        return (moved | moved >> self.n_folds) & ((1 << self.n_folds) - 1)

    def train_folds(self, panel: int, instance: Instance) -> tuple[int, ...]:
        return self._span(panel, instance.offset, instance.width)

    def eval_folds(self, panel: int) -> tuple[int, ...]:
        return self.held_out_folds(panel) if self.graph.eval_folds else ()

    def held_out_folds(self, panel: int) -> tuple[int, ...]:
        """Return the folds on which a panel's target is computed during fit."""
        if self.scheme.n_blocks or self.scheme.kind == "in_sample":
            return (panel,)
        if self.graph.eval_folds:
            return self._span(panel, 0, self.graph.eval_folds)
        end = max(instance.offset + instance.width for instance in self.instances)
        return self._span(panel, end, self.n_folds - end)

    def refit_folds(self) -> tuple[int, ...]:
        """Return all folds, or only the tested ones if the refit needs predictions."""
        refit, (n_folds, n_blocks, _) = self.graph.refit, self.scheme
        return tuple(range(n_folds * (1 if refit and refit.deps else 1 + n_blocks)))

    def representatives(self) -> dict[str, int]:
        """Return the instance that stands for each nuisance: the target's, if any."""
        first: dict[str, int] = {}
        for position, instance in enumerate(self.instances):
            first.setdefault(instance.node.name, position)
        return first | self.outputs

    def feeds_on_window(self, instance: Instance) -> list[Node]:
        """Return its inputs to fit that, at any depth, train on its own folds."""
        feeds = (self.instances[instance.deps[n]] for n in instance.node.fit_deps)
        return [feed.node for feed in feeds if feed.reach & instance.window]


def lay_out(graph: Graph, scheme: Scheme, min_folds: int) -> Layout:
    nodes = {node.name: node for node in graph.nodes}
    widths, owners = window_widths(graph, scheme.size), graph.window_owners()
    # Depth first: each instance's path, and the positions of those that feed it.
    feeds: dict[tuple[str, ...], dict[str, int]] = {}
    positions: dict[tuple[str, ...], int] = {}

    def visit(path: tuple[str, ...]) -> int:
        path = path if graph.copies_per_path else path[-1:]
        if path not in positions:
            feeds[path] = {name: visit((*path, name)) for name in nodes[path[-1]].deps}
            positions[path] = len(positions)
        return positions[path]

    outputs = {name: visit((name,)) for name in graph.outputs}
    offsets, first_free = {}, graph.eval_folds
    for path in feeds:
        if nodes[path[-1]].window_of is None:
            offsets[path] = first_free
            first_free += 0 if graph.overlaps else widths[path[-1]]
    # A nuisance whose window is shared has a single instance.
    shared = {path[-1]: offset for path, offset in offsets.items()}
    instances: list[Instance] = []
    for path, deps in feeds.items():
        node, width = nodes[path[-1]], widths[path[-1]]
        offset = offsets.get(path, shared[owners[node.name].name])
        reach = window = ((1 << width) - 1) << offset
        for position in deps.values():
            reach |= instances[position].reach
        name = "/".join(path)
        instances.append(Instance(name, node, offset, width, deps, window, reach))
    return Layout(graph, scheme, min_folds, tuple(instances), outputs)

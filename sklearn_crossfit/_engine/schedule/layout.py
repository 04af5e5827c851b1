"""The instances of a graph, and the window that each trains on in every panel."""

from typing import NamedTuple

from .allocation import window_widths
from .graph import Graph, Node


class Instance(NamedTuple):
    name: str
    node: Node
    offset: int
    width: int
    deps: dict[str, int]  # nuisance -> position of the instance that feeds this one
    # Bit masks of folds in panel 0.
    window: int
    reach: int  # its window, and those of all instances below it


class Layout(NamedTuple):
    """The windows of all panels."""

    graph: Graph
    n_folds: int
    min_folds: int
    instances: tuple[Instance, ...]  # each after its dependencies
    outputs: dict[str, int]  # nuisance -> position of the instance the target gets

    def _span(self, start: int, width: int) -> tuple[int, ...]:
        return tuple((start + step) % self.n_folds for step in range(width))

    def rotate(self, mask: int, panel: int) -> int:
        """Move a bit mask of folds from panel 0 to another panel."""
        moved = mask << panel
        return (moved | moved >> self.n_folds) & ((1 << self.n_folds) - 1)

    def train_folds(self, panel: int, instance: Instance) -> tuple[int, ...]:
        return self._span(panel + instance.offset, instance.width)

    def eval_folds(self, panel: int) -> tuple[int, ...]:
        return self._span(panel, self.graph.eval_folds)

    def held_out_folds(self, panel: int) -> tuple[int, ...]:
        """Return the folds on which a panel's target is computed during fit."""
        if self.graph.eval_folds:
            return self.eval_folds(panel)
        end = max(instance.offset + instance.width for instance in self.instances)
        return self._span(panel + end, self.n_folds - end)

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


def lay_out(graph: Graph, n_folds: int, min_folds: int) -> Layout:
    nodes = {node.name: node for node in graph.nodes}
    widths, owners = window_widths(graph, n_folds), graph.window_owners()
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
    return Layout(graph, n_folds, min_folds, tuple(instances), outputs)

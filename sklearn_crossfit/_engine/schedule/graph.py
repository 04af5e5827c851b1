"""The dependency graph: all that the schedule needs to know about a method."""

from collections.abc import Hashable
from typing import NamedTuple

from ..spec.recipes import dependencies
from ..spec.specification import Specification


class Node(NamedTuple):
    name: str
    fit_deps: tuple[str, ...]  # both in the order of the recipe's arguments
    predict_deps: tuple[str, ...]
    train_folds: int | None
    is_transformer: bool
    is_frozen: bool
    holds_frozen: bool
    height: int  # 0 without dependencies
    # Nodes that fit alike have one fit_kind; if they predict alike, one predict_kind.
    fit_kind: int
    predict_kind: int
    window_of: str | None = None

    @property
    def deps(self) -> tuple[str, ...]:
        """All dependencies, in the order they are visited."""
        fit_only = set(self.fit_deps) - set(self.predict_deps)
        return (*sorted(self.predict_deps), *sorted(fit_only))


class Graph(NamedTuple):
    """The nodes, with all that shapes their schedule except the number of folds."""

    nodes: tuple[Node, ...]  # each after its dependencies
    outputs: tuple[str, ...]  # what the target asks for, alphabetically
    fold_allocation: str
    eval_folds: int
    nested: bool
    refit: Node | None = None  # trained on all folds, with out-of-fold inputs

    @property
    def overlaps(self) -> bool:
        return self.fold_allocation == "overlap"

    @property
    def copies_per_path(self) -> bool:
        return self.fold_allocation == "independence"

    @property
    def trained(self) -> list[Node]:
        return [node for node in self.nodes if not node.is_frozen]

    def window_owners(self) -> dict[str, Node]:
        """Map each nuisance to the one whose window it trains on, usually itself."""
        nodes = {node.name: node for node in self.nodes}
        owners = {}
        for name, node in nodes.items():
            while node.window_of is not None:
                node = nodes[node.window_of]
            owners[name] = node
        return owners


def build_graph(method: Specification, named_inputs: bool = True) -> Graph:
    """`named_inputs` says whether learners see their inputs' names, as in a frame."""
    recipes = method.recipes
    nodes: dict[str, Node] = {}
    kinds: dict[Hashable, int] = {}
    for name, recipe in recipes.items():
        fit_deps = dependencies(recipe.to_fit.values(), recipes)
        predict_deps = dependencies(recipe.to_predict.values(), recipes)
        height = 1 + max((nodes[d].height for d in fit_deps + predict_deps), default=-1)
        fit_key = (height, recipe.fit_key(recipes, named_inputs))
        width = recipe.declared.train_folds
        nodes[name] = Node(
            name,
            fit_deps,
            predict_deps,
            None if width is None else int(width),
            recipe.is_transformer,
            recipe.is_frozen,
            recipe.anatomy.holds_frozen,
            height,
            kinds.setdefault(fit_key, len(kinds)),
            kinds.setdefault(recipe.predict_key(recipes), len(kinds)),
            recipe.declared.window_of,
        )
    settings, outputs = method.settings, method.outputs
    refit = None if method.refit is None else nodes[method.refit]
    if refit is not None and refit.deps:
        # A copy in each panel would need nested inputs, which a refit is to spare.
        del nodes[refit.name]
        outputs = refit.deps
    return Graph(
        tuple(nodes.values()),
        tuple(sorted(outputs)),
        settings.fold_allocation,
        settings.n_eval_folds,
        bool(settings.nested),
        refit,
    )

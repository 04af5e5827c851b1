"""Recognising equal data and equal fits across the methods of a batch."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from .._data.columns import feature_positions
from .._data.containers import column_labels
from .._data.dataset import Dataset
from .._spec.signatures import Call
from .._training.binding import BoundRecipe
from .declaration import Entry


class VariableStore:
    """Makes equal variables one object, which then identifies them."""

    def __init__(self) -> None:
        self._known: dict[str, list[np.ndarray]] = {}

    def unify(self, data: Dataset) -> Dataset:
        variables = {name: self._one(name, v) for name, v in data.variables.items()}
        return replace(data, variables=variables)

    def _one(self, name: str, values: np.ndarray) -> np.ndarray:
        known = self._known.setdefault(name, [])
        for other in known:
            if other is values or (
                other.dtype == values.dtype and np.array_equal(other, values)
            ):
                return other
        known.append(values)
        return values


def identities(
    entry: Entry, bounds: dict[str, BoundRecipe], alone: bool
) -> dict[str, tuple[Hashable, Hashable]]:
    nodes, recipes, data = entry.design.graph.nodes, entry.method.recipes, entry.data
    if alone:
        return {node.name: (node.fit_kind, node.predict_kind) for node in nodes}
    features = tuple(feature_positions(data.schema))
    named_inputs = column_labels(data.X) is not None

    def sources(calls: Iterable[Call], *more: str) -> Hashable:
        names = {name for call in calls for name in (*call.names, *call.optional)}
        used = (names | set(more)) & data.variables.keys()
        return features, frozenset((name, id(data.variables[name])) for name in used)

    result: dict[str, tuple[Hashable, Hashable]] = {}
    for node in nodes:
        recipe, bound = recipes[node.name], bounds[node.name]
        implicit = ["sample_weight"] * bool(bound.weight_keyword)
        implicit += ["groups"] * bool(bound.group_keywords or bound.needing_splits)
        columns = repr((bound.readout["features"], bound.readout["categories"]))
        readout = bound.readout
        order = repr((readout["classes"], readout["levels"], readout["originals"]))
        result[node.name] = (
            (
                node.height,
                recipe.fit_key(recipes, named_inputs),
                columns,
                sources(recipe.to_fit.values(), *implicit),
            ),
            (recipe.predict_key(recipes), order, sources(recipe.to_predict.values())),
        )
    return result

"""Features and variables together."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._messages import quote, warn
from . import containers
from .columns import Schema, feature_positions, locate_columns, read_schema, same_places
from .variables import as_variable, is_categorical, names_of


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Any  # without the columns that hold variables
    variables: dict[str, np.ndarray]
    n_rows: int
    schema: Schema
    labels: dict[str, list[Any]] = field(default_factory=dict)  # the user's names
    # What to call the levels of a recoded variable in messages.
    level_names: dict[str, list[Any]] = field(default_factory=dict)
    # 0/1 variables that may honestly be constant in a window, unlike an arm.
    events: frozenset[str] = frozenset()
    categorical: frozenset[str] = frozenset()  # variables of category dtype
    index: pd.Index | None = None  # of X, or else of the first variable that has one
    # How an estimator has made X from the user's; None if it is the user's.
    derivation: Hashable = None
    # Where rows are a panel's units: each given row's unit, or -1 if it is left out.
    unit_of_row: np.ndarray | None = None
    # By response: the same rows as a learner is trained on them, if that differs.
    to_train: dict[str, "Dataset"] = field(default_factory=dict)

    def with_variables(self, **variables: np.ndarray) -> "Dataset":
        return replace(self, variables={**self.variables, **variables})


def per_unit(
    name: str, values: np.ndarray, unit_of_row: np.ndarray, units: pd.Index
) -> np.ndarray:
    """Return each unit's value, which must be the same in all its rows."""
    used = unit_of_row >= 0
    unit, values = unit_of_row[used], values[used]
    result = np.empty((len(units), *values.shape[1:]), dtype=values.dtype)
    result[unit] = values
    for row in np.argwhere(values != result[unit])[:1, 0]:
        raise ValueError(
            f"{name} changes within the unit {quote(units[unit[row]])}. A unit is "
            "never split, so it needs one value in all its periods."
        )
    return result


def training_data(
    X: Any,
    given: Mapping[str, Any],
    variable_columns: dict[str, Any],
    y_may_be_missing: bool = False,
) -> Dataset:
    """Gather the arguments of fit."""
    X = containers.as_table(X)
    schema = read_schema(X, variable_columns)
    return _gather(X, given, schema, same_places(schema), y_may_be_missing)


def new_data(
    X: Any,
    given: Mapping[str, Any],
    schema: Schema,
    owner: str,
    wanted: Collection[str],
    y_may_be_missing: bool = False,
) -> Dataset:
    """Gather the arguments of predict or score, with the columns ordered as in fit.

    Only `wanted` variables are read, so the others may have missing values.
    """
    X = containers.as_table(X)
    found = locate_columns(schema, X, owner)
    needed = set(feature_positions(schema) if found else ())
    needed.update(*(schema["variables"].get(name, ()) for name in wanted))
    given = {name: values for name, values in given.items() if name in wanted}
    found = {position: found[position] for position in found.keys() & needed}
    return _gather(X, given, schema, found, y_may_be_missing)


def _gather(
    X: Any,
    given: Mapping[str, Any],
    schema: Schema,
    found: dict[int, int],
    y_may_be_missing: bool,
) -> Dataset:
    n_rows = containers.n_rows(X)
    if n_rows == 0:
        raise ValueError("X has no rows: found 0 samples, while at least 1 is needed.")
    given = {name: values for name, values in given.items() if values is not None}
    index = _common_index({"X": X, **given})
    sources = {name: [raw] for name, raw in given.items()}
    labels = {name: names_of(raw) for name, raw in given.items()}
    for name, positions in schema["variables"].items():
        if not all(position in found for position in positions):
            continue
        if name in given:
            raise ValueError(
                f"{name} is given twice: as a column of X and as an argument. "
                "Keep one of the two."
            )
        sources[name] = [containers.get_column(X, found[p]) for p in positions]
        if schema["labels"] is not None:
            labels[name] = [schema["labels"][position] for position in positions]
    variables = {}
    for name, parts in sources.items():
        complete = not (y_may_be_missing and name == "y")
        columns = [as_variable(name, raw, n_rows, complete) for raw in parts]
        variables[name] = columns[0] if len(columns) == 1 else np.column_stack(columns)
    _warn_if_order_is_lost(sources.get("y", [None])[0])
    if found or schema["variables"]:
        kept = [found[position] for position in feature_positions(schema)]
        if kept != list(range(containers.n_columns(X) or 0)):
            X = containers.take_columns(X, kept)
    return Dataset(
        X,
        variables,
        n_rows,
        schema,
        labels={name: columns for name, columns in labels.items() if columns},
        categorical=frozenset(
            n for n in sources if any(map(is_categorical, sources[n]))
        ),
        index=index,
    )


def _warn_if_order_is_lost(y: Any) -> None:
    """With "low" < "high" the event would be "low", and every effect negated."""
    levels = containers.ordered_categories(y)
    if [type(level) for level in levels] == [str, str] and levels[0] > levels[1]:
        warn(
            f"y is ordered {levels[0]!r} < {levels[1]!r}, but classes go in sorted "
            f"order, so probabilities are those of {levels[0]!r}. For the other, pass "
            f"y == {levels[1]!r}."
        )


def _common_index(arguments: Mapping[str, Any]) -> pd.Index | None:
    """Return the first pandas index, and warn of any other that disagrees."""
    indexed = [
        (name, index)
        for name, values in arguments.items()
        if (index := containers.pandas_index(values)) is not None
    ]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if len(index) == len(first) and not index.equals(first):
            warn(
                f"The pandas indexes of {first_name} and {name} disagree. Rows are "
                "matched by position, not by index. If that is wrong, align them; if "
                f"it is right, pass {name}.to_numpy()."
            )
    return indexed[0][1] if indexed else None
